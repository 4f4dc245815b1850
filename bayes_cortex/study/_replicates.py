"""How the responses to a table's own trials are drawn again."""

import jax.numpy as jnp
import numpy as np

from bayes_cortex.agent._modes import Draw, Imagine, Mode
from bayes_cortex.core._checks import InputError
from bayes_cortex.study._encode import is_bare
from bayes_cortex.study._forecast import alphabet, are_symbols, takes_symbols
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials

# A number is drawn from a grid of this many cells, which are finest among the table's own values.
_CELLS, _REACH = 1024, 7.0


def replayed(trials: Trials) -> tuple[str, ...]:
    """The responses that are drawn given the real ones before them, whose outcomes are known."""
    schema = trials._task.columns
    return schema.responses if schema.chooses else ()


def replicating(study: Study, trials: Trials) -> Mode:
    if not study.response.scores_observations:
        return Draw(replayed(trials))
    table, column = trials._table, study.columns[0]
    if trials._evidence is not None and not (is_bare(trials) and trials._evidence.ndim == 1):
        raise InputError("observations can be drawn only where each is one number or one label")
    seen = table.values(column) if trials._evidence is None else np.asarray(trials._evidence)
    seen, labels = seen[~np.isnan(seen)], table.labels(column)
    if labels is not None:
        return Imagine(trials._task, column, jnp.arange(len(labels)), None)
    if table.columns.may_be_binary and are_symbols(seen) and takes_symbols(study.model, seen):
        return Imagine(trials._task, column, jnp.arange(alphabet(study.model, seen)), None)
    edges = seen.mean() + (seen.std() or 1) * np.sinh(np.linspace(-_REACH, _REACH, _CELLS + 1))
    middles, widths = (
        jnp.asarray(x, float) for x in ((edges[1:] + edges[:-1]) / 2, np.diff(edges))
    )
    return Imagine(trials._task, column, middles, widths)
