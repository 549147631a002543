"""Have the contexts changed at some step? For a user who has asked with a `Changepoint`.

Either the step is known, or a conformal test martingale looks for it. Each column of a new context
gets a conformal p-value among the contexts before it. While the contexts are exchangeable these are
independent and uniform over time. The detector bets on both directions of every column.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.monitors.monitor import Arrival, Monitor, Renewal, p_value, power_payoff, settle
from cpcjax._inputs.randomness import Stream
from cpcjax._inputs.rows import read_contexts
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import Inputs
from cpcjax._math.arrays import Scalar, put, sample_rows

REFERENCE = 512  # rows from before the run, at most, so that a step's cost does not grow with them
POWERS = (0.15, 0.4, 0.7)  # κ of the bets, for a large, a middling and a small change


class KnownChangepoint(Monitor):
    """An alarm that comes on at a given step, and that one renewal turns off for good."""

    at: Scalar
    is_answered: Bool[Array, ""]

    def renewed(self, renewal: Renewal) -> Self:
        return replace(self, is_answered=self.is_answered | self.is_alarmed(renewal.step))

    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        return (step >= self.at) & ~self.is_answered


class ChangepointDetector(Monitor):
    contexts: Float[Array, "rows c"]  # a reference sample, then one row a step; NaN where unused
    count: Int[Array, ""]  # where the next row goes
    wealth: Float[Array, "powers 2 c"]
    has_changed: Bool[Array, ""]
    false_alarm: Scalar
    key: Array
    steps: int = eqx.field(static=True)

    @classmethod
    def create(
        cls, reference: Array, use: Array, steps: int, false_alarm: Scalar, key: Array
    ) -> Self:
        """A detector that compares the next `steps` contexts with the used rows of `reference`."""
        reference = jnp.where(use[:, None], reference, jnp.nan)
        if len(reference) > REFERENCE:
            reference = _fair_sample(reference, use, Stream.OVERLAP.of(key))
        room = (0, REFERENCE + steps + 1 - len(reference)), (0, 0)
        return cls(
            contexts=jnp.pad(reference, room, constant_values=jnp.nan),
            count=jnp.int32(REFERENCE),
            wealth=jnp.zeros((len(POWERS), 2, reference.shape[1]), reference.dtype),
            has_changed=jnp.array(False),
            false_alarm=false_alarm,
            key=Stream.DETECTOR.of(key),
            steps=steps,
        )

    def see_arrival(self, arrival: Arrival) -> Self:
        """Bet on one more context. All the wealth joins a step at a time, as a change may come at
        any of them."""
        context, key = arrival.context, jax.random.fold_in(self.key, arrival.step)
        contexts = put(self.contexts, self.count, context)
        below, tied = jnp.sum(contexts < context, axis=0), jnp.sum(contexts == context, axis=0)
        uniform = jax.random.uniform(key, context.shape, context.dtype, 1e-6, 1 - 1e-6)
        p = p_value(below, tied, jnp.sum(~jnp.isnan(contexts), axis=0), uniform)
        powers = jnp.array(POWERS, context.dtype)[:, None, None]
        payoffs = power_payoff(jnp.stack([p, 1 - p]), powers)
        payoffs = jnp.where(jnp.isfinite(context), payoffs, 1)
        wealth = settle(self.wealth, 1 / arrival.steps, payoffs)
        has_changed = self.has_changed | (jnp.mean(wealth) * self.false_alarm >= 1)
        return replace(
            self, contexts=contexts, count=self.count + 1, wealth=wealth, has_changed=has_changed
        )

    def renewed(self, renewal: Renewal) -> Self:
        return self.create(
            renewal.contexts, renewal.used, self.steps, self.false_alarm, renewal.key
        )

    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        return self.has_changed


def create(inputs: Inputs, settings: Settings, key: Array) -> Monitor | None:
    """The monitor that the settings ask for, if any.

    A detector's reference must be the trial's population. With no sample of that, it starts empty.
    """
    rows, weights, expected = inputs.rows, inputs.weights, settings.changepoint
    if expected is None:
        return None
    if expected.at is not None:
        return KnownChangepoint(expected.at, jnp.array(False))
    reference, use = rows.context, rows.used & (weights.context_ratio is None)
    if weights.trial_contexts is not None:
        reference = read_contexts(weights.trial_contexts, rows.context[0])
        use = jnp.ones(len(reference), bool)
    return ChangepointDetector.create(reference, use, settings.steps, expected.false_alarm, key)


def _fair_sample(rows: Array, use: Array, key: Array) -> Array:
    """The leading rows, or a random sample if a Kolmogorov–Smirnov test tells them from the rest.

    The leading rows of a sorted table are no sample of it. The test's level is 10⁻⁴ in all.
    """

    def draw(among: Array) -> Array:
        index, weights = sample_rows(key, among.astype(rows.dtype), REFERENCE)
        return jnp.where(weights[:, None] > 0, rows[index], jnp.nan)

    leading, rest = rows[:REFERENCE], draw(use & (jnp.arange(len(rows)) >= REFERENCE))
    counts = [jnp.maximum(jnp.sum(~jnp.isnan(x[:, 0])), 1) for x in (leading, rest)]
    marks = jnp.vstack([leading[::8], rest[::8]])[:, None]
    below = [jnp.sum(x <= marks, axis=1) / n for x, n in zip((leading, rest), counts, strict=True)]
    surprise = 2 * jnp.max((below[0] - below[1]) ** 2) / (1 / counts[0] + 1 / counts[1])
    is_fair = (surprise < np.log(2e4 * rows.shape[1])) & use[:REFERENCE].any()
    return jnp.where(is_fair, leading, draw(use))
