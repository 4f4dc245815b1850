"""Hierarchical dynamical models (Friston, Stephan, Li and Daunizeau 2010)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._parameters import Checked, parameter, require_support
from bayes_cortex.core._types import Numbers, Scalar

Parameters = dict[str, Array]
Function = Callable[[Array, Array, Parameters], Any]
States = Float[Array, " states"]
Causes = Float[Array, " causes"]
_STEPS = ("sign", "floor", "ceil", "round", "rem", "stop_gradient", "custom_jvp_call")


def exactly(name: str, value: Numbers, *ranks: int) -> Any:
    """Finite numbers that keep every digit, although float64 may be off for now."""
    array = checks.numeric(name, Labels()(name, value, "entries", "columns"))
    checks.floats(name, array, *ranks)
    if checks.is_traced(array):
        return array.astype(float)
    require_support(name, array, "real")
    return np.array(array, float)


class Level(eqx.Module):
    """One level: dx/dt = f(x, v, p) + w, and what it sends down is g(x, v, p) + z.

    Here x holds its states, v its causes, and p is the dict of the system's parameters. A
    log-precision is a number, one for each channel, a parameter's name, or a function like `g`.

    Args:
        g: Predicts the data at the first level, and the causes of the level below at any other.
        f: The flow of the states. None if there are none.
        states: The first guess of the states.
        causes: The first guess of the causes.
        log_precision: Of z.
        flow_log_precision: Of w.
    """

    g: Function = eqx.field(static=True)
    f: Function | None = eqx.field(static=True)
    _noises: tuple[str | Function | None, ...] = eqx.field(static=True)
    states: States = parameter("real")
    causes: Causes = parameter("real")
    log_precision: Float[Array, "..."] | None = parameter("real")
    flow_log_precision: Float[Array, "..."] | None = parameter("real")

    def __init__(
        self,
        g: Function,
        f: Function | None = None,
        *,
        states: Numbers = (),
        causes: Numbers = (),
        log_precision: Numbers | str | Function = 0.0,
        flow_log_precision: Numbers | str | Function = 8.0,
    ) -> None:
        self.g, self.f = g, f
        self.states = exactly("states", states, 0, 1).reshape(-1)
        self.causes = exactly("causes", causes, 0, 1).reshape(-1)
        if not callable(g) or (f is not None and not callable(f)):
            raise checks.InputError("g and f must be functions of (states, causes, parameters)")
        if (f is None) != (len(self.states) == 0):
            raise checks.InputError("give both f and states, the first guess of them, or neither")
        given = {"log_precision": log_precision, "flow_log_precision": flow_log_precision}
        self._noises = tuple(
            x if callable(x) or isinstance(x, str) else None for x in given.values()
        )
        for (name, value), rule in zip(given.items(), self._noises, strict=True):
            setattr(self, name, None if rule else exactly(name, value, 0, 1))

    def _evaluate(self, x: States, v: Causes, p: Parameters) -> list[Array]:
        """g, f, and the log-precisions of z and w, each as it comes."""
        values = [self.g(x, v, p), jnp.zeros(0) if self.f is None else self.f(x, v, p)]
        for rule, fixed in zip(
            self._noises, (self.log_precision, self.flow_log_precision), strict=True
        ):
            values.append(
                fixed if rule is None else p[rule] if isinstance(rule, str) else rule(x, v, p)
            )
        return [jnp.asarray(value, x.dtype) for value in values]


class Evaluation(NamedTuple):
    """All levels stacked. The channels of noise are the data, the causes, and then the flows."""

    g: Float[Array, " predictions"]
    f: States
    log_precisions: Float[Array, " channels"]


class System(Checked):
    """A stack of levels, from the data up. The top level's causes have a Gaussian prior.

    Args:
        levels: One `Level` or a list.
        parameters: Arrays by name, for the levels' functions. `fit` frees them by default.
        cause_mean: The prior mean of the top causes, unless `Samples` gives it step by step.
        cause_log_precision: Their prior log-precision.
        smoothness: All noise is white noise under a Gaussian kernel of this standard deviation.
        interval: The time between samples, in the units of `f` and `smoothness`.
    """

    levels: tuple[Level, ...]
    interval: float = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    cause_mean: Causes = parameter("real")
    cause_log_precision: Causes = parameter("real")
    parameters: Parameters = parameter("real", free=True)
    smoothness: Scalar = parameter("positive")

    def __init__(
        self,
        levels: Level | Sequence[Level],
        parameters: Mapping[str, Numbers] | None = None,
        *,
        cause_mean: Numbers = 0.0,
        cause_log_precision: Numbers = 0.0,
        smoothness: Numbers = 0.5,
        interval: float = 1.0,
    ) -> None:
        self.levels = tuple(levels) if isinstance(levels, Sequence) else (levels,)
        if not self.levels or not all(isinstance(level, Level) for level in self.levels):
            raise checks.InputError(f"levels must be one Level or more, but is {levels!r:.60}")
        if not isinstance(parameters, Mapping | None):
            raise checks.InputError(
                f"parameters must be a dict of arrays, but is {parameters!r:.60}"
            )
        self.parameters = {name: exactly(name, value) for name, value in (parameters or {}).items()}
        for name, value in {
            "cause_mean": cause_mean,
            "cause_log_precision": cause_log_precision,
        }.items():
            setattr(self, name, exactly(name, value, 0, 1))
            _require_channels(name, getattr(self, name), len(self.levels[-1].causes))
        checks.require("interval", interval, 0 < interval < math.inf, "must be finite and above 0")
        self.smoothness, self.interval = exactly("smoothness", smoothness, 0), float(interval)
        self.channels = _checked_shapes(self.levels, self.parameters)
        if not sum(self._sizes):
            raise checks.InputError("the system has neither states nor causes to infer")

    def __repr__(self) -> str:
        sizes = "; ".join(f"{len(x.states)} states, {len(x.causes)} causes" for x in self.levels)
        return f"System({self.channels} channels; {sizes})"

    @property
    def _sizes(self) -> tuple[int, int]:
        """The number of states, and of causes."""
        return sum(len(x.states) for x in self.levels), sum(len(x.causes) for x in self.levels)

    def _start(self) -> tuple[States, Causes]:
        states, causes = zip(*((level.states, level.causes) for level in self.levels), strict=True)
        return jnp.concatenate(states, dtype=float), jnp.concatenate(causes, dtype=float)

    def _split(self, x: Array, v: Array) -> list[tuple[Array, Array]]:
        """Part states and causes by level, along their last axis."""
        ends = np.cumsum([(len(level.states), len(level.causes)) for level in self.levels], axis=0)
        return list(
            zip(jnp.split(x, ends[:-1, 0], -1), jnp.split(v, ends[:-1, 1], -1), strict=True)
        )

    def _evaluate(self, x: States, v: Causes, changed: Parameters) -> Evaluation:
        """With time counted in samples."""
        values = {
            name: jnp.asarray(value, x.dtype) for name, value in (self.parameters | changed).items()
        }
        parts = [
            level._evaluate(*own, values)
            for level, own in zip(self.levels, self._split(x, v), strict=True)
        ]
        g, f = ([part[index].reshape(-1) for part in parts] for index in (0, 1))
        top = jnp.broadcast_to(
            jnp.asarray(self.cause_log_precision, x.dtype), self.levels[-1].causes.shape
        )
        z = [jnp.broadcast_to(part[2], each.shape) for part, each in zip(parts, g, strict=True)]
        w = [
            jnp.broadcast_to(part[3], each.shape) - 2 * math.log(self.interval)
            for part, each in zip(parts, f, strict=True)
        ]
        return Evaluation(
            jnp.concatenate(g), self.interval * jnp.concatenate(f), jnp.concatenate([*z, top, *w])
        )

    def _driven(
        self,
        x: States,
        top: Float[Array, " top"],
        noise: Float[Array, " noises"],
        changed: Parameters,
    ) -> tuple[Float[Array, " channels"], Causes, States]:
        """The data, the causes and the flow, under standardised noise and the top's prior mean."""
        channels, end = self.channels, self.channels + self._sizes[1]
        outputs = jnp.zeros(end, x.dtype)
        for _ in range(len(self.levels) + 1):  # Each round settles one more level from the top.
            value = self._evaluate(x, outputs[channels:], changed)
            scaled = noise * jnp.exp(-value.log_precisions / 2)
            outputs = jnp.concatenate([value.g, top]) + scaled[:end]
        return outputs[:channels], outputs[channels:], value.f + scaled[end:]

    def _affects(self, name: str, *parts: str) -> bool:
        """Whether some parts of an `Evaluation` can depend on a parameter."""

        def some(value: Array) -> list[Array]:
            found = self._evaluate(*self._start(), {name: value})
            return [getattr(found, part) for part in parts]

        return not _constant(some, self.parameters[name].shape)

    def _is_linear(self) -> bool:
        """Whether f and g are affine, and the precisions are fixed."""

        def predictions(x: States, v: Causes) -> Any:
            return self._evaluate(x, v, {})[:2]

        def constants(x: States, v: Causes) -> Any:
            return jax.jacfwd(predictions, (0, 1))(x, v), self._evaluate(x, v, {}).log_precisions

        shapes = [(size,) for size in self._sizes]
        if not _constant(constants, *shapes):
            return False
        # A step, such as sign(x), has a constant Jacobian too.
        program = jax.make_jaxpr(predictions)(*map(jnp.zeros, shapes)).jaxpr
        return not _has_step(program, [True, True])


def _constant(function: Callable[..., Any], *shapes: tuple[int, ...]) -> bool:
    """`vmap` refuses to leave a result unbatched if it depends on a batched input."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), *(jnp.zeros((2, *x)) for x in shapes))
    except ValueError:
        return False
    return True


def _has_step(program: Any, varying: Sequence[bool]) -> bool:
    """Whether what varies is rounded, compared, or otherwise hidden from derivatives."""
    moving = {id(x) for x, flag in zip(program.invars, varying, strict=True) if flag}
    for equation in program.eqns:
        flags, name = [id(x) in moving for x in equation.invars], equation.primitive.name
        if not any(flags):
            continue
        moving |= set(map(id, equation.outvars))
        if name in _STEPS or any(x.aval.dtype.kind != "f" for x in equation.outvars):
            return True
        for inner in jaxprs_in_params(equation.params):
            if _has_step(inner, flags if name == "jit" else [True] * len(inner.invars)):
                return True
    return False


def _require_channels(name: str, value: Any, size: int) -> None:
    if value.shape not in ((), (1,), (size,)):
        raise checks.InputError(f"{name} has shape {value.shape}, but needs one number or {size}")


def _checked_shapes(levels: Sequence[Level], parameters: Parameters) -> int:
    """Trace each level's functions without running them. Return the number of data channels."""
    sizes = []
    for index, level in enumerate(levels):
        for rule in level._noises:
            if isinstance(rule, str):
                checks.one_of(f"a log-precision of level {index}", rule, *parameters)
        try:
            g, f, z, w = jax.eval_shape(level._evaluate, level.states, level.causes, parameters)
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise checks.InputError(
                f"a function of level {index} fails on {len(level.states)} states, "
                f"{len(level.causes)} causes and parameters {list(parameters)}: {error!r:.300}"
            ) from error
        wanted = {
            "g": (g, len(levels[index - 1].causes) if index else max(g.size, 1)),
            "f": (f, len(level.states)),
        }
        for name, (found, size) in wanted.items():
            if found.ndim > 1 or found.size != size:
                raise checks.InputError(
                    f"{name} of level {index} returns shape {found.shape}, but needs ({size},)"
                )
        _require_channels(f"log_precision of level {index}", z, g.size)
        _require_channels(f"flow_log_precision of level {index}", w, f.size)
        sizes.append(int(g.size))
    return sizes[0]
