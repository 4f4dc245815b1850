"""The prior and the support of a parameter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms
from numpyro.distributions.transforms import biject_to

from bayes_cortex.core import _parameters
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.engine._jit import jit_arrays
from bayes_cortex.inference._space import EDGE, RawNormal, Space

# The default prior's standard deviation: for a logarithm, and in units for a real number.
LOG_SD, REAL_SD = 1.5, 10.0


def prior_of(name: str, leaf: Leaf, given: Any) -> tuple[Any, Any]:
    """The prior and its support, from a NumPyro distribution, a constraint or None."""
    shape, declared = leaf.value.shape, leaf.prior if given is None else None
    given = leaf.constraint if given is None else given
    try:
        support = support_of(given)
        biject_to(support).inverse_shape(shape)
        sound = not support.is_discrete and support.event_dim <= len(shape)
    except (AttributeError, NotImplementedError, IndexError, ValueError):
        sound = False
    if not sound or isinstance(given, dist.Delta):
        raise InputError(
            f"the prior of {name} must be a continuous NumPyro distribution, a constraint or None, "
            f"that suits its shape {shape}, but is {given!r:.60}"
        )
    own = given.shape() if isinstance(given, dist.Distribution) else ()
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"the prior of {name} has shape {own}, but {name} has shape {shape}")
    _require_inside(name, leaf, support)
    if isinstance(given, dist.Distribution):
        return given, support
    if isinstance(declared, tuple):
        mean, sd = (jnp.asarray(x, float) for x in declared)
        return RawNormal(mean, sd, unitless=True), support
    return _default(support, leaf), support


def bounds_of(support: Any) -> tuple[Any, Any] | None:
    """The ends of a support that is an interval for each entry, finite or not."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return ends if (bounded and not support.is_discrete) or support is constraints.real else None


def support_of(given: Any) -> Any:
    """The true support. NumPyro takes a shifted Beta's, for one, to be the whole line."""
    if isinstance(given, dist.ExpandedDistribution | dist.Independent):
        return support_of(given.base_dist)
    support = given if isinstance(given, constraints.Constraint) else given.support
    ends = bounds_of(support)
    if getattr(type(given), "support", None) is dist.TransformedDistribution.support and ends:
        ends = _transformed_ends(given) or ends
    if ends is None:
        return support
    low, high = (np.asarray(x, float) if np.ndim(x) else float(x) for x in ends)
    if np.all(np.isinf(high)):
        if np.all(np.isinf(low)):
            return constraints.real
        return constraints.greater_than(low) if np.any(low) else constraints.positive
    return constraints.less_than(high) if np.all(np.isinf(low)) else constraints.interval(low, high)


def _transformed_ends(given: Any) -> tuple[Any, Any] | None:
    """The images of the base's ends, if the transforms treat each entry on its own."""
    base, whole = support_of(given.base_dist), transforms.ComposeTransform(given.transforms)
    if (ends := bounds_of(base)) is None or whole.domain.event_dim or whole.codomain.event_dim:
        return None
    inside = [biject_to(base)(jnp.full(given.shape(), x, float)) for x in (-1, 1)]
    low, first, second, high = (
        np.asarray(whole(jnp.asarray(x, float))) for x in (ends[0], *inside, ends[1])
    )
    steps = np.broadcast_arrays(first - low, second - first, high - second)
    if not (np.all(np.greater_equal(steps, 0), 0) | np.all(np.less_equal(steps, 0), 0)).all():
        raise ValueError("the transform is not monotone on the support of its base")
    return np.minimum(low, high), np.maximum(low, high)


def _require_inside(name: str, leaf: Leaf, support: Any) -> None:
    shape = biject_to(support).inverse_shape(leaf.value.shape)
    uneven = np.resize([1.0, -1.0, -0.5], shape)
    for raw in (np.full(shape, -EDGE), np.full(shape, EDGE), uneven)[2 * bool(support.event_dim) :]:
        try:
            _parameters.require_support(name, _both_ways(support, raw, leaf.value)[0], leaf.support)
        except InputError:
            raise InputError(
                f"the prior of {name} allows values outside its range ({leaf.support}); "
                "choose one that does not, or truncate it"
            ) from None


@jit_arrays
def _both_ways(support: Any, raw: Any, value: Any) -> tuple[Any, Any]:
    """One small program, where each operation would otherwise compile on its own."""
    transform = biject_to(support)
    return transform(raw), transform.inv(value)


def _is_bounded(support: Any) -> bool:
    return support is constraints.simplex or isinstance(support, constraints.interval)


def start_in(support: Any, value: Any) -> np.ndarray:
    """The model's own value, or the middle of the range if that is on or past its edge."""
    zeros = np.zeros(biject_to(support).inverse_shape(np.shape(value)))
    raw = np.asarray(_both_ways(support, zeros, value)[1], float)
    return np.where(abs(raw) < (12 if _is_bounded(support) else np.inf), raw, 0)


def _default(support: Any, leaf: Leaf) -> Any:
    """Until a fit has moved it to the data, a number's own value is the only clue to its unit."""
    if support is constraints.simplex:
        return dist.Dirichlet(jnp.ones(leaf.value.shape))
    if _is_bounded(support):
        return dist.Uniform(support.lower_bound, support.upper_bound)
    mean = start_in(support, leaf.value)
    sd = np.full(mean.shape, REAL_SD if support is constraints.real else LOG_SD)
    return RawNormal(jnp.asarray(mean, float), jnp.asarray(sd, float), from_data=True)


def distributions(space: Space) -> dict[str, Any]:
    """Each prior as a NumPyro distribution."""

    def plain(prior: Any, support: Any) -> Any:
        if not isinstance(prior, RawNormal):
            return prior
        if support is constraints.real or support is constraints.positive:
            kind = dist.Normal if support is constraints.real else dist.LogNormal
            return kind(prior.mean, prior.sd)
        return dist.TransformedDistribution(dist.Normal(prior.mean, prior.sd), biject_to(support))

    return dict(zip(space.names, map(plain, space.priors, space.supports), strict=True))
