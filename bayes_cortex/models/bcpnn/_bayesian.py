"""The Bayesian column (Zeitler and Heyder, section II-C), as published and made to scale."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Index, Numbers, Scalar, Seed
from bayes_cortex.models.bcpnn import _input_layer as input_layer
from bayes_cortex.models.bcpnn._input_layer import InputLayer
from bayes_cortex.models.bcpnn._placed import PlacedColumn, Reading, Sensed, Sizes
from bayes_cortex.models.bcpnn._rules import Active, Incremental, Rule, Traces, as_rule
from bayes_cortex.models.parts._logic import choose

Form = Literal["accumulating", "published"]
Cells = Float[Array, "columns output_cells"]


class Synapses(NamedTuple):
    """One column's. `lateral` comes from the output layers of all columns."""

    inputs: InputLayer
    proximal: Traces
    apical: Traces | None
    lateral: Traces | None


class BayesianColumn(PlacedColumn):
    """A column whose segments and output cells are naive Bayes classifiers.

    It takes `Touches` that have locations. In the "published" form an output cell's activity is
    its posterior or else its old activity less `forgetting`, if either passes `threshold`.
    `objects` is proportional to the mean supported activity (Eq. 15) of each object's cells, and an
    object is `active` if just its cells pass `support`.

    In the "accumulating" form an output cell adds up its log weights from touch to touch, counting
    a feature's mini-columns as one observation, and loses a share `forgetting` of the sum each
    time. `objects` is the softmax of the mean sum over each object's cells, added over columns, and
    an object is `active` if it has more belief than `threshold`.

    `belief` puts each object's share on its point at the first sensor's location, or spreads it if
    there is none. `surprise` is -log of the share that the objects with the sensed feature there
    had, among those with a point there. `recognised` is the only active object, or -1.

    Args:
        objects: `bc.column.Objects`, or the mapping or table to make them from.
        rule: By default `Incremental`, with rate and noise of 0.01 in the published form, and
            otherwise a rate of one over the number of learning steps, which forgets no object.
        form: See above.
        columns: The number of columns, each with a sensor of its own.
        sizes: The anatomy. By default a cell has 16 segments, or more if the objects need them.
        forgetting: By default the paper's 0.1 in the published form, and otherwise 0.
        threshold: By default the paper's 0.3 in the published form, and otherwise 0.5.
        support: The threshold of supported activity, in the published form.
        feedback: Whether apical support scales the input layer. By default only as published.
        temperature: Above 0, the output layer's thresholds are sigmoids of this width in log units.
        repetitions: How often each object's points are shown.
        sparse: False stores and updates every weight, as the paper does, with the same results.
        seed: For the codes.
    """

    _rule: Rule
    form: Form = eqx.field(static=True)
    feedback: bool = eqx.field(static=True)
    _sparse: bool = eqx.field(static=True)
    _points: Int[Array, " steps"]
    _synapses: tuple[Synapses, ...]
    forgetting: Scalar = parameter("unit_interval", free=True)
    threshold: Scalar = parameter("unit_interval")
    support: Scalar = parameter("unit_interval")
    temperature: Scalar = parameter("nonnegative")

    def __init__(
        self,
        objects: Any,
        rule: Rule | None = None,
        *,
        form: Form = "accumulating",
        columns: int = 1,
        sizes: Sizes | None = None,
        forgetting: Numbers = None,
        threshold: Numbers = None,
        support: Numbers = 0.01,
        feedback: bool | None = None,
        temperature: Numbers = 0.0,
        repetitions: int = 7,
        sparse: bool = True,
        seed: Seed = 0,
    ) -> None:
        checks.one_of("form", form, "accumulating", "published")
        self._lay_out(objects, columns, sizes, seed)
        self.form, self._sparse, published = form, bool(sparse), form == "published"
        self.feedback = published if feedback is None else bool(feedback)
        self._points = self._lessons(repetitions)
        self._rule = as_rule(
            rule, Incremental(0.01, 0.01) if published else Incremental(1 / len(self._points))
        )
        forgetting = (0.1 if published else 0.0) if forgetting is None else forgetting
        threshold = (0.3 if published else 0.5) if threshold is None else threshold
        self.forgetting = checks.floats("forgetting", forgetting, 0)
        self.threshold = checks.floats("threshold", threshold, 0)
        self.support = checks.floats("support", support, 0)
        self.temperature = checks.floats("temperature", temperature, 0)
        self._synapses = ()
        self._synapses = learn(self)
        if not checks.is_traced(self._synapses):
            input_layer.warn_if_full([x.inputs for x in self._synapses])

    @property
    def rule(self) -> Rule:
        """The synapses were learned with it, so only `fit_settings`, which relearns, can fit it."""
        return self._rule

    def activity(self, state: Any) -> Cells:
        """The output layer's activity in a state, from 0 to 1. Its rows are the columns."""
        cells: Cells = state.layers
        return (
            cells if self.form == "published" else jnp.exp(cells - cells.max(axis=1, keepdims=True))
        )

    def _rest(self) -> Cells:
        return jnp.zeros((self.columns, self.sizes.output_cells), self.forgetting.dtype)

    def _inputs(self, minicolumns: Array, activity: Array) -> Active:
        cells = (
            minicolumns[:, None] * self.sizes.cells
            + jnp.arange(self.sizes.cells, dtype=jnp.int32)[None]
        )
        return Active(jnp.where(activity > 0, cells, -1).ravel(), activity.ravel())

    @staticmethod
    def _scaled(activity: Any) -> Array:
        """A layer's activity as the distribution that Eq. 6 takes."""
        total = activity.sum()
        return jnp.asarray(activity / jnp.where(total > 0, total, 1))

    def _taught(self, synapses: Synapses, active: Active, code: Active) -> Active:
        """The input layer's activity while an object is learned. Feedback plays no part."""
        return active

    def _supported(self, traces: Traces | None, before: Array, units: Array | None) -> Array:
        """The support of Eq. 15, which is 1 while the output layer is silent."""
        assert traces is not None
        logs = jnp.add(*self._rule._terms(traces, self._scaled(before.ravel()), units))
        return jnp.where(before.any(), jnp.exp(jnp.minimum(logs, 0)), 1)

    def _passes(self, activity: Array, threshold: Scalar) -> Array:
        soft = (self.temperature > 0) & (activity > 1e-30) & (threshold > 0)
        margin = jnp.log(jnp.where(soft, activity, 1)) - jnp.log(jnp.where(soft, threshold, 1))
        sigmoid = jax.nn.sigmoid(margin / jnp.where(soft, self.temperature, 1))
        return jnp.where(soft, sigmoid, (activity > threshold).astype(activity.dtype))

    def _sense(self, before: Cells, minicolumns: Sensed, location: Array) -> Reading:
        published, terms, bursts = self.form == "published", [], []
        for column, (synapses, rows) in enumerate(zip(self._synapses, minicolumns, strict=True)):
            response = input_layer.respond(
                self._rule, synapses.inputs, rows, location[column], not published
            )
            active = self._inputs(rows, response.activity)
            if self.feedback:
                top = (
                    before[column] if published else jnp.exp(before[column] - before[column].max())
                )
                top = jnp.where(before[column].any(), top, 0)
                support = self._supported(synapses.apical, top, jnp.maximum(active.units, 0))
                levels = response.activity * support.reshape(response.activity.shape)
                if not published:  # Support moves activity only within a mini-column.
                    total = levels.sum(axis=1, keepdims=True)
                    levels = levels / jnp.where(total > 0, total, 1)
                    levels = jnp.where(total > 0, levels, response.activity)
                active = active._replace(levels=levels.ravel())
            active = active._replace(levels=self._scaled(active.levels)) if published else active
            terms.append(self._rule._terms(synapses.proximal, active, None, not published))
            bursts.append(response.bursts)
        bias, evidence = (jnp.stack(each) for each in zip(*terms, strict=True))
        sensed = (minicolumns >= 0).sum(axis=1, keepdims=True).astype(before.dtype)
        share = jnp.stack(bursts).sum().astype(before.dtype) / jnp.maximum(sensed.sum(), 1)
        if published:
            posterior = jnp.where(sensed > 0, jnp.exp(jnp.minimum(bias + evidence, 0)), 0)
            return Reading(*self._as_published(before, posterior), share)

        if isinstance(self._rule, Incremental):
            # Without background noise a weight can be 0, which would rule its cell out for good.
            evidence = jnp.maximum(evidence, jnp.log(jnp.finfo(evidence.dtype).tiny) * sensed)
        sums = (1 - self.forgetting) * before + evidence / jnp.maximum(sensed, 1)
        objects = jax.nn.softmax(self._by_code(sums).mean(axis=-1).sum(axis=0))
        return Reading(sums, objects, objects > self.threshold, share)

    def _as_published(self, before: Cells, posterior: Cells) -> tuple[Cells, Array, Array]:
        faded = jnp.maximum(before - self.forgetting, 0)
        faded *= self._passes(faded, self.threshold)
        cells = choose(self._passes(posterior, self.threshold), posterior, faded)
        supported = cells * jnp.stack(
            [self._supported(x.lateral, before, None) for x in self._synapses]
        )
        supported *= self._passes(supported, self.support)
        supported = jnp.where(supported.max(axis=1, keepdims=True) > self.support, supported, cells)
        on = supported > jnp.minimum(self.support, self.threshold)
        alone = on.sum(axis=1, keepdims=True) == self.sizes.active_output_cells
        active = (self._by_code(on).all(axis=-1) & alone).all(axis=0)
        return cells, self._by_code(supported).mean(axis=(0, 2)), active


@eqx.filter_jit
def learn(model: BayesianColumn) -> tuple[Synapses, ...]:
    """Show each object's points while its output cells are held active."""
    rule, sizes, published = model.rule, model.sizes, model.form == "published"
    inputs, outputs = sizes.minicolumns * sizes.cells, sizes.output_cells

    def step(columns: tuple[Synapses, ...], point: Index) -> tuple[tuple[Synapses, ...], None]:
        minicolumns, location, codes = model._lesson(point)
        everyone = Active(
            (codes + outputs * jnp.arange(len(codes), dtype=jnp.int32)[:, None]).ravel()
        )
        after = []
        for old, rows, place, code in zip(
            columns, minicolumns, location, map(Active, codes), strict=True
        ):
            response = input_layer.respond(rule, old.inputs, rows, place, not published)
            active = model._taught(old, model._inputs(rows, response.activity), code)
            after.append(
                Synapses(
                    input_layer.learn(rule, old.inputs, rows, place, response),
                    rule.update(old.proximal, active, code),
                    old.apical and rule.update(old.apical, code, active),
                    old.lateral and rule.update(old.lateral, everyone, code),
                )
            )
        return tuple(after), None

    start = Synapses(
        input_layer.empty(rule, sizes, model.objects.points, model._sparse),
        rule.init(inputs, outputs, sparse=model._sparse),
        rule.init(outputs, inputs, sparse=model._sparse) if model.feedback else None,
        rule.init(model.columns * outputs, outputs, sparse=model._sparse) if published else None,
    )
    return jax.lax.scan(step, (start,) * model.columns, model._points)[0]
