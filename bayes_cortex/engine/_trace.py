"""The result of a run."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._checks import is_traced
from bayes_cortex.core._contract import Output
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._scan import Batch

if TYPE_CHECKING:
    import pandas as pd


class Source(NamedTuple):
    """The run that a trace came from."""

    model: Any  # An Updater, or a Batch.
    observations: Tree
    observed: Bool[Array, "*steps"] | None
    resumed: bool

    def as_batch(self) -> Source:
        if isinstance(self.model, Batch):
            return self
        rows = jax.tree.map(lambda leaf: leaf[None], (self.observations, self.observed))
        return Source(Batch(self.model, {}), rows[0], rows[1], self.resumed)

    def pick(self, sequences: slice, steps: int | None = None) -> Source:
        varying = {name: value[sequences] for name, value in self.model.varying.items()}
        rows = jax.tree.map(lambda x: x[sequences, :steps], (self.observations, self.observed))
        return Source(Batch(self.model.model, varying), rows[0], rows[1], self.resumed)


class Trace(eqx.Module):
    """Every output of a run, with time on the first axis, or on the second in a batch.

    The fields of the model's output are attributes: `trace.belief`, `trace.surprise` and the
    model's own. `traces[i]` is one sequence of a batch, without the padding at its end.

    Attributes:
        outputs: The stacked outputs.
        state: The last state. Pass it as `state=` to resume.
        log_evidence: log P(all observations), the negated sum of the surprises.
        mask: False at padded steps, or None if there are none.
    """

    outputs: Output
    state: Tree
    log_evidence: Float[Array, "*sequences"]
    mask: Bool[Array, "*steps"] | None

    # Not a field: a transformation drops it, where a leaf would be copied for every sequence.
    _source: ClassVar[Source | None] = None

    def _remember(self, source: Source | None) -> Trace:
        if not is_traced(self.log_evidence):
            object.__setattr__(self, "_source", source)
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "outputs":
            raise AttributeError(name)
        return getattr(self.outputs, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(field.name for field in dataclasses.fields(self.outputs))]

    def __len__(self) -> int:
        return len(self.outputs.surprise)

    def __iter__(self) -> Iterator[Trace]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Trace:
        if self.outputs.surprise.ndim < 2:
            raise TypeError("only a batch has sequences; index a field, as in trace.surprise[0]")
        index = range(len(self))[index]
        one: Trace = jax.tree.map(lambda leaf: leaf[index], self)
        if one.mask is not None and one.mask.ndim == 1 and not is_traced(one.mask):
            length = np.flatnonzero(one.mask).max(initial=-1) + 1
            outputs, mask = jax.tree.map(lambda leaf: leaf[:length], (one.outputs, one.mask))
            one = Trace(outputs, one.state, one.log_evidence, mask)
        return one._remember(self._source and self._source.pick(slice(index, index + 1), len(one)))

    def to_frame(self) -> pd.DataFrame:
        """One row per real step: the belief, and each output that is one number a step."""
        import pandas as pd

        shape, belief = self.outputs.surprise.shape, self.outputs.belief
        names = [f"batch_{axis}" for axis in range(len(shape) - 2)] + ["sequence", "step"]
        columns: dict[str, Any] = dict(zip(names[-len(shape) :], np.indices(shape), strict=True))
        for field in dataclasses.fields(self.outputs):
            value = getattr(self.outputs, field.name)
            if getattr(value, "shape", None) == shape:
                columns[field.name] = value
        if isinstance(belief, Categorical):
            columns |= {} if belief.mean is None else {"mean": belief.mean}
            columns |= _spread("p", belief.probs) if belief._has_probs else {}
        else:
            columns |= {} if belief.mean is None else _spread("mean", belief.mean)
            if belief.cov is not None:
                columns |= _spread("sd", np.sqrt(np.diagonal(belief.cov, axis1=-2, axis2=-1)))
        real = np.ones(shape, bool) if self.mask is None else np.asarray(self.mask)
        return pd.DataFrame({name: np.asarray(value)[real] for name, value in columns.items()})

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.log_evidence):
            return "Trace(...)"
        *batch, steps = self.outputs.surprise.shape
        size = "".join(f"{n} x " for n in batch) + f"{steps} steps"
        fields = ", ".join(field.name for field in dataclasses.fields(self.outputs))
        evidence = np.array2string(np.asarray(self.log_evidence), precision=4, threshold=6)
        return f"Trace({size} of {fields}; log_evidence={evidence})"


def _spread(prefix: str, array: Any) -> dict[str, Any]:
    return {f"{prefix}_{i}": column for i, column in enumerate(np.moveaxis(array, -1, 0))}
