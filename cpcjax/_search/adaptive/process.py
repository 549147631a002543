"""A Gaussian process of one target's difference from the baseline.

Let g be a process over (action, context), with three parts whose sizes the data decide:

- *main effects*, which are linear in the action's columns, and so add up across categories.
  A share of them differs between contexts, and the rest is common to all;
- a smooth part with a Matérn 5/2 kernel, for curvature, interactions and the context;
- a *rough* part that belongs to one action in one context, as when a recipe happens to suit one
  substrate. Without it, such surprises could only be explained by short lengthscales.

A step that took action a in context c, where the baseline would have taken b, shows

    value − prior mean(b, c) = g(a, c) − g(b, c) + e(b, c) + noise,

where e is a smaller process, the prior mean's error. The *gain* of a over b is g(a, c) − g(b, c).
It is exactly 0 at the baseline's action, in every context and wherever the baseline goes, and its
variance grows with the distance from there. A target that the history lacks has no prior mean, and
shows g(a, c) plus a constant instead.

`cpcjax.gp` keeps one kernel for a whole run. This kernel is fitted again and again, so only what
can be rebuilt quickly is kept: L⁻¹ and L⁻¹y, where LLᵀ is the covariance of the values y. With
p = L⁻¹k for a point's covariance k with the rows, its posterior mean is p·L⁻¹y, and its variance is
the prior's less p·p.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import Scalar, Tree, apart, dot, most, put
from cpcjax._math.linalg import inner_products, squared_distances

LANES = 16  # a CPU handles so many floats at once, and is far faster on a multiple of that
FIRST_ROWS = 4 * LANES
SAME = 1e-4  # a squared distance in lengthscales, within which a step repeats another
LARGEST_VALUE = 1e6  # in the model's unit, so that squares stay finite in float32


class TrainingRows(NamedTuple):
    """One row, or all of them in the order in which they came."""

    action: Float[Array, "*n d"]  # in the unit cube
    baseline: Float[Array, "*n d"]  # what the action is compared with
    context: Float[Array, "*n c"]  # standardised
    value: Float[Array, "*n targets"]  # as it was seen
    difference: Float[Array, "*n targets"]  # from the prior mean; NaN if the value is missing
    knee: Float[Array, "*n targets"]  # a difference below this is a bad one
    is_used: Bool[Array, "*n"]
    is_move: Bool[Array, "*n"]  # a step of this run that left the baseline
    is_good: Bool[Array, "*n"]  # a move or an earlier run, with an objective and no flag
    is_centre: Bool[Array, "*n"]  # a good move around which the trust region extends


def on_filled_rows(
    function: Callable[[int], Tree], filled: Int[Array, ""] | int, size: int
) -> Tree:
    """Call `function` with a number of rows, counted from the first, that covers the filled ones.

    A program's shapes are fixed, yet for much of a run most rows are still empty. Leaving those out
    gives the same result in a fraction of the time. A short memory is not worth compiling twice,
    and nor is one for which `filled` is known beforehand.
    """
    if isinstance(filled, int):
        return function(max(filled, 1))
    if size < 1.5 * FIRST_ROWS:
        return function(size)
    is_short = most(filled) <= FIRST_ROWS
    return jax.lax.cond(is_short, lambda: function(FIRST_ROWS), lambda: function(size))


def most_valuable(worth: Float[Array, " n"], size: int) -> Int[Array, " size"]:
    """The indices of the `size` highest values, rising, with those of negative worth last."""
    count, index = len(worth), jax.lax.top_k(worth.astype(jnp.float32), size)[1]
    return jnp.sort(jnp.where(worth[index] < 0, index + count, index)) % count


def repeats_exactly(rows: TrainingRows, least: Scalar) -> Bool[Array, " targets"]:
    """Whether at least so many steps repeated an earlier one, and all gave the same value again.

    What the model cannot explain is then no chance, but a fixed property of that unit and action,
    as with a user's rating of an item. So a repeat of a step that went well risks nothing.
    """
    places = jnp.hstack([rows.action, rows.context])
    # One number stands for a row, which spares comparing every column of every pair.
    marks = jnp.sum(places * np.sqrt(np.arange(2, 2 + places.shape[1]), dtype=places.dtype), axis=1)
    same = jnp.tril(marks[:, None] == marks, -1) & rows.is_used[:, None] & rows.is_used
    earlier = rows.value[same.argmax(axis=1)]
    is_repeat = same.any(axis=1)[:, None] & ~jnp.isnan(rows.value - earlier)
    return (is_repeat.sum(0) >= least) & jnp.all(rows.value == earlier, 0, where=is_repeat)


class Hyperparameters(NamedTuple):
    """The kernel. Its variances are in the model's unit."""

    action_scale: Float[Array, " d"]  # inverse lengthscales
    context_scale: Float[Array, " c"]
    effect: Float[Array, " d"]  # the standard deviation of each column's main effect
    variation: Float[Array, ""]  # the share of those effects' variance that depends on the context
    signal: Float[Array, ""]  # the variance of the rest of g
    roughness: Float[Array, ""]  # that of its rough part, as a share of `signal`
    is_pinned: Float[Array, ""]  # 1 if there is a prior mean, so that g(b, c) is subtracted; or 0
    error: Float[Array, ""]  # the variance of e
    noise: Float[Array, ""]  # the variance of noise that is drawn afresh at every step
    nugget: Float[Array, ""]  # that of noise which a repeat of the action and context would repeat


class Warp(NamedTuple):
    """An output warping, from differences in the user's units to the values that the GP models.

    A disaster a hundred times worse than the tolerance says no more than one a few times worse, and
    it would make all its neighbours look unsafe. So at a depth x below the knee, a value lies only
    softness · ln(1 + x / softness) below it. Above the knee the warp is linear.
    """

    centre: Float[Array, ""]
    softness: Float[Array, ""]
    unit: Float[Array, ""]  # the model's unit, in the user's units

    def __call__(self, difference: Array, knee: Array) -> Array:
        value, knee = difference - self.centre, jnp.minimum(knee, 0)
        below = knee - self.softness * jnp.log1p(jnp.maximum(knee - value, 0) / self.softness)
        warped = jnp.where(value < knee, below, value) / self.unit
        return jnp.clip(warped, -LARGEST_VALUE, LARGEST_VALUE)

    def invert(self, warped: Array, knee: Array) -> tuple[Array, Array]:
        """The difference with this warped value, and the inverse warp's slope there."""
        value, knee = warped * self.unit, jnp.minimum(knee, 0)
        stretch = jnp.minimum(jnp.exp(jnp.maximum(knee - value, 0) / self.softness), LARGEST_VALUE)
        difference = jnp.maximum(value, knee) - self.softness * (stretch - 1)
        return self.centre + difference, self.unit * stretch


class DifferenceGP(NamedTuple):
    """One target's posterior. Those of all the targets are stacked along a first axis."""

    logs: Float[Array, " parameters"]  # the hyperparameters, as the next fit starts from them
    kernel: Hyperparameters
    warp: Warp
    whitener: Float[Array, "n n"]  # L⁻ᵀ, as a product reads it fastest; 0 for unused rows
    whitened: Float[Array, " n"]  # L⁻¹y


def _sameness(squares: Array) -> Array:
    """A correlation that vanishes as soon as two steps differ."""
    return 1 / (1 + squares / SAME) ** 2


@jax.custom_jvp
def _correlation(squares: Array, roughness: Array) -> Array:
    """Of g without its main effects: Matérn 5/2 in the squared distance, and the rough part."""
    r = jnp.sqrt(5 * squares)
    return (1 + r + r * r / 3) * jnp.exp(-r) + roughness * _sameness(squares)


@_correlation.defjvp
def _correlation_slope(given: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Array, Array]:
    """In closed form, as the square root has no derivative at 0."""
    (squares, roughness), r = given, jnp.sqrt(5 * given[0])
    slope = -5 / 6 * (1 + r) * jnp.exp(-r) - 2 * roughness * _sameness(squares) / (SAME + squares)
    slope, sameness = apart((slope, _sameness(squares)))
    return _correlation(*given), slope * slopes[0] + sameness * slopes[1]


def _correlations(
    kernel: Hyperparameters, actions: Array, context_squares: Array, rows: TrainingRows
) -> tuple[Array, Array, Array]:
    """Of g at `actions` with g at the rows' actions, and at their baselines; and the nugget."""
    to_actions, to_baselines = (
        squared_distances(actions, x, kernel.action_scale) + context_squares
        for x in (rows.action, rows.baseline)
    )
    own, crossed = (_correlation(x, kernel.roughness) for x in (to_actions, to_baselines))
    return own, crossed, kernel.nugget * _sameness(to_actions)


def _effects(kernel: Hyperparameters, rows: TrainingRows) -> Float[Array, "n d"]:
    """The rows' features for the main effects. Their inner products are the covariances."""
    return kernel.effect * (rows.action - kernel.is_pinned * rows.baseline)


def _effect_correlation(kernel: Hyperparameters, context_squares: Array) -> Array:
    """Of a main effect in two contexts. The share that varies has a rational quadratic kernel."""
    return 1 - kernel.variation + kernel.variation / (1 + 3 * context_squares)


def covariance(kernel: Hyperparameters, rows: TrainingRows) -> Float[Array, "n n"]:
    """Between the rows' values, without noise: k(a, a′) − k(a, b′) − k(b, a′) + k(b, b′), and e."""
    context_squares = squared_distances(rows.context, rows.context, kernel.context_scale)
    own, crossed, nugget = _correlations(kernel, rows.action, context_squares, rows)
    baseline_squares = squared_distances(rows.baseline, rows.baseline, kernel.action_scale)
    usual = _correlation(baseline_squares + context_squares, kernel.roughness)
    pinned = kernel.signal * (usual - crossed - crossed.T) + kernel.error * usual
    effects = _effects(kernel, rows)
    added = inner_products(effects, effects) * _effect_correlation(kernel, context_squares)
    own = kernel.signal * (own + 1 - kernel.is_pinned) + added
    return own + kernel.is_pinned * pinned + nugget


class Query(NamedTuple):
    """The part of a prediction that depends only on the context and on the baseline's action."""

    baseline: Float[Array, " d"]
    context_squares: Float[Array, " n"]  # the squared distance to each row's context
    subtracts: Float[Array, ""]  # 1 if g(b, c) is taken off the value, or 0
    covariance: Float[Array, " n"]  # of the rows with all of the value but g(a, c)
    variance: Float[Array, ""]  # of e, or of the constant


def query(
    gp: DifferenceGP, rows: TrainingRows, baseline: Array, context: Array, is_gain: Array | bool
) -> Query:
    """Prepare to predict the difference that a step would show, or with `is_gain` its gain."""
    kernel = gp.kernel
    context_squares = jnp.sum(((rows.context - context) * kernel.context_scale) ** 2, axis=1)
    (own,), (usual,), _ = _correlations(kernel, baseline[None], context_squares, rows)
    subtracts = jnp.where(is_gain, 1, kernel.is_pinned)
    constant = kernel.signal * (1 - subtracts)
    error = jnp.where(is_gain, 0, kernel.is_pinned * kernel.error)
    taken_off = kernel.signal * subtracts * (own - kernel.is_pinned * usual)
    shared = constant + error * usual - taken_off
    return Query(
        baseline, context_squares, subtracts, shared, constant + error * (1 + kernel.roughness)
    )


def first_rows(
    gp: DifferenceGP, at: Query, rows: TrainingRows, count: int
) -> tuple[DifferenceGP, Query, TrainingRows]:
    """What `predict` reads, for the first rows alone. L⁻ᵀ is triangular, so its corner serves."""
    return (
        gp._replace(whitener=gp.whitener[:count, :count], whitened=gp.whitened[:count]),
        at._replace(context_squares=at.context_squares[:count], covariance=at.covariance[:count]),
        jax.tree.map(lambda column: column[:count], rows),
    )


def _cross_covariance(gp: DifferenceGP, at: Query, rows: TrainingRows, points: Array) -> Array:
    """k: the prior covariance of each point with each row."""
    kernel = gp.kernel
    own, crossed, nugget = _correlations(kernel, points, at.context_squares, rows)
    effects = kernel.effect * (points - at.subtracts * at.baseline)
    added = inner_products(effects, _effects(kernel, rows))
    added *= _effect_correlation(kernel, at.context_squares)
    return kernel.signal * (own - kernel.is_pinned * crossed) + added + at.covariance + nugget


def _project(gp: DifferenceGP, at: Query, rows: TrainingRows, points: Array) -> tuple[Array, Array]:
    """p = L⁻¹k for each point, and its posterior variance."""
    kernel = gp.kernel
    squares = jnp.sum(((points - at.baseline) * kernel.action_scale) ** 2, axis=1)
    near = _correlation(squares, kernel.roughness)
    whole = 1 + kernel.roughness
    prior = (
        kernel.signal * (whole + at.subtracts * (whole - 2 * near)) + at.variance + kernel.nugget
    )
    prior += jnp.sum((kernel.effect * (points - at.subtracts * at.baseline)) ** 2, axis=1)
    projected = dot(_cross_covariance(gp, at, rows, points), gp.whitener)
    return projected, jnp.maximum(prior - jnp.sum(projected**2, axis=1), 0)


def predict(
    gp: DifferenceGP, at: Query, rows: TrainingRows, points: Float[Array, "points d"]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """The posterior mean and variance at `points`, in the model's unit."""
    projected, variance = _project(gp, at, rows, points)
    return dot(projected, gp.whitened), variance


def variance_of_sum(
    gp: DifferenceGP,
    rows: TrainingRows,
    point: Float[Array, " d"],
    baselines: Float[Array, "m d"],
    contexts: Float[Array, "m c"],
    weights: Float[Array, " m"],
) -> Float[Array, ""]:
    """The posterior variance of one action's weighted sum of gains over m contexts.

    The sum is linear in g, so this is wᵀKw − |L⁻¹kᵀw|², with K the gains' prior covariance.
    """
    kernel, size = gp.kernel, len(weights)

    def with_rows(baseline: Array, context: Array) -> Array:
        at = query(gp, rows, baseline, context, is_gain=True)
        return _cross_covariance(gp, at, rows, point[None])[0]

    gains = rows._replace(action=jnp.tile(point, (size, 1)), baseline=baselines, context=contexts)
    alone = kernel._replace(is_pinned=jnp.ones_like(kernel.error), error=0 * kernel.error)
    projected = dot(dot(weights, jax.vmap(with_rows)(baselines, contexts)), gp.whitener)
    prior = dot(weights, dot(covariance(alone, gains), weights))
    return jnp.maximum(prior - dot(projected, projected), 0)


def information(gp: DifferenceGP) -> Float[Array, " n"]:
    """How much each row taught when it came: its predictive variance over the noise's."""
    precision = jnp.diagonal(gp.whitener) ** 2
    return jnp.where(precision > 0, 1 / (precision * gp.kernel.noise), 0)


def newest_z_score(gp: DifferenceGP, index: Array, value: Array) -> Float[Array, ""]:
    """The posterior mean at the newest row, which showed `value`, over its standard deviation."""
    noise, scale = gp.kernel.noise, gp.whitener[index, index]
    mean = value - noise * scale * gp.whitened[index]
    return mean * jax.lax.rsqrt(jnp.maximum(noise - (noise * scale) ** 2, 1e-12))


def condition(
    gp: DifferenceGP, rows: TrainingRows, index: Array, row: TrainingRows, value: Array
) -> DifferenceGP:
    """Add one row to L⁻¹ and to L⁻¹y, in O(n²). A value that is not finite is left out.

    With s² the row's predictive variance, L⁻¹ gains the line (−pᵀL⁻¹, 1) / s.
    """
    at = query(gp, rows, row.baseline, row.context, is_gain=False)
    (projected,), (variance,) = _project(gp, at, rows, row.action[None])
    variance += gp.kernel.noise
    residual = value - dot(projected, gp.whitened)
    line = (jnp.arange(len(projected)) == index) - dot(gp.whitener, projected)
    scale = jax.lax.rsqrt(variance)
    use = jnp.isfinite(residual * scale)
    return gp._replace(
        whitener=put(gp.whitener, index, jnp.where(use, line * scale, 0), axis=1),
        whitened=put(gp.whitened, index, jnp.where(use, residual * scale, 0)),
    )
