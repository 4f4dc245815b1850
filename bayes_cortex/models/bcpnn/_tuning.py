"""A Bayesian column's settings, fitted by gradient through its learning and its inference."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import named_leaves, replace, require_support
from bayes_cortex.core._types import Numbers, Scalar
from bayes_cortex.engine._descent import descend
from bayes_cortex.models.bcpnn._bayesian import BayesianColumn, learn
from bayes_cortex.models.column._touches import Touches
from bayes_cortex.models.column._tuning import belief_in_truth, labelled

_PATHS = {name: name for name in ("forgetting", "threshold", "support")}
_PATHS |= {"rate": "_rule.rate", "noise": "_rule.noise"}
# A setting of exactly 0 or 1 starts this far inside, where its logit is finite.
_EDGE = 0.01


def fit_settings(
    column: BayesianColumn,
    touches: Touches,
    objects: Numbers,
    *,
    free: Sequence[str] | None = None,
    temperature: float = 0.5,
    steps: int = 30,
    step_size: float = 0.4,
) -> BayesianColumn:
    """Return the column, learned afresh, with the settings that give the true objects most belief.

    Adam climbs the mean belief in the true object, over the logits of the settings. Derivatives
    pass through all of learning, in forward mode, so memory does not grow with its length.

    Args:
        column: Its settings are the start.
        touches: [episodes, steps, ...].
        objects: [episodes, steps] or [episodes]: the index of the object being touched.
        free: Any of "rate", "noise", "forgetting", "threshold" and "support". The default is all
            that bear on the column's belief.
        temperature: Of the thresholds while fitting.
        steps: Gradient steps.
        step_size: The first, in logits. It decays to zero.
    """
    leaves = named_leaves(column)
    known = [name for name, path in _PATHS.items() if path in leaves]
    known = [x for x in known if column.form == "published" or x not in ("threshold", "support")]
    for name in known if free is None else free:
        checks.one_of("a free setting of this column", name, *known)
    for name, value in {"temperature": temperature, "step_size": step_size}.items():
        require_support(name, checks.floats(name, value, 0), "positive")
    touches, truth = labelled(column, touches, objects)
    paths = tuple(_PATHS[name] for name in (known if free is None else free))
    start = jnp.stack([leaves[path] for path in paths])
    logits = jax.scipy.special.logit(jnp.where(start % 1 == 0, abs(start - _EDGE), start))

    relaxed = replace(column, {"temperature": jnp.asarray(temperature, float)})
    logits = descend(
        lambda logits, _: _gradient(logits, paths, relaxed, touches, truth),
        logits,
        range(checks.count("steps", steps)),
        label="Fitting settings",
        step_size=step_size,
    )
    return _relearned(column, paths, logits)


def _relearned(column: BayesianColumn, paths: tuple[str, ...], logits: Array) -> BayesianColumn:
    column = replace(column, dict(zip(paths, jax.nn.sigmoid(logits), strict=True)))
    relearned: BayesianColumn = eqx.tree_at(lambda x: x._synapses, column, learn(column))
    return relearned


@eqx.filter_jit
def _gradient(
    logits: Float[Array, " free"],
    paths: tuple[str, ...],
    column: BayesianColumn,
    touches: Touches,
    truth: Int[Array, "episodes steps"],
) -> Float[Array, " free"]:
    def loss(logits: Array) -> Scalar:
        return -belief_in_truth(_relearned(column, paths, logits), touches, truth)

    directions = jnp.eye(len(logits), dtype=logits.dtype)
    return jax.lax.map(lambda direction: jax.jvp(loss, (logits,), (direction,))[1], directions)  # type: ignore[no-any-return]
