"""SafeOpt in a box: fresh candidates at every step.

A quarter are Sobol points under a random shift, which cover the box. The rest are normal moves of
1% to 30% of its width from the baseline's action and from the *anchors*, the best unflagged ones.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cpcjax._inputs.candidates import Box

ANCHORS = 4


class BoxSampler(eqx.Module):
    box: Box
    anchors: Float[Array, "anchors d"]  # the best unflagged actions
    values: Float[Array, " anchors"]  # their objectives; −∞ where there is none yet


def make_sampler(box: Box) -> BoxSampler:
    anchors = jnp.zeros((ANCHORS, len(box.lower)), box.lower.dtype)
    return BoxSampler(box, anchors, jnp.full(ANCHORS, -jnp.inf, anchors.dtype))


def _sobol(count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # a second to import, so only for those who use a box

    return qmc.Sobol(dimensions, scramble=False).random_base2(count.bit_length())[:count]


def sample(sampler: BoxSampler, key: Array, baseline: Array) -> Array:
    """One step's candidates. The anchors themselves are among them."""
    box, dtype = sampler.box, baseline.dtype
    width, spread = box.upper - box.lower, box.points // 4
    local = box.points - spread
    shift_key, move_key = jax.random.split(key)
    shift = jax.random.uniform(shift_key, width.shape, dtype)
    far = box.lower + width * ((jnp.asarray(_sobol(spread, len(width)), dtype) + shift) % 1)
    anchors = jnp.where(sampler.values[:, None] > -jnp.inf, sampler.anchors, baseline)
    centres = jnp.vstack([anchors, baseline])[np.arange(local) % (ANCHORS + 1)]
    radii = np.where(np.arange(local) < ANCHORS, 0, np.geomspace(0.01, 0.3, local))
    moves = jax.random.normal(move_key, centres.shape, dtype) * jnp.asarray(radii[:, None], dtype)
    return jnp.clip(jnp.vstack([centres + moves * width, far]), box.lower, box.upper)


def remember(sampler: BoxSampler, action: Array, objective: Array, safe: Array) -> BoxSampler:
    """Let a new safe action replace the worst anchor, if it is better."""
    known = jnp.any(jnp.all(sampler.anchors == action, axis=1) & (sampler.values > -jnp.inf))
    slot = jnp.arange(ANCHORS) == jnp.argmin(sampler.values)
    slot &= safe & ~known & jnp.isfinite(objective) & (objective > sampler.values)
    anchors = jnp.where(slot[:, None], action, sampler.anchors)
    return replace(sampler, anchors=anchors, values=jnp.where(slot, objective, sampler.values))
