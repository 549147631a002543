"""Fitting a GP again as the run goes on: its warp, lengthscales, amplitude and noise.

Each hyperparameter has a log-normal prior, whose median and spread are in `Tuning`. A fit takes a
few steps towards the mode of their posterior, from where the last fit stopped. Values are divided
by their own size first, so nothing here depends on a target's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import dot, transposed, when
from cpcjax._math.linalg import minimise, whitener_of
from cpcjax._search.adaptive import process
from cpcjax._search.adaptive.process import (
    DifferenceGP,
    Hyperparameters,
    TrainingRows,
    Warp,
    most_valuable,
    on_filled_rows,
)
from cpcjax._search.prior_mean import PriorMean
from cpcjax._search.tuning import Tuning

JITTER = 0.004  # the least noise, as a share of the amplitude: K then stays definite in float32
SCALARS = 7  # hyperparameters, besides one lengthscale for each column


class FitTarget(NamedTuple):
    """What one GP is fitted to."""

    difference: Float[Array, " n"]
    knee: Float[Array, " n"]
    prior_mean: PriorMean
    is_objective: Bool[Array, ""]
    is_exact: Bool[Array, ""]  # whether a repeat gives the same value again
    first_scale: Float[Array, ""]  # the unit, until some value shows one


class ColumnFacts(NamedTuple):
    """What the kernel needs to know of the columns."""

    parameter: Int[Array, " d"]  # a category's levels share a lengthscale
    is_level: Bool[Array, " d"]
    varies: Bool[Array, " c"]  # the kernel ignores the context's other columns
    is_bent: Bool[Array, ""]  # see `prior_mean.summary`


def _hyperparameters(
    logs: Array, target: FitTarget, unit: Array, columns: ColumnFacts, tuning: Tuning
) -> Hyperparameters:
    """The kernel at `logs`, which are standard normal under the prior.

    Lengthscales grow with the root of the number of columns, so that the correlation across the
    whole domain does not depend on it. The noise is the history's, plus a fitted misfit.
    """
    amplitude, effects, rough, misfit, error, actions, contexts = logs[:SCALARS]
    each = logs[SCALARS:]
    c, d = len(columns.varies), len(columns.parameter)
    own = jnp.exp(tuning.column_spread * each[columns.parameter])
    length = jnp.where(columns.is_level, tuning.level_length, tuning.action_length)
    effect = jnp.where(columns.is_level, tuning.level_effect, tuning.slope)
    roughness = jnp.mean(jnp.where(columns.is_level, tuning.level_roughness, tuning.roughness))
    # Where actions are numbers, the smooth part learns how the context matters with no such help.
    categories = jnp.mean(columns.is_level, dtype=logs.dtype)
    # A context's last column is `prior_mean.summary`.
    is_summary = jnp.arange(c) == c - 1
    last = jnp.where(columns.is_bent, tuning.bend_length, tuning.prognosis_length)
    matters = columns.varies * jnp.where(is_summary & ~columns.is_bent, categories, 1)
    width = tuning.context_length * max(c - 1, 1) ** 0.5
    widths = jnp.where(is_summary, last, width)
    widths *= jnp.exp(tuning.spread * (contexts + each[d:]))
    signal = (tuning.amplitude * jnp.exp(tuning.amplitude_spread * amplitude)) ** 2
    usual = jnp.where(target.prior_mean.is_known, tuning.misfit, tuning.unknown_noise)
    misfit = usual * jnp.exp(tuning.noise_spread * misfit)
    error = tuning.prior_mean_error * jnp.exp(tuning.noise_spread * error)
    # Exact repeats are likelier with less jitter, which must not be a reason to shrink the signal.
    jitter = JITTER**2 * jax.lax.stop_gradient(signal)
    known = (target.prior_mean.noise / unit) ** 2
    return Hyperparameters(
        action_scale=1 / (length * d**0.5 * jnp.exp(tuning.spread * actions) * own),
        context_scale=matters / widths,
        effect=effect * jnp.exp(tuning.amplitude_spread * effects) / (d**0.5 * own),
        variation=tuning.effect_variation * categories,
        signal=signal,
        roughness=(roughness * jnp.exp(tuning.spread * rough)) ** 2 / signal,
        is_pinned=target.prior_mean.is_known.astype(logs.dtype),
        error=error**2 * (known + tuning.misfit**2),
        noise=~target.is_exact * known + misfit**2 + jitter,
        nugget=target.is_exact * (known + jitter),
    )


def _root_mean_square(values: Array, among: Array) -> Array:
    return jnp.sqrt(jnp.sum(values**2, where=among) / jnp.maximum(among.sum(), 1))


def _choose_warp(target: FitTarget, use: Array, tuning: Tuning) -> Warp:
    """The softness is the largest scale that no disaster can inflate, and the unit is the size of
    the warped values."""
    difference, knee, mean = target.difference, target.knee, target.prior_mean
    # An objective with no prior mean has no zero of its own, so its first value serves.
    needs_centre = target.is_objective & ~mean.is_known & use.any()
    centre = jnp.where(needs_centre, difference[use.argmax()], 0)
    value, tolerance = difference - centre, _root_mean_square(knee, use)
    ordinary = _root_mean_square(value, use & (value > knee))
    softness = jnp.array([ordinary, tolerance, 2 * mean.noise, 4 * mean.std]).max()
    mildest = jnp.min(jnp.abs(value), where=use & (value != 0), initial=jnp.inf)
    softness = jnp.where(softness > 0, softness, jnp.where(mildest < jnp.inf, mildest, 1))
    warp = Warp(centre, tuning.warp_softness * softness, jnp.ones_like(tolerance))
    size = _root_mean_square(warp(difference, knee), use & (value != 0))
    size = jnp.array([size, mean.noise, tuning.least_unit * jnp.maximum(tolerance, mean.std)]).max()
    return warp._replace(unit=jnp.where(size > 0, size, target.first_scale))


def _noisy_covariance(
    kernel: Hyperparameters, rows: TrainingRows, use: Array
) -> Float[Array, "n n"]:
    """The covariance of the observed values. Rows that are left out get a 1 on the diagonal."""
    inside = jnp.where(use[:, None] & use, process.covariance(kernel, rows), 0)
    return inside + jnp.diag(jnp.where(use, kernel.noise, 1))


def _as_matrices(kernel: Hyperparameters, size: int) -> Hyperparameters:
    """The same kernel, with each number repeated for every pair of rows by a matrix product.

    Its gradient is then a product too, which a CPU computes several times as fast as a sum.
    """
    ones = jnp.ones((size, 1), kernel.signal.dtype)
    names = "signal roughness error nugget variation"
    return kernel._replace(**{x: dot(ones, getattr(kernel, x) * ones.T) for x in names.split()})


def blank(rows: int, d: int, c: int, dtype: DTypeLike) -> DifferenceGP:
    """A GP of the right shapes, for the first `refit` to fill."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    kernel = Hyperparameters(zeros(d), zeros(c), zeros(d), *zeros(7))
    warp, logs = Warp(*jnp.ones(3, dtype)), zeros(SCALARS + d + c)
    return DifferenceGP(logs, kernel, warp, zeros(rows, rows), zeros(rows))


def refit(
    gp: DifferenceGP,
    target: FitTarget,
    rows: TrainingRows,
    filled: Int[Array, ""] | int,
    columns: ColumnFacts,
    worth: Float[Array, " n"],
    descend: Bool[Array, ""] | None,
    tuning: Tuning,
) -> DifferenceGP:
    """One target's GP, warped and conditioned afresh on all the `filled` rows.

    If `descend`, its hyperparameters are first fitted to the rows of most `worth`. None leaves
    that fit out of the program.
    """
    use = rows.is_used & jnp.isfinite(target.difference)
    difference, knee = jnp.where(use, target.difference, 0), jnp.where(use, target.knee, 0)
    warp = _choose_warp(target._replace(difference=difference, knee=knee), use, tuning)
    values = jnp.where(use, warp(difference, knee), 0)
    chosen = most_valuable(jnp.where(use, worth, -1), min(tuning.fit_rows, len(use)))
    *few, few_values = jax.tree.map(lambda x: x[chosen], (rows, use, values))

    def loss(logs: Array) -> Array:
        """Has the gradient of −log posterior, ½ tr((K⁻¹ − ααᵀ) ∂K) with α = K⁻¹y, not its value.

        That spares differentiating through the Cholesky factor.
        """
        kernel = _hyperparameters(logs, target, warp.unit, columns, tuning)
        matrix = _noisy_covariance(_as_matrices(kernel, len(chosen)), *few)
        whitener = whitener_of(jax.lax.stop_gradient(matrix), jnp.minimum(filled, len(chosen)))
        inverse = dot(whitener, transposed(whitener))
        alpha = dot(inverse, few_values)
        return 0.5 * (jnp.sum((inverse - jnp.outer(alpha, alpha)) * matrix) + dot(logs, logs))

    logs = gp.logs
    if descend is not None:
        logs = when(descend, lambda x: minimise(loss, x, tuning.fit_steps, tuning.fit_rate), logs)
    logs = jnp.where(jnp.isfinite(logs).all(), logs, 0)
    kernel = _hyperparameters(logs, target, warp.unit, columns, tuning)

    def from_first(count: int) -> Array:
        first = jax.tree.map(lambda x: x[:count], (rows, use))
        found = whitener_of(_noisy_covariance(kernel, *first), filled)
        return jnp.pad(jnp.where(use[:count], found, 0), (0, len(use) - count))

    whitener = on_filled_rows(from_first, filled, len(use))
    return DifferenceGP(logs, kernel, warp, whitener, dot(values, whitener))
