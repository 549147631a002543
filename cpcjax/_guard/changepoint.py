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
from jaxtyping import Array, Float, Int

from cpcjax._inputs.arrange import Inputs
from cpcjax._inputs.layout import read_contexts
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import Scalar, put, resize

REFERENCE = 512
POWERS = (0.15, 0.4, 0.7)


class Detector(eqx.Module):
    contexts: Float[Array, "rows c"]  # a reference sample, then one row a step; NaN where unused
    count: Int[Array, ""]
    wealth: Float[Array, "powers 2 c"]


def init(inputs: Inputs, settings: Settings) -> Detector | None:
    """The detector, unless no change is expected or its time is known.

    Its reference must be the trial's population. With no sample of that, it starts empty.
    """
    rows, weights = inputs.rows, inputs.weights
    if settings.changepoint is None or settings.changepoint.at is not None:
        return None
    if weights.trial_contexts is None:
        use = rows.used & (weights.context_ratio is None)
        return make_detector(rows.context, use, settings.steps)
    seen = read_contexts(weights.trial_contexts, rows.context[0])
    return make_detector(seen, jnp.ones(len(seen), bool), settings.steps)


def make_detector(reference: Array, use: Array, steps: int) -> Detector:
    """A detector that compares the next `steps` contexts with the used rows of `reference`."""
    rows = REFERENCE + steps + 1
    used = resize(use[:REFERENCE], rows)[:, None]
    wealth = jnp.zeros((len(POWERS), 2, reference.shape[1]), reference.dtype)
    return Detector(jnp.where(used, resize(reference, rows), jnp.nan), jnp.int32(REFERENCE), wealth)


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
