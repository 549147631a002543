"""A changepoint detector on the contexts: a conformal test martingale.

Each coordinate of a new context gets a smoothed conformal p-value among the contexts before it.
While contexts are exchangeable these are independent and uniform over time, so a bet κ·p^(κ−1) is
fair. The detector averages such bets over coordinates, both directions, three values of κ and
every possible starting step. By Ville's inequality, the chance that this wealth ever reaches 1/δ
without a change is at most δ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cpcjax._inputs.arrange import Inputs
from cpcjax._inputs.layout import read_contexts
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import Scalar, put, sample_rows
from cpcjax._streams import Stream

REFERENCE = 512
POWERS = (0.15, 0.4, 0.7)


class Detector(eqx.Module):
    contexts: Float[Array, "rows c"]  # a reference sample, then one row a step; NaN where unused
    count: Int[Array, ""]
    wealth: Float[Array, "powers 2 c"]


def init(inputs: Inputs, settings: Settings, key: Array) -> Detector | None:
    """The detector, unless no change is expected or its time is known.

    Its reference must be the trial's population. With no sample of that, it starts empty.
    """
    rows, weights = inputs.rows, inputs.weights
    if settings.changepoint is None or settings.changepoint.at is not None:
        return None
    if weights.trial_contexts is None:
        use = rows.used & (weights.context_ratio is None)
        return make_detector(rows.context, use, settings.steps, key)
    seen = read_contexts(weights.trial_contexts, rows.context[0])
    return make_detector(seen, jnp.ones(len(seen), bool), settings.steps, key)


def make_detector(reference: Array, use: Array, steps: int, key: Array) -> Detector:
    """A detector that compares the next `steps` contexts with the used rows of `reference`."""
    reference = jnp.where(use[:, None], reference, jnp.nan)
    if len(reference) > REFERENCE:
        reference = _fair_sample(reference, use, Stream.OVERLAP.of(key))
    room = (0, REFERENCE + steps + 1 - len(reference)), (0, 0)
    wealth = jnp.zeros((len(POWERS), 2, reference.shape[1]), reference.dtype)
    return Detector(jnp.pad(reference, room, constant_values=jnp.nan), jnp.int32(REFERENCE), wealth)


def _fair_sample(rows: Array, use: Array, key: Array) -> Array:
    """The leading rows, unless a Kolmogorov–Smirnov test tells them from the rest: a sorted table's
    are no sample of it, and a random one is drawn."""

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


def watch(detector: Detector, context: Array, key: Array, steps: int) -> Detector:
    """Bet on one more context."""
    contexts = put(detector.contexts, detector.count, context)
    below, tied = jnp.sum(contexts < context, axis=0), jnp.sum(contexts == context, axis=0)
    smoothing = jax.random.uniform(key, context.shape, context.dtype, 1e-6, 1 - 1e-6)
    p = (below + smoothing * tied) / jnp.sum(~jnp.isnan(contexts), axis=0)
    powers = jnp.array(POWERS, context.dtype)[:, None, None]
    bets = powers * jnp.maximum(jnp.stack([p, 1 - p]), 1e-9) ** (powers - 1)
    wealth = (detector.wealth + 1 / steps) * jnp.where(jnp.isfinite(context), bets, 1)
    return Detector(contexts, detector.count + 1, wealth)


def alarm(detector: Detector, false_alarm: Scalar) -> Array:
    """Whether the evidence for a change has reached 1/δ."""
    return jnp.mean(detector.wealth) * false_alarm >= 1
