"""A closed loop: a policy chooses each movement, and the world answers with a touch."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._types import Flag, Index, Key, Seed, Tree, Vector
from bayes_cortex.core._weights import matmul
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._run import checked_model
from bayes_cortex.engine._trace import Trace
from bayes_cortex.models.column._paths import spans
from bayes_cortex.models.column._touches import NOTHING, Touches
from bayes_cortex.models.column._twin import Twin
from bayes_cortex.models.updating._filter import WorldFilter
from bayes_cortex.models.updating._surprise_reset import SurpriseReset

Policy = Literal["random", "information"]
Event = Literal["swap", "glimpse"]
# Gains in nats that differ by less than this are equal, and chance decides.
_TIE = 1e-5


class Exploration(NamedTuple):
    """The result of `explore`, each part of shape [episodes, steps, ...].

    Attributes:
        trace: The model's outputs.
        touches: What it sensed. Running a model on these replays the episodes.
        objects: The object that gave each touch.
        points: The point that gave it.
    """

    trace: Trace
    touches: Touches
    objects: Int[Array, "episodes steps"]
    points: Int[Array, "episodes steps"]


class _Loop(NamedTuple):
    model: Tree
    planner: Tree
    point: Index
    visits: Int[Array, " widest"]
    hold: Flag


def explore(
    model: Updater,
    twin: Twin,
    *,
    policy: Policy = "information",
    episodes: int = 1,
    steps: int = 10,
    surprise_at: int | None = None,
    surprise: Event = "swap",
    seed: Seed = 0,
) -> Exploration:
    """Let a model feel random objects, choosing each movement as it goes. It is compiled whole.

    The first sensor stays on the object, and goes to one of its least visited points. When the
    model asks to hold still, it does not move (Kawakami 2025, Algorithm 5.1, step 9).

    Args:
        model: A `Column`, or an updater over `twin.world`.
        twin: The objects, the sensors and their noise.
        policy: "random", or "information" for the movement whose sensation is expected to tell
            the twin most about its state. For several sensors it sums what each would tell alone.
        episodes: Each begins at a random point.
        steps: The touches in an episode.
        surprise_at: The step, counted from 0, at which a point of another object is sensed.
        surprise: The paper's two kinds. In a "swap" that object has replaced the first (I). A
            "glimpse" of it passes, unless the model is surprised and so turns to it (II).
        seed: For the objects, the noise and the policy's ties.
    """
    model = checked_model(model)
    if not isinstance(twin, Twin):
        raise checks.InputError(f"twin must be a Twin, but is {twin!r:.60}")
    checks.one_of("policy", policy, "random", "information")
    checks.one_of("surprise", surprise, "swap", "glimpse")
    steps = checks.count("steps", steps)
    if surprise_at is not None and (
        checks.count("surprise_at", surprise_at) >= steps or len(twin.objects) < 2
    ):
        raise checks.InputError(f"surprise_at needs two objects, and a step below {steps}")
    known = getattr(getattr(model, "column", model), "objects", twin.objects)
    if not checks.is_traced((known, twin)) and not eqx.tree_equal(known, twin.objects):
        raise checks.InputError("the model and the twin know different objects")
    sample = Touches(
        np.zeros((1, 1, len(twin._offsets)), int),
        np.zeros((1, 1, twin.objects.dims), int),
        locations=np.zeros((1, 1, twin.objects.dims), int),
    )
    eqx.filter_eval_shape(run_batch, model, _translate(model, twin, sample))

    first, counts = spans(twin.objects)
    places = np.arange(counts.max())
    members = np.where(places < counts[:, None], first[:, None] + places, NOTHING).astype(np.int32)
    keys = jax.random.split(checks.as_key(seed), (checks.count("episodes", episodes), steps + 1))
    events = np.arange(steps) == surprise_at
    state, (outputs, touches, points) = _episodes(
        model, twin, jnp.asarray(members), jnp.asarray(events), keys, policy, surprise
    )
    trace = Trace(outputs, state, -outputs.surprise.sum(axis=-1), None)
    return Exploration(trace, touches, twin.objects.point_objects[points], points)


def _translate(model: Updater, twin: Twin, touches: Touches) -> Tree:
    return twin.evidence(touches) if isinstance(model, WorldFilter) else touches


def information_gain(
    twin: Twin, belief: Vector, actions: Int[Array, " moves"]
) -> Float[Array, " moves"]:
    """How far each movement is expected to shift the belief, in nats, given that it keeps contact.

    Contact rules out the states that fall off their object. What is then felt tells the rest.
    """
    assert twin.world._sources is not None
    points, confusion = twin.objects.points, twin._confusion
    moved = belief[twin.world._sources[actions, :points]]
    contact = moved.sum(axis=-1)
    felt = jax.nn.one_hot(twin._felt[:, :points], len(confusion), dtype=belief.dtype)
    present = matmul(moved / jnp.where(contact > 0, contact, 1)[:, None], felt)
    blur = matmul(present, entr(confusion).sum(axis=-1))
    mutual = (entr(matmul(present, confusion)).sum(axis=-1) - blur).sum(axis=0)
    return mutual - jnp.log(jnp.where(contact > 0, contact, 1))


@eqx.filter_jit
def _episodes(
    model: Updater,
    twin: Twin,
    members: Int[Array, "objects widest"],
    events: Bool[Array, " steps"],
    keys: Key,
    policy: Policy,
    event: Event,
) -> tuple[Tree, tuple[Output, Touches, Array]]:
    owners, places = twin.objects.point_objects, twin.objects.point_locations
    planner = SurpriseReset(twin.world, jnp.inf)

    def next_point(loop: _Loop, key: Key) -> Index:
        points = members[owners[loop.point]]
        visits = jnp.where(points == NOTHING, len(events), loop.visits)
        best = visits == visits.min()
        if policy == "information":
            actions = twin._action(places[points] - places[loop.point][None])
            gain = jnp.where(best, information_gain(twin, loop.planner.belief.probs, actions), -1)
            best = gain > gain.max() - _TIE
        return points[jax.random.categorical(key, jnp.where(best, 0.0, -jnp.inf))]

    def step(loop: _Loop, inputs: tuple[Flag, Key]) -> tuple[_Loop, tuple[Output, Touches, Index]]:
        intrudes, (move, other, feel) = inputs[0], jax.random.split(inputs[1], 3)
        intended = jnp.where(loop.hold, loop.point, next_point(loop, move))
        elsewhere = jax.random.categorical(
            other, jnp.where(owners == owners[intended], -jnp.inf, 0)
        )
        sensed = jnp.where(intrudes, elsewhere.astype(jnp.int32), intended)
        symbols = jax.random.categorical(feel, jnp.log(twin._confusion[twin._felt[:, sensed]]))
        features = jnp.where(symbols == len(twin.objects.features), NOTHING, symbols).astype(
            jnp.int32
        )
        touch = Touches(
            features if len(features) > 1 else features[0],
            places[intended] - places[loop.point],
            locations=places[sensed][None] + twin._offsets,
        )

        state, output = model.step(loop.model, _translate(model, twin, touch))
        plan = loop.planner
        if policy == "information":
            plan = planner.step(plan, twin.evidence(touch))[0]
        hold = getattr(output, "hold_still", jnp.zeros((), bool))
        point = jnp.where(hold | (event == "swap"), sensed, intended)
        visits = jnp.where(owners[point] == owners[intended], loop.visits, 0)
        visits += (members[owners[point]] == point).astype(jnp.int32)
        return _Loop(state, plan, point, visits, hold), (output, touch, sensed)

    def episode(keys: Key) -> tuple[Tree, tuple[Output, Touches, Array]]:
        place, start = jax.random.split(keys[0])
        point = jax.random.randint(place, (), 0, len(owners), jnp.int32)
        visits = jnp.zeros_like(members[0])
        loop = _Loop(model.init(start), planner.init(start), point, visits, jnp.ones((), bool))
        loop, results = jax.lax.scan(step, loop, (events, keys[1:]))
        return loop.model, results

    return jax.vmap(episode)(keys)
