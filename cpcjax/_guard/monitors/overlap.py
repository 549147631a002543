"""Is one step like the calibration rows? The bound says nothing where they have nothing.

A point is a baseline's action followed by the context. It is judged in two ways, with no model:

- each column alone, by its *gap*: the distance to the nearest value, over the column's range;
- all columns together, by the *distance* to the nearest row, after whitening, so that a broken
  relation between two columns stands out among many others.

Each row is scored against the others in the same way. A point is far if its conformal p-value
among those scores is at most `LEVEL`, and by a clear margin. Falling back never harms the
guarantee, so this test may look at anything.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import dot, moments, put_if, ulp
from cpcjax._math.linalg import whitener_of

LEVEL = 0.005
MARGIN = 1.5  # how many times the score at that level
LEAST_GAP = 0.02  # of a column's range: nothing nearer is far, however dense the rows are
LEAST_DISTANCE = 0.25  # the same, in whitened deviations
JUMP = (0.25, 0.25, 0.0, 1.0)  # the least of each of the four limits, under drift
CLIP = 5.0  # deviations, so that a few wild values do not set the scale for all
RIDGE = 1e-3  # no direction counts as narrower than the root of this, in deviations


class Novelty(NamedTuple):
    gaps: Float[Array, "*rows columns"]  # ∞ for a new value in a constant column
    distance: Float[Array, "*rows"]


class Support(eqx.Module):
    """A sample of the rows that count for one baseline, and how far from them is far."""

    points: Float[Array, "rows columns"]
    used: Bool[Array, " rows"]
    low: Float[Array, " columns"]
    high: Float[Array, " columns"]
    rounding: Float[Array, " columns"]  # values this close are the same
    mean: Float[Array, " columns"]
    deviation: Float[Array, " columns"]
    whitener: Float[Array, "columns columns"]
    whitened: Float[Array, "rows columns"]
    limits: Float[Array, " 4"]  # for each of `_scores`
    action_size: int = eqx.field(static=True)
    marks_unseen: bool = eqx.field(static=True)  # whether the last column marks a new level

    def standardise(self, points: Array) -> Array:
        """A constant column is 0 throughout: its gap alone judges it."""
        standard = jnp.clip((points - self.mean) / self.deviation, -CLIP, CLIP)
        return jnp.where(self.high - self.low > self.rounding, standard, 0)

    def whiten(self, points: Array) -> Array:
        return dot(self.standardise(points), self.whitener)


def make_support(
    points: Array, weights: Array, action_size: int, marks_unseen: bool
) -> tuple[Support, Novelty]:
    """The support of these weighted rows, and each row's novelty among the others."""
    used, (rows, columns) = weights > 0, points.shape
    points = jnp.where(used[:, None], points, points[jnp.argmax(used)])
    low, high = points.min(axis=0), points.max(axis=0)
    size = jnp.maximum(jnp.abs(low), jnp.abs(high))
    # A constant may have passed through float32 on one side only.
    rounding = size * jnp.maximum(4 * ulp(points), jnp.where(low == high, 2e-7, 0))
    rounding = jnp.maximum(rounding, jnp.minimum(2e-7 * size, 1e-6 * (high - low)))
    mean, deviation = moments(points, used.astype(points.dtype))
    identity = jnp.eye(columns, dtype=points.dtype)
    limits = jnp.zeros(4, points.dtype)
    support = Support(
        points,
        used,
        low,
        high,
        rounding,
        mean,
        deviation,
        identity,
        points,
        limits,
        action_size,
        marks_unseen,
    )
    standard, count = support.standardise(points) * used[:, None], jnp.maximum(used.sum(), 1)
    whitener = whitener_of(dot(standard.T, standard) / count + RIDGE * identity)
    support = replace(support, whitener=whitener, whitened=dot(standard, whitener))

    others = used & ~jnp.eye(rows, dtype=bool)
    own = Novelty(_own_gaps(support, others), _own_distances(support.whitened, others, count))
    least = jnp.array([LEAST_GAP, LEAST_GAP, 0, LEAST_DISTANCE], points.dtype)
    at_level = jax.vmap(upper_quantile, (1, None, None))(_scores(support, own), weights, LEVEL)
    return replace(support, limits=jnp.maximum(MARGIN * at_level, least)), own


def _relative(gaps: Array, span: Array, rounding: Array) -> Array:
    return jnp.where(gaps <= rounding, 0, jnp.where(span <= rounding, jnp.inf, gaps / span))


def _own_gaps(support: Support, others: Array) -> Float[Array, "rows columns"]:
    """Without a row that is an extreme, its column's range is shorter by its gap."""

    def nearest(column: Array) -> Array:
        return jnp.abs(column[:, None] - column).min(axis=1, where=others, initial=jnp.inf)

    gaps = jax.lax.map(nearest, support.points.T).T
    is_extreme = (support.points == support.low) | (support.points == support.high)
    span = support.high - support.low - jnp.where(is_extreme, gaps, 0)
    return _relative(gaps, span, support.rounding)


def _own_distances(whitened: Array, others: Array, count: Array) -> Float[Array, " rows"]:
    """A row has helped to shape the whitening, which flatters it. Sherman–Morrison takes it out:
    |u − v|² gains (u·(u − v))² / (n − |u|²)."""
    products = dot(whitened, whitened.T)
    own = jnp.diagonal(products)[:, None]
    squares = own + own.T - 2 * products + (own - products) ** 2 / jnp.maximum(count - own, 1e-3)
    return jnp.sqrt(jnp.maximum(squares.min(axis=1, where=others, initial=jnp.inf), 0))


def upper_quantile(scores: Array, weights: Array, level: float) -> Float[Array, ""]:
    """The highest score that has over a share `level` of the weight at or above it."""
    above = jnp.sum(jnp.where(scores >= scores[:, None], weights, 0), axis=1)
    return scores.max(where=(weights > 0) & (above > level * weights.sum()), initial=-jnp.inf)


def novelty(support: Support, point: Array) -> Novelty:
    """How unlike the rows one point is."""
    used = support.used
    gaps = jnp.abs(support.points - point).min(axis=0, where=used[:, None], initial=jnp.inf)
    squares = jnp.sum((support.whitened - support.whiten(point)) ** 2, axis=1)
    return Novelty(
        _relative(gaps, support.high - support.low, support.rounding),
        jnp.sqrt(squares.min(where=used, initial=jnp.inf)),
    )


def _scores(support: Support, found: Novelty) -> Float[Array, "*rows 4"]:
    """Four scores with a limit each, so that what is common in one kind hides nothing in another:
    the action's gap, the context's, a new value in a constant column, and the distance."""
    action, context = jnp.split(found.gaps, [support.action_size], axis=-1)
    is_new = jnp.isinf(context)
    gap = jnp.where(is_new, 0, context).max(axis=-1, initial=0)
    return jnp.stack([action.max(axis=-1), gap, is_new.any(axis=-1), found.distance], axis=-1)


def is_far(support: Support, found: Novelty) -> Bool[Array, "*rows"]:
    """Written so that a NaN is far. So is a new level, however common rare levels are."""
    is_unseen = support.marks_unseen & (found.gaps[..., -1] > 0)
    return is_unseen | ~jnp.all(_scores(support, found) <= support.limits, axis=-1)


def loosen(support: Support) -> Support:
    """For a drift, whose newest rows are always sparse at its leading edge: only a jump is far."""
    return replace(
        support, limits=jnp.maximum(support.limits, np.array(JUMP, support.limits.dtype))
    )


def admit(support: Support, slot: Array, point: Array, use: Array) -> Support:
    """Put a new calibration row in the sample, so that it follows a drift. The limits stay."""
    old = support.points, support.used, support.whitened
    points, used, whitened = put_if(use, old, slot, (point, jnp.array(True), support.whiten(point)))
    return replace(support, points=points, used=used, whitened=whitened)
