"""The tables, posteriors and figures that a comparison and a recovery leave."""

import io
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

import bayes_cortex as bc
from bayes_cortex.data._write import as_csv

OF_RECOVERY = ["recovery.csv", "confusion.csv", "recovery.png", "confusion.png"]
REPORT = "report.html"
_NO_FONT = (
    "Matplotlib knows no font for some labels, so a PNG shows boxes; the report has them as text. "
    "Install one for their script, such as Noto Sans CJK, and delete Matplotlib's cache folder"
)


def _posterior_files(names: Iterable[str]) -> dict[str, str]:
    """A file for each model, though two names may differ only in case or punctuation."""
    files: dict[str, str] = {}
    for name in dict.fromkeys(names):
        stem = re.sub(r"[^\w-]+", "-", name).strip("-")
        while f"{stem}.nc".casefold() in map(str.casefold, files.values()):
            stem += "_"
        files[name] = f"{stem}.nc"
    return files


def of_comparison(names: Iterable[str], selection: bool) -> list[str]:
    files = [REPORT, "comparison.csv", "estimates.csv", *_posterior_files(names).values()]
    files += ["beliefs.png", "parameters.png", "comparison.png"]
    return [*files, "selection.csv", "subjects.csv", "selection.png"] if selection else files


def _netcdf(fit: bc.Fit) -> bytes:
    data, buffer = fit.to_arviz(), io.BytesIO()
    tree = data.to_datatree() if hasattr(data, "to_datatree") else data
    packed = {
        node.path: {name: {"zlib": True} for name, x in node.data_vars.items() if x.ndim}
        for node in tree.subtree
    }
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=packed)
    return buffer.getvalue()


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _png(figure: Any) -> bytes:
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    texts = (_NO_FONT if "Glyph" in str(x.message) else str(x.message) for x in caught)
    for text in dict.fromkeys(texts):
        warnings.warn(text, stacklevel=1)
    return buffer.getvalue()


def comparison_contents(
    fits: Mapping[str, bc.Fit], table: pd.DataFrame, selection: bc.Selection | None
) -> dict[str, bytes]:
    """Each file's name and bytes. They are made in memory, as HDF5 can crash on a full disk."""
    estimates = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["model"])
    files = {file: _netcdf(fits[name]) for name, file in _posterior_files(fits).items()}
    files["comparison.csv"] = as_csv(table.reset_index())
    files["estimates.csv"] = as_csv(estimates.reset_index())

    figure = _figure(9, 3.8)
    bc.plot.responses(fits, ax=figure.add_subplot())
    files["beliefs.png"] = _png(figure)
    figure = _figure(3.4 * len(fits), 3.6)
    for index, (name, fit) in enumerate(fits.items(), 1):
        bc.plot.parameter(fit, ax=figure.add_subplot(1, len(fits), index)).set_title(name)
    files["parameters.png"] = _png(figure)
    figure = _figure(6.4, 3.4)
    bc.plot.comparison(table, ax=figure.add_subplot())
    files["comparison.png"] = _png(figure)
    if selection is not None:
        files["selection.csv"] = as_csv(selection.models.reset_index())
        files["subjects.csv"] = as_csv(selection.subjects.assign(best=selection.best).reset_index())
        figure = _figure(8.5, 3.6)
        bc.plot.selection(selection, ax=figure.add_subplot())
        files["selection.png"] = _png(figure)
    return files


def recovery_contents(found: bc.Recovery) -> dict[str, bytes]:
    pairs, across = found.summary().index, min(len(found.summary()), 4)
    down = -(-len(pairs) // across)
    first, second = _figure(3.6 * across, 3.4 * down), _figure(4.8, 4.2)
    for place, (model, parameter) in enumerate(pairs, 1):
        bc.plot.recovery(found, parameter, model=model, ax=first.add_subplot(down, across, place))
    bc.plot.confusion(found, ax=second.add_subplot())
    tables = found.to_frame(), found.confusion.reset_index()
    return dict(zip(OF_RECOVERY, [*map(as_csv, tables), _png(first), _png(second)], strict=True))
