"""Generalized filtering as a causal updater."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks, FastForm
from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._contract import Output, Traits
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import Steps, as_arrays, select, steps_of
from bayes_cortex.core._types import Flag, Index, Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.models.filtering import _offline as offline
from bayes_cortex.models.filtering._energy import Coordinates, Errors, flat
from bayes_cortex.models.filtering._forecast import Forecaster, Track, at_origin, recovered
from bayes_cortex.models.filtering._learning import Linear, Prior
from bayes_cortex.models.filtering._operators import embedding, inverse
from bayes_cortex.models.filtering._samples import Samples, as_samples, bridged, checked_samples
from bayes_cortex.models.filtering._scheme import ByLevel, Estimate, Scheme, raise_if_diverged
from bayes_cortex.models.filtering._stability import Stability, require_stable
from bayes_cortex.models.filtering._system import System, exactly

# Above this log-precision, float32 shifts the estimates in their third decimal or earlier.
_FLOAT32_LIMIT = 12
_STREAM_MEMORY = 32.0


class FilterState(NamedTuple):
    """The windows hold the last samples, oldest first, with 0 where none is `present`.

    `track` is behind the surprise. It is None only in a state that was saved in format 1.
    """

    estimate: Estimate
    cov: Float[Array, "size size"]
    data: Float[Array, "orders channels"]
    present: Bool[Array, "orders channels"]
    causes: Float[Array, "orders top"]
    time: Index
    linear: Linear | None
    track: Track | None


class FilterOutput(Output):
    causes: Gaussian
    parameters: dict[str, Array]
    errors: ByLevel
    flow_errors: ByLevel
    free_energy: Float[Array, "*steps"]
    diverged: Bool[Array, "*steps"]


class GeneralizedFilter(Checks, FastForm):
    """Infers a system's states and causes, and learns its parameters and log-precisions.

    As an updater it is causal: it embeds the last 2 `lag` + 3 samples, and `belief` is over the
    states `lag` steps ago, or over the causes if there are no states. `surprise` is that of the new
    sample under a Gaussian over the states that an extended Kalman filter carries from step to
    step, with the parameters as learned so far. It depends on no order or lag. The output also has
    `causes`, the learned `parameters`, and `errors`, `flow_errors`, `free_energy` and `diverged` as
    in `Inversion`. `invert` is the offline form.

    Args:
        system: The generative model.
        order: The derivatives of the states and the data that are represented.
        cause_order: Those of the causes.
        lag: Steps by which the belief trails the data. At `order` / 2 - 1 of an even order, the
            embedding is whole, and away from gaps the means are those of `invert`.
        substeps: Steps of integration for each sample.
        learn: `{name: prior variance}` of the system's parameters to learn. Their values in the
            system are the prior means.
        learn_precisions: The same for parameters that enter the log-precisions.
        memory: The steps over which learning averages. By default 32, or in `invert` all of them.
        float64: Compute in float64 whatever JAX's setting, which is left as it is.
    """

    system: System
    order: int = eqx.field(static=True)
    cause_order: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    memory: float | None = eqx.field(static=True)
    float64: bool = eqx.field(static=True)
    _variances: tuple[dict[str, Array], dict[str, Array]]
    _linear: bool = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        *,
        order: int = 6,
        cause_order: int = 2,
        lag: int = 0,
        substeps: int = 1,
        learn: Mapping[str, Numbers] | None = None,
        learn_precisions: Mapping[str, Numbers] | None = None,
        memory: float | None = None,
        float64: bool = True,
    ) -> None:
        if not isinstance(system, System):
            raise checks.InputError(f"system must be a System, but is {system!r:.60}")
        self.system, self.float64 = system, bool(float64)
        self.order, self.substeps = checks.count("order", order), checks.count("substeps", substeps)
        self.cause_order, self.lag = (
            checks.count("cause_order", cause_order, 0),
            checks.count("lag", lag, 0),
        )
        checks.at_most("cause_order", cause_order, order, "order")
        checks.at_most("lag", lag, order - 1, "order - 1")
        if memory is not None:
            checks.require(
                "memory", memory, 1 <= memory < math.inf, "must be finite, and 1 or more"
            )
        self.memory = memory and float(memory)
        self._variances = (
            _variances(system, learn or {}),
            _variances(system, learn_precisions or {}),
        )
        if both := self._variances[0].keys() & self._variances[1].keys():
            raise checks.InputError(f"{min(both)!r} is in both learn and learn_precisions")
        _require_roles(system, *self._variances)
        self._linear = not any(self._variances) and system._is_linear()

    def __repr__(self) -> str:
        return f"GeneralizedFilter({self.system}, order={self.order}, lag={self.lag})"

    @property
    def traits(self) -> Traits:
        return Traits(float64=self.float64)

    @property
    def _space(self) -> Coordinates:
        return Coordinates(self.system, self.order, self.cause_order)

    def _require_precision(self) -> None:
        if jax.config.read("jax_enable_x64") or checks.is_traced(self):
            return
        found = Stability.of(self._space)
        highest = found.log_precisions.max() if found else 0
        # A small unit raises all rates alike, which does no harm.
        if found and highest > _FLOAT32_LIMIT and found.stiffness() > _FLOAT32_LIMIT:
            raise checks.InputError(
                f"a log-precision of {highest:g} is above {_FLOAT32_LIMIT}, which is the most that "
                "float32 can serve; pass float64=True"
            )

    def _scheme(self, linear: Linear | None = None, memory: float = _STREAM_MEMORY) -> Scheme:
        first, second = (
            {x: jnp.asarray(self.system.parameters[x], float) for x in names}
            for names in self._variances
        )
        variances = [jnp.asarray(x, float).ravel() for x in jax.tree.leaves(self._variances)]
        prior = Prior((first, second), 1 / jnp.concatenate([jnp.zeros(0), *variances]))
        return Scheme(self._space, prior, self.memory or memory, 1 / self.substeps, linear)

    @in_precision
    def invert(self, observations: Any, *, passes: int = 1) -> offline.Inversion:
        """Filter a whole series with a centred embedding, as SPM's `spm_LAP` does.

        The estimate at a step reads `order` / 2 - 1 later samples, so this is for offline use. Each
        pass starts the states afresh, and keeps what was learned.
        """
        observations = as_arrays(observations)
        samples = self.prepare(observations, steps_of(observations, 1, None, None))
        checks.count("the number of samples", len(samples.data))
        require_stable(self._space, self.substeps, len(samples.data))
        whole = not checks.is_traced(samples.data) and not np.isnan(samples.data).any()
        result: offline.Inversion = _invert(
            self, samples, checks.count("passes", passes), self._linear and whole
        )
        if not checks.is_traced(result):
            raise_if_diverged(result.diverged, result, any(self._variances))
        return result

    def init(self, key: Key) -> FilterState:
        scheme, top = self._scheme(), len(self.system.levels[-1].causes)
        space, start = scheme.space, scheme.start()
        point = space.linearise(start.u, {})
        cov = inverse(
            matmul(
                flat(space.weigh(space.precisions(point, None), point.slopes)).T, flat(point.slopes)
            )
        )[0]
        data = jnp.zeros((self.order + 1, self.system.channels))
        causes, time = jnp.zeros((len(data), top)), jnp.zeros((), jnp.int32)
        return self.resumed(FilterState(start, cov, data, data > 0, causes, time, None, None))

    def resumed(self, state: FilterState) -> FilterState:
        if not isinstance(state, FilterState) or state.track is not None:
            return state
        guess = state.estimate.u[..., self._space.places[0]]
        return state._replace(track=Track.of(guess, state.time))

    def _forecast(
        self, scheme: Scheme, old: FilterState, data: Array, causes: Array
    ) -> tuple[Track, Scalar]:
        """The track after a sample, and the surprise at it."""
        assert old.track is not None
        learned = scheme.prior.named(old.estimate.descent.values)
        forecaster = Forecaster(self.system, learned, self._linear, 2 * self.substeps)
        top = jnp.broadcast_to(causes, old.causes.shape[1:])
        track, surprise = forecaster.step(old.track, data, old.causes[-1], top)
        surprise = jnp.where(jnp.isnan(surprise), jnp.inf, surprise)
        return recovered(track, old.estimate.u[scheme.space.places[0]]), surprise

    def _drive(self, space: Coordinates, state: FilterState, ago: float) -> Errors:
        """Embed the windows at a time `ago` steps before their last sample.

        A polynomial swings wildly near the end of its samples, so a short lag gets a low degree.
        """

        def derivatives(window: Array, order: int) -> Array:
            degree = min(order, 2 * self.lag + 2)
            first = int(np.clip(self.order - math.ceil(ago) - degree // 2, 0, self.order - degree))
            matrix = np.pad(
                embedding(degree, ago - self.order + first), [(0, order - degree), (0, 0)]
            )
            return matmul(jnp.asarray(matrix, float), window[first : first + degree + 1])

        return space.drive(
            derivatives(state.data, self.order), derivatives(state.causes, self.cause_order)
        )

    def step(self, state: FilterState, observation: Any) -> tuple[FilterState, FilterOutput]:
        sample, scheme, old = (
            as_samples(observation),
            self._scheme(state.linear),
            self.resumed(state),
        )
        data = jnp.asarray(sample.data, float).reshape(self.system.channels)
        causes = jnp.asarray(
            self.system.cause_mean if sample.causes is None else sample.causes, float
        )
        (track, surprise), present = self._forecast(scheme, old, data, causes), ~jnp.isnan(data)

        def shifted(window: Array, new: Array) -> Array:
            new = jnp.broadcast_to(new, window.shape)
            return jnp.where(old.time > 0, jnp.concatenate([window[1:], new[:1]]), new)

        state = old._replace(
            data=shifted(old.data, jnp.where(present, data, 0)),
            present=shifted(old.present, present),
            causes=shifted(old.causes, causes),
            time=jnp.minimum(old.time + 1, self.order + 1),
            track=track,
        )
        there, zero = state.present[self.order - self.lag], jnp.zeros(())
        whole = state if state.linear else state._replace(data=bridged(state.data, state.present))
        drives = jnp.stack(
            [
                self._drive(scheme.space, whole, self.lag + 1 - k / self.substeps)
                for k in range(self.substeps)
            ]
        )
        moved = jax.lax.scan(
            lambda now, drive: (scheme.step(now, drive, there, there, zero)[0], None),
            old.estimate,
            drives,
        )[0]
        now = select(old.time > self.lag, moved, old.estimate)
        found = scheme.evaluate(now, self._drive(scheme.space, whole, self.lag), there)[1]
        sound = ~now.diverged & jnp.isfinite(found.cov).all()
        state = state._replace(
            estimate=now._replace(diverged=~sound), cov=jnp.where(sound, found.cov, old.cov)
        )
        if any(self._variances):  # The forecast rests on what is learned.
            surprise = jnp.where(sound, surprise, jnp.inf)
        return state, FilterOutput(
            self.peek(state), surprise, *scheme.report(now, found)[1:], ~sound
        )

    def skip(self, state: FilterState, observation: Any) -> tuple[FilterState, FilterOutput]:
        missing = Samples(jnp.full(self.system.channels, jnp.nan), as_samples(observation).causes)
        after, output = self.step(state._replace(linear=None), missing)
        return after._replace(linear=state.linear), output

    def peek(self, state: FilterState) -> Gaussian:
        place = self._scheme().space.places[not self.system._sizes[0]]
        return Gaussian(state.estimate.u[place], state.cov[place, place])

    def prepare(self, observations: Tree, steps: Steps) -> Samples:
        self._require_precision()
        samples = checked_samples(
            observations, steps, self.system.channels, len(self.system.levels[-1].causes)
        )
        if steps.observed is None:
            return samples
        return Samples(jnp.where(steps.observed[..., None], samples.data, jnp.nan), samples.causes)

    def shortcut(
        self, state: FilterState, observations: Samples
    ) -> tuple[FilterState, Flag] | None:
        if not self._linear:
            return None
        whole = ~jnp.isnan(observations.data).any() & (state.present.all() | (state.time == 0))
        assert state.track is not None
        track = state.track._replace(origin=at_origin(self.system))
        return state._replace(linear=Linear.of(self._space, 1 / self.substeps), track=track), whole

    def restore(self, state: FilterState) -> FilterState:
        return state._replace(linear=None, track=state.track and state.track._replace(origin=None))

    def check_length(self, state: FilterState | None, steps: Steps) -> None:
        start = state.track.steps if state and state.track else 0
        if not checks.is_traced((start, steps.mask)):
            length = steps.shape[-1] if steps.mask is None else np.sum(steps.mask, axis=-1)
            require_stable(self._space, self.substeps, np.max(np.asarray(start) + length))

    @property
    def checked_outputs(self) -> tuple[str, ...]:
        return ("diverged",)

    def check_result(self, trace: Any) -> None:
        raise_if_diverged(trace.diverged, trace, any(self._variances))


@eqx.filter_jit
def _invert(
    model: GeneralizedFilter, samples: Samples, passes: int, linear: bool
) -> offline.Inversion:
    shortcut = Linear.of(model._scheme().space, 1 / model.substeps) if linear else None
    return offline.invert(
        model._scheme(shortcut, len(samples.data)), samples, model.substeps, passes
    )


def _variances(system: System, given: Mapping[str, Numbers]) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise checks.InputError(
            f"what is learned must be {{name: prior variance}}, not {given!r:.60}"
        )
    variances = {}
    for name, value in given.items():
        checks.one_of("a parameter to learn", name, *system.parameters)
        label, shape = f"the prior variance of {name}", system.parameters[name].shape
        variance = exactly(label, value)
        require_support(label, variance, "positive")
        if variance.ndim:
            checks.require_shape(label, variance, shape, "one number, or one for each entry")
        variances[name] = variance * np.ones(shape)
    return variances


def _require_roles(system: System, learn: Iterable[str], precisions: Iterable[str]) -> None:
    """The two kinds descend by different gradients, each blind to the other's part."""
    if wrong := [x for x in learn if system._affects(x, "log_precisions")]:
        raise checks.InputError(
            f"{wrong[0]!r} enters a log-precision, so it belongs in learn_precisions, not in learn"
        )
    if wrong := [x for x in precisions if system._affects(x, "g", "f")]:
        raise checks.InputError(
            f"{wrong[0]!r} enters f or g, so it belongs in learn, not in learn_precisions"
        )
