"""Gather what the report shows, and write it."""

import hashlib
import math
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_cortex import plot
from bayes_cortex.analysis._compare import check_alike, compare, require_blocks
from bayes_cortex.analysis._predictive import posterior_predictive
from bayes_cortex.analysis._selection import Selection, can_select, select_models
from bayes_cortex.core import _checks as checks
from bayes_cortex.data._origin import Origin
from bayes_cortex.data._overview import counts, roles
from bayes_cortex.data._warnings import noted, warnings_of
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.fitting._result import Fit
from bayes_cortex.fitting._words import priors_in_words
from bayes_cortex.inference._diagnostics import FitWarning
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.plot._style import colour
from bayes_cortex.reporting import _prose as prose
from bayes_cortex.reporting._figures import HEIGHT, WIDTH, Pictures, Strips
from bayes_cortex.storage._files import as_path, replacing, require_format, require_writable

# A check fails if the data lie outside this share of the simulated studies.
_LEVEL, _REPLICATES, _REPLICATED_ROWS = 0.95, 200, 4_000_000
_ROUNDED = 0.1
_CHECKSUM = "\n<!-- SHA-256 of the above: "
_STATISTICS = {
    "mean": "Mean response",
    "sd": "Spread of responses (SD)",
    "change": "Mean change between trials",
    "repeats": "Share that repeat the last",
    "learning_rate": "Apparent learning rate",
    "follows": "Share that follow the last symbol",
    "win_stay": "Share that stay after a win",
    "lose_shift": "Share that shift after a loss",
}


class Aside(NamedTuple):
    """A further section, such as the demonstration's audit."""

    title: str
    sentences: list[str]
    table: pd.DataFrame
    figure: Figure


class Work(NamedTuple):
    """What was done. The ranking is None if no block could be held out."""

    fits: Mapping[str, Fit]
    ranking: pd.DataFrame | None
    selection: Selection | None
    origin: Origin
    warnings: list[str]
    seed: int = 0
    hold_out: str = "block"
    command: str = ""
    task: str = ""
    asides: tuple[Aside, ...] = ()


def report(
    fits: Fit | Mapping[str, Fit],
    path: str | PathLike[str] | None = None,
    *,
    title: str | None = None,
    hold_out: Literal["block", "subject"] = "block",
    seed: int = 0,
) -> Path:
    """Compare fits, and write the answer as one page that needs no network. Return its path.

    It has the ranking, the estimates, predictive checks, every subject, the warnings and the
    methods.

    Args:
        fits: One fit, or several of the same trials by name.
        path: The file to write. The default, "report.html", replaces only an unedited report.
        title: The default is the name of the data's file.
        hold_out: As in `compare`.
        seed: For the comparison and the predictive checks.
    """
    fits = {name_of(fits.model): fits} if isinstance(fits, Fit) else fits
    require_writable(target := as_path("report.html" if path is None else path))
    if path is None and target.exists() and not _is_unedited(target.read_bytes()):
        raise checks.InputError(f"{target}: is your own, or was edited; name the file to write")
    require_format(target, ".html", ".htm")
    seed = checks.count("seed", seed, 0)
    checks.one_of("hold_out", hold_out, "block", "subject")
    with (
        warnings.catch_warnings(action="ignore", category=FitWarning),  # The page lists them.
        noted(FitWarning, ReadWarning) as raised,
    ):
        first, ranking, selection = check_alike(fits), None, None
        if hold_out == "subject" or _has_blocks(fits):
            ranking = compare(fits, hold_out=hold_out, seed=seed)
        if can_select(fits):
            selection = select_models(fits, seed=seed)
    read = [
        x
        for fit in fits.values()
        for x in warnings_of(fit.trials._table.frame, fit.trials._table.source)
    ]
    work = Work(
        fits, ranking, selection, Origin.of(first.trials._table), read + raised, seed, hold_out
    )
    text = page(work, title)
    with replacing(target) as scratch:
        scratch.write_bytes(text)
    return target


def _with_checksum(text: bytes) -> bytes:
    return text + f"{_CHECKSUM}{hashlib.sha256(text).hexdigest()} -->\n".encode()


def _is_unedited(text: bytes) -> bool:
    return text == _with_checksum(text.rpartition(_CHECKSUM.encode())[0])


def _has_blocks(fits: Mapping[str, Fit]) -> bool:
    first, unpooled = next(iter(fits.values())), any(x.pooling == "none" for x in fits.values())
    try:
        require_blocks(first.trials, first._labels.units("block")[0], unpooled)
    except checks.InputError:
        return False
    return len(fits) > 1


def page(work: Work, title: str | None = None, wording: Callable[[str], str] = str) -> bytes:
    with noted(FitWarning, ReadWarning) as raised:
        values = _contents(work)
    for model in values["models"]:
        model["warnings"] = list(map(wording, model["warnings"]))
    values["origin"] = work.origin._replace(notes=list(map(wording, work.origin.notes)))
    raised = list(map(wording, work.warnings + raised))
    of_models = {f"{x['name']}: {text}" for x in values["models"] for text in x["warnings"]}
    values["warnings"] = [x for x in dict.fromkeys(raised) if x not in of_models]
    values["title"] = title or (work.origin.files and Path(work.origin.source).name) or "Study"
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    text = environment.get_template("page.html").render(values)
    return _with_checksum(text.encode(errors="backslashreplace"))


def _contents(work: Work) -> dict[str, Any]:
    ranking, selection, pictures = work.ranking, work.selection, Pictures()
    fits = work.fits if ranking is None else {name: work.fits[name] for name in ranking.index}
    trials, found = next(iter(fits.values())).trials, (ranking, selection, work.hold_out)
    answered = not next(iter(fits.values()))._study.response.scores_observations
    values = work._asdict() | {
        "answer": prose.answer(fits, *found),
        "methods": prose.methods(fits, *found),
        "versions": prose.versions(),
        "counts": counts(trials._table),
        "roles": roles(next(iter(fits.values()))._used_trials._table, work.origin),
        "models": [_model(work, name, at, pictures) for at, name in enumerate(fits)],
        "checks": _checks(fits, work.seed) if answered else None,
        "strips": (strips := Strips(fits) if answered else None),
        "subjects": _subjects(fits, selection, strips),
        "asides": [(x, pictures.of(x.figure)) for x in work.asides],
        "size": (WIDTH, HEIGHT),
    }
    if ranking is not None and len(ranking) > 1:
        size = 7, 1.4 + 0.4 * len(fits)
        values["ranking_figure"] = pictures.drawn(plot.comparison, ranking, size=size)
    if selection is not None:
        values["selection_figure"] = pictures.drawn(plot.selection, selection, size=(8, 3.4))
    return values


def _priors(fit: Fit) -> dict[str, str]:
    """Under partial pooling, a parameter's prior is that of the group's value."""
    priors = priors_in_words(fit.priors, fit._method)
    pooled = {x for x in priors if f"{x}_spread" in priors}
    return {f"{x}_group" if x in pooled else x: text for x, text in priors.items()}


def _number(value: Any, decimals: int | None = None) -> str:
    if not isinstance(value, int | float | np.number):
        return str(value)
    if math.isnan(value):
        return ""
    text = (
        f"{value:z,.{decimals or 0}f}"
        if decimals is not None or abs(float(value)) >= 1e3
        else f"{value:z.3g}"
    )
    return text.replace("-", "\N{MINUS SIGN}")


def _model(work: Work, name: str, rank: int, pictures: Pictures) -> dict[str, Any]:
    fit, table = work.fits[name], work.fits[name].summary()
    figure = None
    if fit.pooling != "complete" and len(fit.trials.subjects) > 1:
        figure = pictures.drawn(plot.parameter, fit, size=(4.6, 2.9))
        table = table[table["subject"].isna()]
    doubt = "" if work.ranking is None else work.ranking.loc[name, "warning"]
    return {
        "name": name,
        "about": prose.described(name, fit),
        "colour": colour(rank),
        "estimates": table.drop(index=fit.contrasts().index, errors="ignore"),
        "contrasts": fit.contrasts(),
        "figure": figure,
        "priors": _priors(fit),
        "warnings": [*fit.warnings, *filter(None, [doubt])],
    }


def _checks(fits: Mapping[str, Fit], seed: int) -> list[dict[str, Any]]:
    """For each statistic, the real value and each model's range."""
    draws = int(np.clip(_REPLICATED_ROWS // len(next(iter(fits.values())).trials), 40, _REPLICATES))
    tables = [
        posterior_predictive(fit, draws=draws, seed=seed).summary(level=_LEVEL).dropna()
        for fit in fits.values()
    ]
    return [
        {
            "name": _STATISTICS.get(name, name),
            "observed": real,
            "ranges": [(*x.loc[name, ["lower", "upper"]],) for x in tables],
        }
        for name, real in tables[0]["observed"].items()
        if all(name in x.index for x in tables)
        # Rounding alone makes a few reports repeat, which continuous ones never do.
        and not (name == "repeats" and real < _ROUNDED and not tables[0].loc[name, "upper"])
    ]


def _subjects(
    fits: Mapping[str, Fit], selection: Selection | None, strips: Strips | None
) -> list[dict[str, Any]]:
    """Each has its strip, its likeliest model, and its estimates under the first of `fits`."""
    fit = next(iter(fits.values()))
    table, names = fit.summary().reset_index(), fit.trials.subjects
    own = dict(list(table.groupby("subject", sort=False))) if "subject" in table else {}
    likeliest = {} if selection is None else selection.best.to_dict()
    return [
        {
            "name": name,
            "strip": strip,
            "estimates": own[name].to_dict("records") if name in own else [],
            "likeliest": name in likeliest
            and selection
            and (likeliest[name], selection.subjects.loc[name].max()),
        }
        for name, strip in zip(names, strips or [None] * len(names), strict=True)
    ]
