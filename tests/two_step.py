"""A user's own task, agent and response: the two-step task of Daw et al. (2011)."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import bayes_cortex as bc


class TwoStep(bc.Task):
    columns = bc.Columns(
        observations=("state", "outcome"),
        responses=("first", "second"),
        labels=dict.fromkeys(("first", "state", "second"), (1, 2)),
        schedule=("p1", "p2", "p3", "p4"),
        chooses=True,
    )

    def outcome(self, key, trial):
        move, pay = jax.random.uniform(key, (2,))
        state = jnp.where(move < 0.7, trial["first"], 1 - trial["first"])
        chances = jnp.array([trial[name] for name in self.columns.schedule])
        return {"state": state, "outcome": pay < chances[2 * state + trial["second"]]}

    def default_response(self, table):
        return TwoChoices()


class Hybrid(bc.Updater):
    rate: float = bc.parameter("unit_interval", free=True, default=0.5)
    weight: float = bc.parameter("unit_interval", free=True, default=0.5)

    def init(self, key):
        return jnp.zeros((3, 2))  # The first stage's values, then each state's.

    def step(self, values, trial):
        chosen = jnp.array([0, 1 + trial["state"]]), jnp.array([trial["first"], trial["second"]])
        values = values.at[chosen].add(self.rate * (trial["outcome"] - values[chosen]))
        return values, bc.Output(self.peek(values), surprise=jnp.zeros(()))

    def peek(self, values):
        planned = jnp.array([[0.7, 0.3], [0.3, 0.7]]) @ values[1:].max(axis=1)
        mixed = values.at[0].add(self.weight * (planned - values[0]))
        return bc.Gaussian(mixed.ravel(), jnp.eye(6))


class TwoChoices(bc.Response):
    beta: float = bc.parameter("positive", default=3.0)

    def distribution(self, values, trial, previous):
        logits = self.beta * values.reshape(3, 2)
        first, second = logits[0], logits[1 + trial["state"]]
        return {"first": dist.Categorical(logits=first), "second": dist.Categorical(logits=second)}
