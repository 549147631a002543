"""Fitting a model again as the run goes on: its warp, lengthscales, amplitude and noise.

Each parameter has a log-normal prior, and the fit takes a few steps towards the mode of their
posterior from where the last one stopped. Values are divided by their own size first, so nothing
here depends on a target's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import dot, transposed
from cpcjax._math.descent import minimise
from cpcjax._search.evidence import Evidence, worthiest
from cpcjax._search.model import Kernel, Model, Warp, covariance, doubt
from cpcjax._search.trend import Trend

FIT_ROWS = 48
FIT_STEPS = 4
FIT_RATE = 0.4

# The priors' medians.
ACTION_LENGTH = 0.55  # of the domain's width, times √columns
CONTEXT_LENGTH = 6.0  # of a column's deviation, if it were the only one that matters
AMPLITUDE = 2.0  # of the values' size
MISFIT = 0.03  # noise beyond the history's, of the values' size
TREND_ERROR = 0.2  # of the history's noise
RELEVANCE = 0.8  # how far the history decides which context columns matter
BEND = 10.0  # a column in which the trend bends gets a shorter lengthscale

# The deviations of their logarithms.
SHARED_SPREAD = 0.7  # of all the action's lengthscales together
COLUMN_SPREAD = 0.55
CONTEXT_SPREAD = 0.7
AMPLITUDE_SPREAD = 0.8
NOISE_SPREAD = 1.5

# The first moves are short, and understate what an action can do. So the values' size is at least
# this share of ω, and of what the context does to the baseline's value.
LEAST_SIZE = 0.7
SOFTNESS = 1.0  # times the largest ordinary scale
LEAST_NOISE = 0.004  # of the amplitude: keeps the covariance definite in float32
SCALARS = 5  # parameters besides one for each column


class Target(NamedTuple):
    """What one model is fitted to."""

    difference: Float[Array, " n"]
    knee: Float[Array, " n"]
    trend: Trend
    is_objective: Bool[Array, ""]
    is_exact: Bool[Array, ""]  # whether a repeat gives the same value again


def _kernel(logs: Array, target: Target, unit: Array, varies: Array) -> Kernel:
    """The kernel at `logs`, which are in deviations of their priors."""
    (amplitude, misfit, error, actions, contexts), columns = logs[:SCALARS], logs[SCALARS:]
    trend, c = target.trend, len(varies)
    d = len(columns) - c
    lengths = (
        ACTION_LENGTH * d**0.5 * jnp.exp(SHARED_SPREAD * actions + COLUMN_SPREAD * columns[:d])
    )
    # A column that matters to the baseline's value is likelier to matter to the difference.
    share = RELEVANCE * trend.relevance
    share += (1 - share.sum()) / max(c, 1)
    widths = (
        CONTEXT_LENGTH
        * jnp.exp(CONTEXT_SPREAD * (contexts + columns[d:]))
        / jnp.sqrt(share + BEND * trend.bend)
    )
    signal, known = ((AMPLITUDE * jnp.exp(AMPLITUDE_SPREAD * amplitude)) ** 2, trend.noise / unit)
    misfit = MISFIT * jnp.exp(NOISE_SPREAD * misfit)
    return Kernel(
        action_scale=1 / lengths,
        context_scale=varies / widths,
        signal=signal,
        anchor=trend.is_known.astype(logs.dtype),
        error=(TREND_ERROR * jnp.exp(NOISE_SPREAD * error)) ** 2 * (known**2 + MISFIT**2),
        noise=~target.is_exact * known**2 + misfit**2 + LEAST_NOISE**2 * signal,
        quirk=target.is_exact * known**2,
    )


def _size(values: Array, among: Array) -> Array:
    """The root mean square, or 0 of nothing."""
    return jnp.sqrt(jnp.sum(values**2, where=among) / jnp.maximum(among.sum(), 1))


def _choose_warp(
    difference: Array, knee: Array, use: Array, trend: Trend, is_objective: Array
) -> Warp:
    """Measure the values by those above the knee, which no disaster can inflate."""
    # An objective with no trend has no zero of its own, so its first value serves.
    centre = jnp.where(is_objective & ~trend.is_known & use.any(), difference[use.argmax()], 0)
    value, room = difference - centre, _size(knee, use)
    typical = _size(value, use & (value > knee))
    softness = jnp.array([typical, room, 2 * trend.noise, 4 * trend.swing]).max()
    mildest = jnp.min(jnp.abs(value), where=use & (value != 0), initial=jnp.inf)
    softness = jnp.where(softness > 0, softness, jnp.where(mildest < jnp.inf, mildest, 1))
    warp = Warp(centre, SOFTNESS * softness, jnp.ones_like(room))
    size = _size(warp(difference, knee), use & (value != 0))
    size = jnp.array([size, trend.noise, LEAST_SIZE * room, LEAST_SIZE * trend.swing]).max()
    return warp._replace(unit=jnp.where(size > 0, size, 1))


def _noisy(kernel: Kernel, rows: Evidence, use: Array, extra: Array) -> Float[Array, "n n"]:
    """The covariance of the observed values. Rows that are left out get a 1 on the diagonal."""
    inside = jnp.where(use[:, None] & use, covariance(kernel, rows), 0)
    return inside + jnp.diag(jnp.where(use, kernel.noise + extra, 1))


def _whitener(matrix: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def blank(rows: int, d: int, c: int, dtype: DTypeLike) -> Model:
    """A model of the right shapes, for the first `refit` to fill."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    kernel = Kernel(zeros(d), zeros(c), *zeros(5))
    warp = Warp(*jnp.ones(3, dtype))
    return Model(zeros(SCALARS + d + c), kernel, warp, zeros(rows, rows), zeros(rows), zeros(rows))


def refit(
    model: Model,
    target: Target,
    rows: Evidence,
    varies: Bool[Array, " c"],
    worth: Float[Array, " n"],
    descend: Bool[Array, ""] | None,
) -> Model:
    """The model of one target. If `descend`, its kernel is fitted to the rows of most `worth`."""
    difference, knee, trend, is_objective, _ = target
    use = rows.is_used & jnp.isfinite(difference)
    difference, knee = jnp.where(use, difference, 0), jnp.where(use, knee, 0)
    warp = _choose_warp(difference, knee, use, trend, is_objective)
    values = jnp.where(use, warp(difference, knee), 0)
    extra = jnp.where(model.doubt > 0, model.doubt * (model.warp.unit / warp.unit) ** 2, 0)
    chosen = worthiest(jnp.where(use, worth, -1), min(FIT_ROWS, len(use)))
    *few, few_values = jax.tree.map(lambda x: x[chosen], (rows, use, extra, values))

    def loss(logs: Array) -> Array:
        """Has the gradient of −log posterior, ½ tr((K⁻¹ − ααᵀ) ∂K) with α = K⁻¹y, not its value."""
        matrix = _noisy(_kernel(logs, target, warp.unit, varies), *few)
        whitener = _whitener(jax.lax.stop_gradient(matrix))
        inverse = dot(transposed(whitener), whitener)
        alpha = dot(inverse, few_values)
        return 0.5 * (jnp.sum((inverse - jnp.outer(alpha, alpha)) * matrix) + dot(logs, logs))

    logs = model.logs
    if descend is not None:
        logs = jax.lax.cond(
            descend, lambda: minimise(loss, logs, FIT_STEPS, FIT_RATE), lambda: logs
        )
    logs = jnp.where(jnp.isfinite(logs).all(), logs, 0)
    kernel = _kernel(logs, target, warp.unit, varies)
    whitener = jnp.where(use[:, None], _whitener(_noisy(kernel, rows, use, extra)), 0)
    whitened = dot(whitener, values)
    # A doubted row is judged again by all the others, for the next fit: they may bear it out.
    precision = jnp.sum(whitener**2, axis=0)
    again = doubt(dot(whitened, whitener) / precision, 1 / precision - extra)
    return Model(logs, kernel, warp, whitener, whitened, jnp.where(extra > 0, again, 0))
