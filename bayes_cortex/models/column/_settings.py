"""The sizes and thresholds of a column (Kawakami 2025, sections 3 and 3.4)."""

import dataclasses
from typing import Any

import jax
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Numbers, Scalar


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes:
    """The anatomy of one column. The defaults are the paper's.

    Attributes:
        modules: Grid-cell modules in the location layer.
        side: A module is a torus of `side` x `side` cells. No object may be wider.
        minicolumns: Mini-columns in the sensory layer.
        cells: Cells in a mini-column.
        active_minicolumns: Mini-columns in the code of a feature.
        output_cells: Cells in the output layer.
        active_output_cells: Cells in the code of an object.
        sample: The cells of a point's sensory code that each output cell connects to.
        segments: The dendritic segments that one cell can grow. Learning past that is refused.
    """

    modules: int = 10
    side: int = 40
    minicolumns: int = 150
    cells: int = 16
    active_minicolumns: int = 10
    output_cells: int = 4096
    active_output_cells: int = 40
    sample: int = 8
    segments: int = 1024

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.count(name, value, least=2 if name == "side" else 1)
        for part, total in (
            ("sample", "active_minicolumns"),
            ("active_minicolumns", "minicolumns"),
            ("active_output_cells", "output_cells"),
        ):
            checks.at_most(part, getattr(self, part), getattr(self, total), total)

    def feedback_threshold(self, probability: float = 0.999) -> int:
        """The highest threshold that an object's feedback reaches with at least `probability`.

        This is the rule of section 3.4: the connections of a sensory cell are binomial.

        Examples:
            >>> Sizes(sample=5).feedback_threshold(0.9996)
            10
        """
        return _reached(
            self.active_output_cells, self.sample / self.active_minicolumns, probability
        )

    def thresholds(
        self, columns: int = 1, *, noise: float = 0.05, probability: float = 0.999
    ) -> "Thresholds":
        """The default thresholds: the highest that the true object reaches with `probability`.

        This is ours. It extends the rule of section 3.4 from feedback to the output layer, whose
        published thresholds are met by chance overlaps. The lateral one needs every column.

        Args:
            columns: Their number.
            noise: The share of sensed mini-columns that may be wrong, as in `Column.corrupt`.
            probability: For each test in each column, at each touch, with cells taken to be
                independent. They share mini-columns, so it is approximate. For `location` it is
                at most 0.98.

        Examples:
            >>> found = Sizes().thresholds(columns=3, noise=0)
            >>> [int(x) for x in (found.feedforward, found.recognition, found.lateral)]
            [8, 40, 120]
        """
        checks.require("noise", noise, 0 <= noise < 1, "must lie in [0, 1)")
        code, others = self.active_output_cells, checks.count("columns", columns) - 1
        feedforward = _reached(self.sample, 1 - noise, probability)
        excited = _reached(code, _tail(self.sample, 1 - noise, feedforward), probability)
        # Locations that are not driven stay as they were, so a miss costs less than a false one.
        location = _reached(self.active_minicolumns, 1 - noise, min(probability, 0.98))
        return Thresholds(
            feedforward=feedforward,
            recognition=excited,
            lateral=others * code + excited,
            feedback=_reached(excited, self.sample / self.active_minicolumns, probability),
            location=location,
            prediction=self.modules,
        )


def _tail(trials: int, chance: float, least: Numbers) -> Any:
    """The chance of at least so many successes."""
    from scipy.special import bdtr

    return 1 - bdtr(least - 1, trials, chance)


def _reached(trials: int, chance: float, probability: float) -> int:
    """The highest count, of 1 or more, that a binomial reaches with at least `probability`."""
    checks.require("probability", probability, 0 < probability <= 1, "must lie in (0, 1]")
    return max(1, int((_tail(trials, chance, np.arange(1, trials + 1)) >= probability).sum()))


class Thresholds(Checked):
    """The thresholds of a column. A count passes if it is at least the rounded threshold.

    Any that is not given is the paper's. To change one of a column's own, use `Column.replace`.

    Args:
        feedforward: Active sensory cells that excite an output cell (Eq. 3.5).
        lateral: Active output cells, over all columns, on an output cell's segment (Eq. 3.7).
        feedback: Active output cells that keep a sensory cell on (Eq. 3.8). None takes
            `Sizes.feedback_threshold()`.
        location: Active sensory cells on a location cell's segment (Eq. 3.10).
        prediction: Active location cells on a sensory cell's segment (Eq. 3.12).
        recognition: Active cells of an object's code that make it active (Definition 3.1).
        votes: The share of the columns in which it must be active (Definition 3.1).
        bursting: The share of unpredicted mini-columns that surprises a column (Eq. 5.1).
        least_bursting: The least number that this share must come to (Eq. 5.1).
        surprised: The share of the columns that must be surprised (Eq. 5.2).
    """

    feedforward: Scalar = parameter("positive", free=True)
    lateral: Scalar = parameter("positive", free=True)
    feedback: Scalar = parameter("positive", free=True)
    location: Scalar = parameter("positive", free=True)
    prediction: Scalar = parameter("positive", free=True)
    recognition: Scalar = parameter("positive")
    votes: Scalar = parameter("unit_interval")
    bursting: Scalar = parameter("unit_interval")
    least_bursting: Scalar = parameter("positive")
    surprised: Scalar = parameter("unit_interval")

    @jax.ensure_compile_time_eval()
    def __init__(
        self,
        *,
        feedforward: Numbers = 3,
        lateral: Numbers = 18,
        feedback: Numbers = None,
        location: Numbers = 8,
        prediction: Numbers = 8,
        recognition: Numbers = 30,
        votes: Numbers = 0.9,
        bursting: Numbers = 0.8,
        least_bursting: Numbers = 1,
        surprised: Numbers = 0.5,
    ) -> None:
        given = locals()
        for field in dataclasses.fields(self):
            value = given[field.name]
            unset = field.name == "feedback" and value is None
            setattr(self, field.name, None if unset else checks.floats(field.name, value, 0))

    def to_dict(self) -> dict[str, Scalar]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        shown = (
            f"{name}={value if value is None or checks.is_traced(value) else f'{value:.3g}'}"
            for name, value in self.to_dict().items()
        )
        return f"Thresholds({', '.join(shown)})"


def ceilings(sizes: Sizes, columns: int, recognition: Numbers) -> dict[str, tuple[Numbers, str]]:
    """The most that each count's threshold may be (section 3.4), and the name of that limit."""
    others = (columns - 1) * sizes.active_output_cells
    return {
        "feedforward": (sizes.sample, "sample"),
        "recognition": (sizes.active_output_cells, "active_output_cells"),
        "lateral": (
            recognition + others,
            "recognition plus the other codes" if others else "recognition",
        ),
        "feedback": (sizes.active_output_cells, "active_output_cells"),
        "location": (sizes.active_minicolumns, "active_minicolumns"),
        "prediction": (sizes.modules, "modules"),
    }


def consistent(thresholds: Thresholds, sizes: Sizes, columns: int) -> Thresholds:
    """Fill in the feedback threshold, and refuse any that the sizes put out of reach."""
    if not isinstance(thresholds, Thresholds):
        raise checks.InputError(f"thresholds must be a Thresholds, but is {thresholds!r:.60}")
    values = thresholds.to_dict()
    if thresholds.feedback is None:
        thresholds = Thresholds(**values | {"feedback": sizes.feedback_threshold()})
        values = thresholds.to_dict()
    if checks.is_traced(values):
        return thresholds
    counts = {name: np.ceil(float(value) - 0.5) for name, value in values.items()}
    for name, (limit, meaning) in ceilings(sizes, columns, counts["recognition"]).items():
        checks.require(f"the {name} threshold", values[name], counts[name] > 0, "must be 1 or more")
        checks.at_most(f"the {name} threshold", counts[name], limit, meaning)
    for name in ("votes", "bursting", "surprised"):
        checks.require(f"the {name} threshold", values[name], values[name] > 0, "must be above 0")
    return thresholds
