"""A Gaussian process of one target's difference from the baseline.

Let g be a process with a Matérn kernel k over (action, context). A step that took action a where
the baseline would have taken b shows

    value − trend(b, c) = g(a, c) − g(b, c) + the trend's error + noise.

So the model is certain at the baseline's action, in every context and wherever the baseline goes,
and grows less so with distance. A target with no trend shows g(a, c) plus a constant instead.

`cpcjax.gp` keeps one kernel for a whole run. This kernel is fitted again and again, so the model
keeps only what can be rebuilt quickly: the inverse of a Cholesky factor, and the whitened values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import dot, put
from cpcjax._search.evidence import Evidence

SURPRISE = 3.5  # deviations, beyond which an objective is doubted
SAME = 1e-4  # a squared distance in lengthscales, within which a step repeats another


class Kernel(NamedTuple):
    """The prior, in the model's unit."""

    action_scale: Float[Array, " d"]  # inverse lengthscales
    context_scale: Float[Array, " c"]
    signal: Float[Array, ""]  # the variance of g
    anchor: Float[Array, ""]  # 1 if there is a trend, else 0
    error: Float[Array, ""]  # the variance of the trend's error
    noise: Float[Array, ""]  # a variance too
    quirk: Float[Array, ""]  # likewise: noise that a repeat of the action and context would repeat


class Warp(NamedTuple):
    """From differences to the model's values.

    A disaster a hundred times worse than the tolerance says no more than one a few times worse,
    and would make all its neighbours look unsafe. So below a knee, values shrink logarithmically.
    """

    centre: Float[Array, ""]
    softness: Float[Array, ""]  # how far below the knee the shrinking sets in
    unit: Float[Array, ""]

    def __call__(self, difference: Array, knee: Array) -> Array:
        value, knee = difference - self.centre, jnp.minimum(knee, 0)
        below = knee - self.softness * jnp.log1p(jnp.maximum(knee - value, 0) / self.softness)
        return jnp.clip(jnp.where(value < knee, below, value) / self.unit, -1e6, 1e6)


class Model(NamedTuple):
    """One target's posterior. Those of all the targets are stacked."""

    logs: Float[Array, " parameters"]  # where the next fit starts
    kernel: Kernel
    warp: Warp
    whitener: Float[Array, "n n"]  # L⁻¹, where LLᵀ is the rows' covariance; 0 for rows left out
    whitened: Float[Array, " n"]  # L⁻¹ times the values
    doubt: Float[Array, " n"]  # further variance, for a row that may be an outlier


def squared_distances(a: Array, b: Array, scale: Array | None = None) -> Array:
    """Between each row of `a` and each row of `b`, with each column times its `scale`."""
    scale = jnp.ones(a.shape[1], a.dtype) if scale is None else scale
    if a.shape[1] <= 6:  # XLA fuses these into one loop, which is faster than a matrix product
        columns = (scale[j] ** 2 * (a[:, j, None] - b[:, j]) ** 2 for j in range(a.shape[1]))
        return sum(columns, jnp.zeros((), a.dtype))
    a, b = (a - b[0]) * scale, (b - b[0]) * scale
    return jnp.maximum(jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * dot(a, b.T), 0)


@jax.custom_jvp
def _matern(squares: Array) -> Array:
    """Matérn 5/2, of the squared distance."""
    r = jnp.sqrt(5 * squares)
    return (1 + r + r * r / 3) * jnp.exp(-r)


@_matern.defjvp
def _matern_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In closed form, as the square root has no derivative at 0."""
    r = jnp.sqrt(5 * primals[0])
    return _matern(primals[0]), -5 / 6 * (1 + r) * jnp.exp(-r) * tangents[0]


def _halves(kernel: Kernel, actions: Array, apart: Array, rows: Evidence) -> tuple[Array, ...]:
    """The correlation of g at `actions` with g at the rows' actions, and at their baselines; and
    the covariance of their quirks."""
    own, theirs = (
        squared_distances(actions, x, kernel.action_scale) + apart
        for x in (rows.action, rows.baseline)
    )
    return _matern(own), _matern(theirs), kernel.quirk / (1 + own / SAME) ** 2


def covariance(kernel: Kernel, rows: Evidence) -> Float[Array, "n n"]:
    """Between the rows' values, without noise."""
    apart = squared_distances(rows.context, rows.context, kernel.context_scale)
    own, crossed, quirks = _halves(kernel, rows.action, apart, rows)
    shared = _matern(squared_distances(rows.baseline, rows.baseline, kernel.action_scale) + apart)
    anchored = kernel.signal * (shared - crossed - crossed.T) + kernel.error * shared
    return kernel.signal * (own + 1 - kernel.anchor) + kernel.anchor * anchored + quirks


class View(NamedTuple):
    """What all the points of one step share: they have one context and one baseline."""

    baseline: Float[Array, " d"]
    apart: Float[Array, " n"]  # the squared distance to each row's context
    subtracts: Float[Array, ""]  # 1 if g(b, c) is taken off the value, else 0
    covariance: Float[Array, " n"]  # of the rows with all of the value but g(a, c)
    variance: Float[Array, ""]  # of the trend's error, or the constant


def view(model: Model, rows: Evidence, baseline: Array, context: Array, is_gain: Array) -> View:
    """With `is_gain` the value is g(a, c) − g(b, c) alone: what choosing a over b changes."""
    kernel = model.kernel
    apart = jnp.sum(((rows.context - context) * kernel.context_scale) ** 2, axis=1)
    (own,), (shared,), _ = _halves(kernel, baseline[None], apart, rows)
    subtracts = jnp.where(is_gain, 1, kernel.anchor)
    constant = kernel.signal * (1 - subtracts)
    error = jnp.where(is_gain, 0, kernel.anchor * kernel.error)
    taken_off = kernel.signal * subtracts * (own - kernel.anchor * shared)
    return View(baseline, apart, subtracts, constant + error * shared - taken_off, constant + error)


def _project(model: Model, at: View, rows: Evidence, points: Array) -> tuple[Array, Array]:
    """L⁻¹ times each point's covariance with the rows, and the variance that they leave it."""
    kernel = model.kernel
    own, crossed, quirks = _halves(kernel, points, at.apart, rows)
    across = kernel.signal * (own - kernel.anchor * crossed) + at.covariance + quirks
    near = _matern(jnp.sum(((points - at.baseline) * kernel.action_scale) ** 2, axis=1))
    prior = kernel.signal * (1 + at.subtracts * (1 - 2 * near)) + at.variance + kernel.quirk
    projected = dot(across, model.whitener.T)
    return projected, jnp.maximum(prior - jnp.sum(projected**2, axis=1), 0)


def predict(
    model: Model, at: View, rows: Evidence, points: Float[Array, "points d"]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """The posterior mean and variance at `points`, in the model's unit."""
    projected, variance = _project(model, at, rows, points)
    return dot(projected, model.whitened), variance


def novelty(model: Model) -> Float[Array, " n"]:
    """How much each row taught when it came: its predictive variance over the noise's."""
    precision = jnp.diagonal(model.whitener) ** 2
    return jnp.where(precision > 0, 1 / (precision * model.kernel.noise), 0)


def standing(model: Model, index: Array, value: Array) -> Float[Array, ""]:
    """The posterior mean at the newest row, which showed `value`, in its own deviations."""
    noise, scale = model.kernel.noise + model.doubt[index], model.whitener[index, index]
    mean = value - noise * scale * model.whitened[index]
    return mean * jax.lax.rsqrt(jnp.maximum(noise - (noise * scale) ** 2, 1e-12))


def doubt(residual: Array, variance: Array) -> Array:
    """The further variance that brings a residual within `SURPRISE` deviations."""
    return jnp.maximum((residual / SURPRISE) ** 2 - variance, 0)


def extend(
    model: Model,
    rows: Evidence,
    index: Array,
    row: Evidence,
    value: Array,
    may_doubt: Bool[Array, ""],
) -> Model:
    """Condition on one more row, in O(n²). A value that is not finite is left out."""
    at = view(model, rows, row.baseline, row.context, is_gain=jnp.array(False))
    (projected,), (variance,) = _project(model, at, rows, row.action[None])
    variance += model.kernel.noise
    residual = value - dot(projected, model.whitened)
    extra = jnp.where(may_doubt, doubt(residual, variance), 0)
    line = (jnp.arange(len(projected)) == index) - dot(projected, model.whitener)
    scale = jax.lax.rsqrt(variance + extra)
    use = jnp.isfinite(residual * scale) & jnp.isfinite(extra)
    return model._replace(
        whitener=put(model.whitener, index, jnp.where(use, line * scale, 0)),
        whitened=put(model.whitened, index, jnp.where(use, residual * scale, 0)),
        doubt=put(model.doubt, index, jnp.where(use, extra, 0)),
    )
