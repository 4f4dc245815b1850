"""A user's own model and response."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import bayes_cortex as bc


class Delta(bc.Updater):
    rate: float = bc.parameter("unit_interval", free=True)

    def init(self, key):
        return jnp.full(2, 0.5)

    def step(self, probs, symbol):
        after = probs + self.rate * (jax.nn.one_hot(symbol, 2) - probs)
        return after, bc.Output(bc.Categorical(after, values=[0, 1]), -jnp.log(probs[symbol]))


class StudentReport(bc.Response):
    sigma: float = bc.parameter("positive", default=0.1)
    df: float = bc.parameter("positive", default=5)

    def distribution(self, reading, trial, previous):
        return dist.StudentT(self.df, reading, self.sigma)


model, response = Delta(0.2), StudentReport()
