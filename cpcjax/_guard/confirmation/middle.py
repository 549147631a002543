"""M: for one target, a prediction of the middle of a unit's two possible results.

Any M that does not look at the step's own coin gives a valid verdict, and a good one narrows the
interval. This one is a linear regression on Ŷ and on the context. It starts from the history and
from every step that was told before the freeze, and goes on by recursive least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard.calibration import Calibration
from cpcjax._math.arrays import dot, moments, select, ulp

MOST_COLUMNS = 128  # of the context, which bounds the cost of a step; Ŷ still reads them all
LEAST_ROWS = 8  # fewer do not show how noisy a target is
MOST_ROWS = 2000  # that the past counts as, so that the confirmation's own steps can correct it
WILD = 10  # times the history's standard deviation
# Ridge penalties for the context, for each of its columns. At 1, the context is expected to
# explain as much of a target as the noise does.
PENALTIES = tuple(4.0**power for power in range(-3, 3))


def covariates(prediction: Float[Array, "*n k"], context: Float[Array, "*n c"]) -> Array:
    """What M may know of a unit."""
    return jnp.concatenate([prediction, context[..., :MOST_COLUMNS]], axis=-1)


def rounding(level: Array) -> Array:
    """Values of this size that vary by less than this are constant."""
    return max(16 * ulp(level), 1e-12) * jnp.abs(level)


def standard_deviation(variance: Array, level: Array) -> Array:
    """0 for a variance that is mere rounding, or that is not finite."""
    is_real = jnp.isfinite(variance) & (variance > rounding(level) ** 2)
    return jnp.where(is_real, jnp.sqrt(variance), 0)


class Moments(NamedTuple):
    """For each target, all that a regression needs of the rows in which it is known.

    A row is whether the step left the baseline, then its covariates, and then the target's value.
    """

    size: Float[Array, " targets"]
    mean: Float[Array, "targets row"]
    products: Float[Array, "targets row row"]  # of the deviations from that mean, summed

    @classmethod
    def empty(cls, outcomes: int, columns: int, dtype: np.dtype) -> "Moments":
        shape = 1 + outcomes, 2 + outcomes + min(columns, MOST_COLUMNS)
        return cls(*(jnp.zeros(x, dtype) for x in (shape[:1], shape, (*shape, shape[1]))))

    def add(self, moved: Array, known: Array, values: Float[Array, " targets"]) -> "Moments":
        """One more step, by Welford's update. A value that is NaN is left out."""
        rows = jax.vmap(lambda value: jnp.hstack([moved.astype(value.dtype), known, value]))(values)
        use = jnp.isfinite(rows).all(axis=1)
        size, offset = self.size + use, jnp.where(use[:, None], rows - self.mean, 0)
        shift = offset / jnp.maximum(size, 1)[:, None]
        products = self.products + offset[:, :, None] * (offset - shift)[:, None]
        return Moments(size, self.mean + shift, products)


class Regressor(NamedTuple):
    """Recursive least squares for one target, on (1, the arm as ±1, the standard covariates)."""

    weights: Float[Array, " features"]
    covariance: Float[Array, "features features"]  # of the weights, in units of the noise
    is_placed: Bool[Array, ""]  # false until the history or a step has shown the target's level

    def updated(self, features: Array, value: Array, use: Array) -> "Regressor":
        weights = self.weights.at[0].set(jnp.where(self.is_placed, self.weights[0], value))
        shared = dot(self.covariance, features)
        gain = shared / (1 + dot(features, shared))
        weights += gain * (value - dot(weights, features))
        new = Regressor(weights, self.covariance - jnp.outer(gain, shared), jnp.array(True))
        return select(use, new, self)


class Middle(NamedTuple):
    """M for every target. It reads as many of the covariates as `centre` has entries."""

    centre: Float[Array, " p"]
    scale: Float[Array, " p"]  # 1 over the standard deviation, or 0 for a constant
    regressors: Regressor

    def _features(self, sign: Array, known: Array) -> Array:
        """A wild unit is clipped. A rare level of a category is not wild, so it may lie further."""
        is_prediction = np.arange(len(self.centre)) < len(self.regressors.is_placed) - 1
        most = np.where(is_prediction, 5, 30).astype(known.dtype)
        standard = jnp.nan_to_num((known[: len(self.centre)] - self.centre) * self.scale)
        return jnp.hstack([jnp.ones_like(sign), sign, jnp.clip(standard, -most, most)])

    def predict(self, known: Array) -> Float[Array, " targets"]:
        features = self._features(jnp.zeros((), known.dtype), known)
        return jnp.nan_to_num(dot(self.regressors.weights, features))

    def learn(self, sign: Array, known: Array, values: Array, use: Array) -> "Middle":
        each = jax.vmap(Regressor.updated, (0, None, 0, 0))
        return self._replace(
            regressors=each(self.regressors, self._features(sign, known), values, use)
        )


class Past(NamedTuple):
    """The first baseline's calibration rows. Ŷ was not fitted on them, so it is as good there as
    on a new unit."""

    values: Float[Array, "n targets"]  # NaN where unknown, and in the rows of other baselines
    predictions: Float[Array, "n k"]
    contexts: Float[Array, "n c"]

    @classmethod
    def of(cls, calibration: Calibration | None, omega: Array, columns: int) -> "Past":
        if calibration is None:
            shapes = (1, 1 + len(omega)), (1, len(omega)), (1, columns)
            values, *rest = (jnp.zeros(shape, omega.dtype) for shape in shapes)
            return cls(values + jnp.nan, *rest)
        rows = calibration.rows
        values = jnp.column_stack([rows.objective, rows.outcome])
        values = jnp.where(rows.mask[:, :1] & jnp.isfinite(values), values, jnp.nan)
        return cls(values, calibration.predictions, rows.context)

    def moments(self) -> Moments:
        known = covariates(self.predictions, self.contexts)

        def one(values: Array) -> Moments:
            rows = jnp.column_stack([jnp.zeros_like(values), known, values])
            use = jnp.isfinite(rows).all(axis=1, keepdims=True)
            mean = jnp.where(use, rows, 0).sum(axis=0) / jnp.maximum(use.sum(), 1)
            offsets = jnp.where(use, rows - mean, 0)
            return Moments(use.sum(dtype=rows.dtype), mean, dot(offsets.T, offsets))

        return jax.vmap(one, 1)(self.values)


def on_prediction(past: Past) -> tuple[Middle, Float[Array, " targets"]]:
    """An M that reads Ŷ alone, and the history's noise around it, which is 0 where unknown.

    It is cheap, so a plan uses it. A confirmation that release 0.3.0 began keeps it.
    """
    is_used = jnp.isfinite(past.values[:, 1]).astype(past.values.dtype)
    centre, spread = moments(past.predictions, is_used, 0)
    scale = jnp.where(spread > rounding(centre), 1 / spread, 0)
    regressors, noise = jax.vmap(_line, (None, 1))((past.predictions - centre) * scale, past.values)
    return Middle(centre, scale, regressors), noise


def _line(standard: Float[Array, "n k"], values: Float[Array, " n"]) -> tuple[Regressor, Array]:
    """A straight line in the one column of Ŷ that explains most. The history counts as one step
    for the level, which the policy will change, and as ten for the slopes."""
    use = jnp.isfinite(values)
    share = use.astype(values.dtype) / jnp.maximum(use.sum(), 1)
    level = dot(share, jnp.where(use, values, 0))
    centred = jnp.where(use, values - level, 0)
    slopes = dot(share * centred, standard)
    slopes = jnp.where(np.arange(len(slopes)) == jnp.argmax(jnp.abs(slopes)), slopes, 0)
    variance = dot(share, (centred - dot(standard, slopes)) ** 2)
    is_known = use.sum() >= LEAST_ROWS
    doubt = jnp.array([1, 1, *[0.1] * len(slopes)], values.dtype) * jnp.where(is_known, 1, 10)
    weights = jnp.concatenate([jnp.stack([level, 0 * level]), slopes])
    noise = jnp.where(is_known, standard_deviation(variance, level), 0)
    return Regressor(weights, jnp.diag(doubt), use.any()), noise


def _unless_wild(told: Moments, history: Moments) -> Moments:
    """Steps that vary far more than the history hold a typing slip, which would spoil M."""
    own, usual = (x.products[:, -1, -1] / jnp.maximum(x.size, 1) for x in (told, history))
    is_wild = (history.size >= LEAST_ROWS) & (usual > 0) & ~(own <= WILD**2 * usual)
    return jax.tree.map(lambda x: jnp.where(is_wild, 0, x.T).T, told)


def on_context(past: Past, told: Moments) -> tuple[Middle, Float[Array, " targets"]]:
    """An M that reads the context too, and the noise that it leaves, which is ∞ where unknown.

    The history and the steps share their slopes, and each keeps a level of its own. So a change
    since the history is not mistaken for an effect of the context.
    """
    history = past.moments()
    told = _unless_wild(told, history)
    rows = jnp.maximum(history.size - 1, 0) + jnp.maximum(told.size - 1, 0)
    mean = jnp.where(history.size[:, None] > 0, history.mean, told.mean)
    products = history.products + told.products
    variance = jnp.diagonal(products, axis1=1, axis2=2) / jnp.maximum(rows, 1)[:, None]
    spread = standard_deviation(variance, mean)
    inverse = jnp.where(spread > 0, 1 / spread, 0)
    # Every row of the history has the first outcome, so that target's rows set the scale for all.
    centre, scale = mean[1, 1:-1], inverse[1, 1:-1]

    def one(rows: Array, mean: Array, products: Array, unit: Array) -> tuple[Regressor, Array]:
        scales = jnp.hstack([jnp.ones_like(unit), scale, jnp.where(unit > 0, 1 / unit, 0)])
        weight = jnp.minimum(MOST_ROWS / jnp.maximum(rows, 1), 1)
        standard = jnp.nan_to_num(weight * products * scales * scales[:, None], posinf=0, neginf=0)
        slopes, covariance, left = _ridge(standard, weight * rows, past.predictions.shape[1])
        level = mean[-1] + unit * dot(slopes, (centre - mean[1:-1]) * scale)
        # The past counts as one step for the level and the arm, which the policy will change.
        doubt = jnp.where(rows >= LEAST_ROWS, 1, 10) * (np.arange(len(slopes) + 2) < 2)
        covariance = jnp.pad(covariance, (2, 0)) + jnp.diag(doubt.astype(unit.dtype))
        weights = jnp.hstack([level, 0 * level, unit * slopes])
        noise = jnp.where((rows >= LEAST_ROWS) & (unit > 0), unit * jnp.sqrt(left), jnp.inf)
        return Regressor(weights, covariance, rows > 0), noise

    regressors, noise = jax.vmap(one)(rows, mean, products, spread[:, -1])
    return Middle(centre, scale, regressors), noise


def _ridge(products: Array, rows: Array, outcomes: int) -> tuple[Array, Array, Array]:
    """The covariates' slopes, their covariance, and the variance that is left of the target.

    The penalty on the context is the one with the highest marginal likelihood, under a weak prior
    that favours 1. So a context that explains nothing costs next to nothing.
    """
    size = len(products)
    is_context = np.arange(size - 1) > outcomes

    def fit(multiple: Array) -> tuple[Array, Array]:
        penalties = jnp.where(is_context, multiple * int(is_context.sum()), 1)
        swept, log_determinant = _sweep(products + jnp.diag(jnp.append(penalties, 1e-6)))
        evidence = jnp.log(penalties).sum() - log_determinant - rows * jnp.log(swept[-1, -1])
        return swept, jnp.nan_to_num(evidence - jnp.log(multiple) ** 2 / 4, nan=-jnp.inf)

    each, evidence = jax.vmap(fit)(jnp.asarray(PENALTIES, products.dtype))
    swept = jnp.where(jnp.isfinite(evidence.max()), each[jnp.argmax(evidence)], 0)
    return swept[1:-1, -1], -swept[1:-1, 1:-1], swept[-1, -1] / jnp.maximum(rows, 1)


def _sweep(matrix: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination of all but the last row: [[A, b], [bᵀ, c]] becomes
    [[−A⁻¹, A⁻¹b], [bᵀA⁻¹, c − bᵀA⁻¹b]]. Also returns ln det A.

    This is plain JAX, since batched calls of LAPACK can deadlock under a user's `vmap`.
    """

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        now, log_determinant = carry
        is_pivot, pivot = jnp.arange(len(now)) == i, now[i, i]
        row = jnp.where(is_pivot, -1, now[i])
        rest = jnp.where(is_pivot | is_pivot[:, None], 0, now)
        return rest - jnp.outer(row, row / pivot), log_determinant + jnp.log(pivot)

    return jax.lax.fori_loop(0, len(matrix) - 1, eliminate, (matrix, jnp.zeros((), matrix.dtype)))
