"""A model for outcomes whose noise is large beside ω: it pools every step into one regression.

One such outcome says little, so a local model of a few dozen rows cannot find its way. Here each
target's difference from its trend is linear in

    (ψ(a) − ψ(b), 1) ⊗ (1, z(c))

for action a, baseline b and context c. ψ holds the action's columns and bumps around a few
landmarks, and z the context's main directions. So an action's effect is shared between like actions
and like contexts, and is 0 at the baseline. Beforehand, it and its variation with the context are
each about as large as the noise. All targets share one posterior covariance, up to a scale of their
own, and a step's cost never grows.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import dot, moments
from cpcjax._records import Observation
from cpcjax._search.domain import Domain
from cpcjax._search.trend import Trend, deviations, targets

MOST_LANDMARKS = 12
MOST_FEATURES = 640
LENGTH = 0.3  # of a bump, as a share of the diagonal
TREND_ERROR = 0.15  # in deviations of the noise
WILD = 6.0  # deviations


class Features(NamedTuple):
    domain: Domain
    landmarks: Float[Array, "landmarks d"]  # in the unit cube
    mixer: Float[Array, "landmarks landmarks"]  # makes the bumps' products a smooth kernel
    centre: Float[Array, " c"]
    projection: Float[Array, "c z"]
    level: Float[Array, ""]  # the prior deviation of the trend's error

    def of_actions(self, actions: Array, baseline: Array) -> Float[Array, "n psi"]:
        """ψ(a) − ψ(b)."""
        points = self.domain.to_unit(jnp.vstack([actions, baseline])).astype(baseline.dtype)
        bumps = dot(_bumps(points, self.landmarks), self.mixer)
        both = jnp.hstack([points / points.shape[1] ** 0.5, bumps])
        return both[:-1] - both[-1]

    def of_context(self, context: Array) -> Float[Array, " z+1"]:
        return jnp.append(1, jnp.clip(dot(context - self.centre, self.projection), -3, 3))


class Pool(eqx.Module):
    features: Features
    trends: Trend  # one for each target
    covariance: Float[Array, "r r"]  # of the weights, in units of each target's noise
    weights: Float[Array, "targets r"]
    offset: Float[Array, " targets"]  # for a target with no trend, its first value; NaN till then
    squares: Float[Array, " targets"]  # the sum of the standardised surprises' squares
    count: Float[Array, ""]
    leader: Float[Array, " d"]  # the latest action that left the baseline

    @property
    def noise(self) -> Float[Array, " targets"]:
        """Each target's deviation. The history counts as a few steps."""
        variance = (4 * self.trends.noise**2 + self.squares) / (4 + self.count)
        return jnp.where(variance > 0, jnp.sqrt(variance), 1)

    def trend(self, baseline: Array, context: Array) -> Float[Array, " targets"]:
        return jax.vmap(lambda trend: trend(baseline, context))(self.trends)


def _bumps(points: Array, landmarks: Array) -> Array:
    return jnp.exp(-jnp.mean((points[:, None] - landmarks) ** 2, axis=-1) / (2 * LENGTH**2))


def _landmarks(points: Array, count: int) -> Array:
    """Each one is the point furthest from those before it, or at first from the middle."""

    def pick(distances: Array, _: None) -> tuple[Array, Array]:
        point = points[jnp.argmax(distances >= distances.max() - 1e-5)]
        return jnp.minimum(distances, jnp.sum((points - point) ** 2, axis=1)), point

    start = jnp.sum((points - 0.5) ** 2, axis=1) + points.shape[1]
    return jax.lax.scan(pick, start, length=count)[1]


def _directions(history: Rows, most: int) -> tuple[Array, Array]:
    """The contexts' centre, and a projection onto their main directions, of mean square 1."""
    used = history.used.astype(history.context.dtype)
    centre, spread = moments(history.context, used)[0], deviations(history.context, history.used)
    offsets = (history.context - centre) * used[:, None]
    # A rare level's deviation is small, and dividing by it would make that level shout.
    scale = jnp.where(spread > 0, 1 / jnp.maximum(spread, jnp.abs(offsets).max(axis=0) / 3), 0)
    standard, axes = offsets * scale, jnp.eye(len(centre), dtype=centre.dtype)
    if len(centre) > most:
        axes = jnp.linalg.eigh(dot(standard.T, standard))[1][:, -most:]
    energy = jnp.sum(dot(standard, axes) ** 2) / used.sum()
    return centre, scale[:, None] * axes * jax.lax.rsqrt(jnp.maximum(energy, 1))


def init(domain: Domain, history: Rows, trends: Trend) -> Pool:
    points, dtype = (
        domain.places if domain.table is None else domain.to_unit(domain.table),
        history.action.dtype,
    )
    assert points is not None
    size, d = points.shape
    landmarks = _landmarks(points.astype(dtype), min(size, 3 + 3 * d, MOST_LANDMARKS))
    identity, width = jnp.eye(len(landmarks), dtype=dtype), d + len(landmarks) + 1
    root = jnp.linalg.cholesky(_bumps(landmarks, landmarks) + 1e-3 * identity)
    mixer = jax.scipy.linalg.solve_triangular(root, identity, lower=True).T
    centre, projection = _directions(history, max(MOST_FEATURES // width - 1, 1))
    level = jnp.where(trends.is_known.all(), TREND_ERROR, 1).astype(dtype)
    rank, count = width * (projection.shape[1] + 1), len(trends.noise)
    return Pool(
        features=Features(domain, landmarks, mixer, centre, projection, level),
        trends=trends,
        covariance=jnp.eye(rank, dtype=dtype),
        weights=jnp.zeros((count, rank), dtype),
        offset=jnp.where(trends.is_known, 0, jnp.nan).astype(dtype),
        squares=jnp.zeros(count, dtype),
        count=jnp.zeros((), dtype),
        leader=history.action[0],
    )


def learn(pool: Pool, seen: Observation) -> Pool:
    """One Kalman step. A missing value counts as a deviation worse than expected, so that actions
    that fail are tried less, and a wild one is cut back to what the noise could explain."""
    features = pool.features
    values = targets(seen.objective, seen.outcome) - pool.trend(seen.baseline_action, seen.context)
    action = jnp.append(features.of_actions(seen.action, seen.baseline_action), features.level)
    row = jnp.outer(action, features.of_context(seen.context)).ravel()
    use = jnp.all(jnp.abs(row) < 1e6)
    row, offset = jnp.where(use, row, 0), jnp.where(jnp.isnan(pool.offset), values, pool.offset)
    shared = dot(pool.covariance, row)
    variance = 1 + jnp.maximum(dot(row, shared), 0)
    surprise, usual = values - offset - dot(pool.weights, row), pool.noise * jnp.sqrt(variance)
    wild = jnp.where((pool.count >= 10) & (pool.squares > 0), WILD * usual, jnp.inf)
    missing = jnp.where(seen.is_fallback | (pool.squares == 0), 0, -usual)
    surprise = use * jnp.where(jnp.isfinite(surprise), jnp.clip(surprise, -wild, wild), missing)
    return replace(
        pool,
        covariance=pool.covariance - jnp.outer(shared, shared / variance),
        weights=pool.weights + jnp.outer(surprise / variance, shared),
        offset=offset,
        squares=pool.squares + surprise**2 / variance,
        count=pool.count + use,
        leader=jnp.where(seen.is_fallback | ~use, pool.leader, seen.action),
    )


class Local(NamedTuple):
    """The posterior in one context, where it is linear in ψ(a) − ψ(b)."""

    baseline: Float[Array, " targets"]  # what the baseline's action is expected to give
    weights: Float[Array, "targets psi"]
    covariance: Float[Array, "psi psi"]
    general: Float[Array, "psi psi"]  # the covariance in the average context


def localise(pool: Pool, baseline: Array, context: Array) -> Local:
    z = pool.features.of_context(context)
    size = len(pool.covariance) // len(z)
    half = dot(pool.covariance.reshape(-1, len(z)), z).reshape(size, len(z), size)
    weights = dot(pool.weights.reshape(-1, size, len(z)), z)
    level = jnp.nan_to_num(pool.offset) + pool.features.level * weights[:, -1]
    general = pool.covariance[:: len(z), :: len(z)]
    return Local(
        pool.trend(baseline, context) + level,
        weights[:, :-1],
        dot(z, half)[:-1, :-1],
        general[:-1, :-1],
    )
