"""What the history tells: the value that the baseline would have had, and how noisy values are.

The search models only the difference from this trend. So whatever the context does to every action
alike is learnt from hundreds of rows beforehand, and not from the run's few steps. A *target* is
the objective or one constraint's oriented outcome; the objective comes first.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._math.arrays import moments, resize, ulp
from cpcjax._math.regression import Regression, fit_regression

LEAST_ROWS = 4  # with fewer values of a target, it has no trend
FENCE = 5.0  # values this many interdecile ranges from the median are cut back to there
SLOPE_ROWS = 64


class Trend(NamedTuple):
    """One target's trend. Those of all the targets are stacked."""

    model: Regression
    varies: Bool[Array, " d+c"]  # the columns that the history can say something about
    is_known: Bool[Array, ""]
    noise: Float[Array, ""]  # the deviation of the leave-one-out residuals
    swing: Float[Array, ""]  # the deviation of the trend itself, over the history
    relevance: Float[Array, " c"]  # each context column's share of the trend's variation
    bend: Float[Array, " c"]  # the part of that share that is no straight line

    def __call__(self, action: Array, context: Array) -> Float[Array, ""]:
        inputs = jnp.where(self.varies, jnp.append(action, context), 0)
        return jnp.where(self.is_known, self.model(inputs[None])[0, 0], 0)


def spread_out(history: Rows, size: int = MOST_TRAINING_ROWS) -> Rows:
    """At most `size` of the used rows, evenly spaced, as the history may be sorted."""
    if len(history) <= size:
        return history
    seen = jnp.cumsum(history.used)
    stride = jnp.maximum(seen[-1] / size, 1)
    index = jnp.searchsorted(seen, 1 + jnp.floor(stride * jnp.arange(size)).astype(seen.dtype))
    return jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=False), history)


def targets(objective: Array, outcome: Array) -> Array:
    """The objective and the outcomes along one last axis. NaN where too large to square."""
    values = jnp.concatenate([objective[..., None], outcome], axis=-1)
    return jnp.where(jnp.abs(values) < jnp.finfo(values.dtype).max ** 0.4, values, jnp.nan)


def deviations(rows: Array, used: Array) -> Array:
    """Each column's deviation over the used rows; exactly 0 where it is constant up to rounding."""
    rows = jnp.where(used[:, None], rows, 0)
    high = rows.max(0, where=used[:, None], initial=-jnp.inf)
    low = rows.min(0, where=used[:, None], initial=jnp.inf)
    varies = high - low > 8 * ulp(rows) * jnp.abs(high)
    shifted = jnp.where(varies, rows - low, 0)
    return jnp.where(varies, moments(shifted, used.astype(rows.dtype))[1], 0)


def fit_trends(rows: Rows) -> Trend:
    """A ridge regression of each target on the action and the context."""
    rows = jax.tree.map(lambda column: resize(column, max(len(column), 2)), rows)
    spread = deviations(rows.inputs, rows.used)
    inputs, actions = jnp.where((spread > 0) & rows.used[:, None], rows.inputs, 0), rows.action

    def fit(values: Array) -> Trend:
        use = rows.used & jnp.isfinite(values)
        is_known, weights = use.sum() >= LEAST_ROWS, use.astype(values.dtype)
        centre, values = _tame(values, use)
        model, residuals = fit_regression(inputs, values[:, None], weights)
        model = jax.tree.map(jnp.nan_to_num, model)
        slopes = jax.grad(lambda x: model(x).sum())(inputs[:SLOPE_ROWS]) * spread
        slopes = slopes[:, actions.shape[1] :]
        effect = jnp.mean(slopes**2, axis=0)
        noise = jnp.sqrt(jnp.mean(residuals[:, 0] ** 2, where=use))
        # Shares of the whole variance, so a trend that is only noise singles out no column.
        shares = jnp.nan_to_num(jnp.stack([effect, slopes.var(axis=0)]) / (effect.sum() + noise**2))
        model = replace(model, intercept=model.intercept + centre)
        noise, swing = jnp.where(
            is_known, jnp.stack([noise, model(inputs)[:, 0].std(where=use)]), 0
        )
        return Trend(model, spread > 0, is_known, noise, swing, relevance=shares[0], bend=shares[1])

    return jax.lax.map(fit, targets(rows.objective, rows.outcome).T)


def _tame(values: Array, use: Array) -> tuple[Array, Array]:
    """The median, and the values less the median with the wild ones cut back."""
    ranks = (jnp.array([1, 5, 9]) * use.sum()) // 10
    low, centre, high = jnp.sort(jnp.where(use, values, jnp.inf))[ranks]
    centre, reach = jnp.where(use.any(), centre, 0), jnp.where(high > low, high - low, jnp.inf)
    return centre, jnp.where(use, jnp.clip(values - centre, -FENCE * reach, FENCE * reach), 0)
