"""A choice among options."""

import dataclasses
import math
import warnings
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bayes_cortex.agent._response import PROBABILITY, Read, Response, mean_of, picked
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Numbers, Scalar
from bayes_cortex.data._table import Rows, Table
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.responses._distributions import Bernoulli, Lapsing

_FEW_CHANGES = 30
Over = Literal["mean", "states", "arms"] | None


class SoftmaxChoice(Response):
    """A choice with probabilities softmax(beta * belief).

    Args:
        beta: The inverse temperature.
        lapse: If given, the chance of choosing at random instead.
        stickiness: If given, it is added to the logit of the previous trial's choice. Predictions
            of the mean response leave it out.
        read: As in `GaussianReport`. An array stands for a belief's mean or its probabilities.
        over: With "mean", the options are 0 and 1 and the belief in them is (1 - m, m) for the
            belief's mean m, so P(1) = sigmoid(beta (2m - 1)). With "states", the options are the
            states. With "arms", the belief is each arm's mean outcome. The default is "arms" on a
            bandit, "states" for symbols, and else "mean" if the belief has one.
        bias: If given, it is added to the logit of each option but the first: one number for two
            options, and else one for each of the others.
        bonus: If given, this many standard deviations are added to each arm's mean.
    """

    beta: Scalar = parameter("nonnegative", free=True, prior=(math.log(3), 1.5, -1))
    lapse: Scalar | None = parameter("unit_interval", free=True)
    stickiness: Scalar | None = parameter("real", free=True, prior=(0.0, 2.0))
    bias: Float[Array, "*others"] | None = parameter("real", free=True, prior=(0.0, 2.0))
    bonus: Scalar | None = parameter("real", free=True, prior=(0.0, 2.0))
    over: Over = eqx.field(static=True, default=None)
    read: Read = eqx.field(static=True, default="belief")

    def __init__(
        self,
        beta: Numbers = 3.0,
        lapse: Numbers = None,
        *,
        stickiness: Numbers = None,
        over: Over = None,
        read: Read = "belief",
        bias: Numbers = None,
        bonus: Numbers = None,
    ) -> None:
        checks.one_of("over", over, "mean", "states", "arms", None)
        self.beta, self.over, self.read = checks.floats("beta", beta, 0), over, read
        self.bias = None if bias is None else checks.floats("bias", bias, 0, 1)
        for name, value in {"lapse": lapse, "stickiness": stickiness, "bonus": bonus}.items():
            setattr(self, name, None if value is None else checks.floats(name, value, 0))

    def reading(self, output: Output) -> Float[Array, "..."]:
        """One number, or one for each option; with a bonus, [options, 2]."""
        found = picked(self.read, output)
        if self.bonus is not None:
            if not isinstance(found, Gaussian):
                raise checks.InputError("a bonus needs a Gaussian belief over the arms")
            variance = jnp.diagonal(found.cov)
            sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
            return jnp.stack([found.mean, sd], axis=1)
        if isinstance(found, jax.Array) and found.ndim == 1:
            return found
        if self.over == "arms" and isinstance(found, Gaussian):
            return found.mean
        if self.over == "mean" or (self.over is None and found.mean is not None):
            return mean_of(found)
        if not isinstance(found, Categorical) or found.probs.ndim != 1:
            raise checks.InputError("a choice over states needs one Categorical belief")
        return found.probs

    def distribution(
        self, reading: Float[Array, "..."], trial: Trial, previous: Trial
    ) -> dist.Distribution:
        if self.bonus is not None:
            reading = reading[:, 0] + self.bonus * reading[:, 1]
        values = list(reading) if reading.ndim else [1 - reading, reading]
        habits = self._habits(len(values), previous)
        if len(values) == 2:  # One logit is several times faster than a softmax of two.
            found = Bernoulli(self.beta * (values[1] - values[0]) + habits[1], validate_args=False)
        else:
            # The best option's logit is exactly 0, or a large one's rounding would outweigh all.
            logits = self.beta * (reading - jax.lax.stop_gradient(reading.max()))
            found = dist.CategoricalLogits(logits + habits, validate_args=False)
        return found if self.lapse is None else Lapsing(found, self.lapse)

    def _habits(self, options: int, previous: Trial) -> Float[Array, " options"]:
        """What the bias and the stickiness add to each logit, less what they add to the first."""
        habits = jnp.zeros(options, self.beta.dtype)
        if self.bias is not None:
            habits += jnp.pad(self.bias.ravel(), (1, 0))
        if self.stickiness is not None:
            repeats = jax.nn.one_hot(previous["response"].astype(jnp.int32), options)
            habits += jnp.where(previous.has("response"), self.stickiness, 0) * repeats
        return habits - habits[0]

    def for_table(self, table: Table) -> Self:
        task, over = table.columns, self.over
        if over is None and task.done in task.labels:
            over = "arms" if task.chooses else "states"
        if task.holds == "numbers" and over is None and self.read == "belief":
            raise checks.InputError("this task has no options to choose among; fit a report")
        if self.bonus is not None and over != "arms":
            raise checks.InputError("a bonus for uncertainty needs the arms of a bandit")
        return dataclasses.replace(self, over=over)

    def recorded(self, table: Table, column: str) -> Rows:
        choices = table.values(column)
        if table.columns.holds == "symbols":
            _warn_of_copies(table, choices)
        return choices

    def check(self, responses: Rows, shape: tuple[int, ...]) -> None:
        options = shape[0] if shape else 2
        checks.indices("response", np.nan_to_num(responses), options, "choices")
        if self.bias is not None and self.bias.size != options - 1:
            raise checks.InputError(
                f"bias needs {options - 1} numbers, for the options but the first"
            )

    def unit(self, of_observations: float | None) -> float | None:
        return of_observations if self.read == "belief" else None

    def measure(self, responses: Rows) -> str:
        return PROBABILITY

    @property
    def is_probability(self) -> bool:
        return self.over != "states"


def _warn_of_copies(table: Table, guesses: Rows) -> None:
    seen = table.values(table.columns.seen)
    changed = (abs(seen - table.before(seen)) > 0) & ~np.isnan(guesses)
    if changed.sum() >= _FEW_CHANGES and (share := (guesses == seen)[changed].mean()) > 0.9:
        warnings.warn(
            f"{table.source}: {share:.0%} of responses name their own row's symbol when it is "
            "new, but each is taken as a guess of the next one. For keys pressed to a symbol, pass "
            "`response='rt'`; for guesses made before it, move them up a row",
            ReadWarning,
            stacklevel=2,
        )


def for_task(
    spec: TaskSpec,
    table: Table | None,
    autocorrelated: bool | None = None,
    lapse: bool = False,
    bias: bool = False,
    bonus: bool = False,
) -> SoftmaxChoice:
    return SoftmaxChoice(
        3.0 / (spec.scale.noise if spec.has_arms else 1),
        0.05 if lapse else None,
        stickiness=0.0 if autocorrelated else None,
        bias=np.zeros(spec.size - 1).squeeze() if bias else None,
        bonus=0.0 if bonus else None,
    )
