"""Figures as inline SVG. Their text stays text, so the reader's browser draws any script."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from jaxtyping import Float
from markupsafe import Markup
from matplotlib.figure import Figure

from bayes_cortex.fitting._result import Fit
from bayes_cortex.plot._fits import chances
from bayes_cortex.plot._style import colour

WIDTH, HEIGHT = 600, 120
# A subject's strip shows this many trials at most, and all strips together about this many.
_MOST_TRIALS, _ALL_TRIALS, _FEWEST_TRIALS = 200, 50_000, 60
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Pictures:
    """Gives each figure's parts names of their own, as one page holds them all."""

    def __init__(self) -> None:
        self._numbers = itertools.count(1)

    def of(self, figure: Figure) -> Markup:
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "report"}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(buffer := io.StringIO(), format="svg", metadata=_NO_METADATA)
        text, number = buffer.getvalue(), next(self._numbers)

        def rename(tag: re.Match[str]) -> str:
            return re.sub(r'( id="|href="#|url\(#)', rf"\g<1>f{number}-", tag[0])

        # Matplotlib has escaped the text, so only its own tags are left between angle brackets.
        text = re.sub(r"<style.*?</style>", "", text[text.index("<svg") :], flags=re.DOTALL)
        return Markup(_CONTROL.sub("", re.sub(r"<[^>]+>", rename, text)))

    def drawn(self, draw: Callable[..., Any], *given: Any, size: tuple[float, float]) -> Markup:
        figure = Figure(size, layout="constrained")
        draw(*given, ax=(ax := figure.add_subplot()))
        # Long names need room of their own, at about this many inches a letter.
        longest = (
            max((len(line) for x in labels for line in x.get_text().splitlines()), default=0)
            for labels in (ax.get_yticklabels(), ax.get_xticklabels())
        )
        figure.set_size_inches(*np.add(size, [0.09 * max(count - 6, 0) for count in longest]))
        return self.of(figure)


_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


class Strip(NamedTuple):
    """One subject's first trials, as SVG paths. `lines` has each model's, with its colour."""

    responses: str
    lines: list[tuple[str, str]]
    breaks: str
    shown: int
    trials: int


class Strips:
    """Each subject's responses under the models' predictions, on one scale for all."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        first = next(iter(fits.values()))
        self._trials, column = first.trials, first._study.columns[0]
        labels, self._responses = (
            self._trials._table.labels(column),
            self._trials._table.values(column),
        )
        if labels is not None and len(labels) > 2:
            self._responses = np.full_like(self._responses, np.nan)
            self._lines = [chances(fit) for fit in fits.values()]
            self.meaning = f"Lines are the chance that each model gave to the real {column}"
        else:
            self._lines = [x._predictions()["predicted"].to_numpy(float) for x in fits.values()]
            self.meaning = f"Dots are the real {column}, and lines what each fitted model expects"
            self.meaning += f", as the chance of {labels[-1]}" if labels else ""
        self.low, self.high = 0.0, 1.0
        if labels is None:
            self.low, self.high = np.nanmin(self._responses), np.nanmax(self._responses)
            if not 0 <= self.low <= self.high <= 1:  # A few long times would flatten the rest.
                self.low, self.high = np.nanquantile(self._responses, [0.002, 0.998])

    def __iter__(self) -> Iterator[Strip]:
        trials, count = self._trials, len(self._trials.subjects)
        most = int(np.clip(_ALL_TRIALS // count, _FEWEST_TRIALS, _MOST_TRIALS))
        for subject in range(count):
            own = trials._table.rows[trials._table.subject_of_block == subject]
            rows = own[own >= 0][:most]
            xs, starts = (
                (np.arange(len(rows)) + 0.5) * WIDTH / len(rows),
                trials._table.places[1][rows] == 0,
            )
            dots = "".join(
                f"M{x} {y}h0" for x, y, _ in self._points(xs, self._responses[rows], starts)
            )
            lines = [
                "".join(f"{'LM'[new]}{x} {y}" for x, y, new in self._points(xs, line[rows], starts))
                for line in self._lines
            ]
            breaks = "".join(f"M{x - xs[0]:.0f} 0v{HEIGHT}" for x in xs[starts][1:])
            colours = map(colour, itertools.count())
            yield Strip(
                dots, list(zip(lines, colours, strict=False)), breaks, len(rows), (own >= 0).sum()
            )

    def _points(self, xs: Any, values: Float[np.ndarray, " trials"], starts: Any) -> Iterator[Any]:
        """The places of the values that exist, and whether each begins a line."""
        shares = np.clip((values - self.low) / (self.high - self.low or 1), -0.03, 1.03)
        there = np.isfinite(values)
        begins = np.diff(np.cumsum(starts)[there], prepend=-1) > 0
        places = (np.rint(x[there]).astype(int) for x in (xs, HEIGHT * (0.95 - 0.9 * shares)))
        return zip(*(x.tolist() for x in (*places, begins)), strict=True)
