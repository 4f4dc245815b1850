"""The library's messages name arguments, and the command line's name flags."""

import pytest

from bayes_cortex.cli._wording import in_flags


@pytest.mark.parametrize(
    ("argument", "flags"),
    [
        ("noise=", "--noise"),
        ("min_rt=", "--min-rt"),
        ("noise=COLUMN", "--noise COLUMN"),
        ("task='gaussian'", "--task gaussian"),
        ("points=400", "--points 400"),
        ("columns={'response': 'NAME'}", "--column response=NAME"),
        ("columns={'subject': None}", "--column subject="),
        (
            "where={'phase!': 'practice', 'a': [1, 2]}",
            "--where phase!=practice --where a=1 --where a=2",
        ),
        ("where={'subject!': 'a `b`; c'}", "--where 'subject!=a `b`; c'"),
        ("missing=[-1, 99]", "--missing -1 --missing 99"),
        ("gain=True", "--gain"),
        ("autocorrelated=False", "--no-autocorrelated"),
    ],
)
def test_an_argument_becomes_its_flags(argument, flags):
    assert in_flags(f"pass `{argument}`, or (`{argument}`)") == f"pass {flags}, or ({flags})"


@pytest.mark.parametrize(
    "message",
    [
        "pass `state=` to resume",
        "there is no column '`noise=`'",
        "the label a`noise=`b",
        "the subject `task=exit()` has no rows",
        "the subject `task=[` has no rows",
    ],
)
def test_other_text_is_left_alone(message):
    assert in_flags(message) == message
