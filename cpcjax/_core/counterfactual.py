"""The conformal bound on what the baseline would have had. Outcomes are oriented: it is an upper
bound, and a lower bound is the upper bound of −Y."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cpcjax._core.reasons import Reason
from cpcjax._core.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._core.settings import Drift
from cpcjax._core.weighting import Weigher
from cpcjax._math import conformal
from cpcjax._math.arrays import put, resize
from cpcjax._math.regression import Regression, Spread, fit_regression, fit_spread


class Calibration(eqx.Module):
    predictor: Any  # Ŷ: the user's, in the user's orientation, or a fitted `Regression`
    signs: Float[Array, " k"]
    spread: Spread | None
    weigher: Weigher
    training: Rows
    rows: Rows  # the calibration rows; with drift, a buffer of fixed size
    scores: Float[Array, "n k"]
    policy_weights: Float[Array, "n m"]  # 0 for padding
    context_weights: Float[Array, " n"]
    table: conformal.ScoreTable | None  # one for each (baseline, constraint)


class Bound(NamedTuple):
    value: Float[Array, " k"]  # the highest of the baselines' bounds
    prediction: Float[Array, " k"]  # Ŷ at the first baseline's action
    reason: Int[Array, ""]  # why the value is of no use, or CANDIDATE


def _predict(calibration: Calibration, contexts: Array, actions: Array) -> Array:
    if isinstance(calibration.predictor, Regression):
        return calibration.predictor(jnp.hstack([actions, contexts]))
    values = calibration.weigher.layout.apply(calibration.predictor, contexts, actions)
    if values.shape[1] != len(calibration.signs):
        raise ValueError(
            f"the predictor returns {values.shape[1]} values, but needs {len(calibration.signs)}, "
            "one for each constraint"
        )
    return values * calibration.signs


def spread(calibration: Calibration, contexts: Array, actions: Array) -> Array | float:
    """What each residual is divided by to give a score."""
    return (
        1.0 if calibration.spread is None else calibration.spread(jnp.hstack([actions, contexts]))
    )


def calibrate(
    rows: Rows, train_rows: int, predictor: Any, signs: Array, weigher: Weigher, normalise: bool
) -> tuple[Calibration, Array]:
    """Fit on the training rows and score the others. Also returns every row's policy weights."""
    policy = jnp.where(rows.mask, weigher.policy_weights(rows.context, rows.action), 0)
    ratios = weigher.context_weights(rows.context)
    training = rows[: min(train_rows, MOST_TRAINING_ROWS)]
    # Ŷ matters where the baselines go; the other rows keep a little weight, in case few do.
    relevant = (policy[: len(training)] > 0).any(axis=1)
    emphasis = jnp.where(relevant, 1, 1e-4).astype(signs.dtype) * training.used
    residuals = None
    if predictor is None:
        if train_rows < 2:
            raise ValueError(
                "the built-in predictor needs 2 training rows: add history or a predictor"
            )
        predictor, residuals = fit_regression(training.inputs, training.outcome, emphasis)
    calibration = Calibration(
        predictor, signs, None, weigher, training, rows, rows.outcome, policy, ratios, None
    )
    errors = rows.outcome - _predict(calibration, rows.context, rows.action)
    if normalise and train_rows >= 2:
        residuals = errors[: len(training)] if residuals is None else residuals
        calibration = replace(calibration, spread=fit_spread(training.inputs, residuals, emphasis))
    scores = errors / spread(calibration, rows.context, rows.action)
    return _with_rows(replace(calibration, scores=scores), lambda x: x[train_rows:]), policy


def _with_rows(calibration: Calibration, change: Any) -> Calibration:
    """Apply one change to everything that has a row for each calibration row."""
    names = "rows", "scores", "policy_weights", "context_weights"
    return replace(calibration, **{n: jax.tree.map(change, getattr(calibration, n)) for n in names})


def keep_newest(calibration: Calibration, size: int) -> Calibration:
    """A buffer of `size` rows: the newest, or all of them and padding."""
    order = jnp.argsort(jnp.where(calibration.rows.used, -calibration.rows.time, jnp.inf))
    return _with_rows(calibration, lambda column: resize(column[order], size))


def weights(calibration: Calibration, drift: Drift | None, step: Array | int) -> Array:
    """Every calibration row's weight for every baseline, at this step."""
    product = jnp.where(calibration.rows.used, calibration.context_weights, 0)
    if drift is not None:
        product *= drift.weight(step - calibration.rows.time)
    return product[:, None] * calibration.policy_weights


def tabulate(calibration: Calibration, drift: Drift | None, step: Array | int) -> Calibration:
    """Sort and accumulate the scores: once a run, or once a step with drift."""
    each = jax.vmap(jax.vmap(conformal.tabulate, (1, None)), (None, 1))
    return replace(calibration, table=each(calibration.scores, weights(calibration, drift, step)))


def has_valid_weights(calibration: Calibration) -> Array:
    assert calibration.table is not None
    return calibration.table.valid.all()


def bound(calibration: Calibration, epsilon: Array, context: Array, baselines: Array) -> Bound:
    """Û = Ŷ + spread · quantile at each baseline's action, and the highest of them."""
    assert calibration.table is not None
    contexts = jnp.broadcast_to(context, (len(baselines), len(context)))
    predictions = _predict(calibration, contexts, baselines)
    test = calibration.weigher.test_weights(context, baselines)
    each = jax.vmap(jax.vmap(conformal.quantile, (0, None, None)))
    margins = spread(calibration, contexts, baselines) * each(calibration.table, epsilon, test)
    few = (calibration.rows.mask.sum(axis=0) + 1) * epsilon < 1 - 1e-6
    reason = jnp.where(few.any(), Reason.FEW_SCORES, Reason.NO_OVERLAP)
    reason = jnp.where(jnp.isfinite(margins).all(), Reason.CANDIDATE, reason)
    reason = jnp.where(jnp.isfinite(predictions).all(), reason, Reason.INVALID_INPUT)
    reason = jnp.where(
        (test > 0).all() & has_valid_weights(calibration), reason, Reason.INVALID_WEIGHT
    )
    return Bound(jnp.max(predictions + margins, axis=0), predictions[0], reason)


def add_row(calibration: Calibration, row: Rows, prediction: Array, use: Array) -> Calibration:
    """Replace the oldest row with a scheduled step of the first baseline, at a typical weight."""
    old = calibration.rows
    score = (row.outcome - prediction) / spread(calibration, row.context, row.action)
    slot = jnp.argmin(jnp.where(old.used, old.time, -jnp.inf))
    use &= jnp.isfinite(score).all()
    typical = jnp.mean(weights(calibration, None, 0)[:, 0], where=old.mask[:, 0])
    policy = jnp.where(typical > 0, typical, 1) * row.mask

    def write(column: Array, new: Array) -> Array:
        return put(column, slot, jnp.where(use, new[0], column[slot]))

    return replace(
        calibration,
        rows=jax.tree.map(write, old, row),
        scores=write(calibration.scores, score),
        policy_weights=write(calibration.policy_weights, policy),
        context_weights=write(calibration.context_weights, jnp.ones_like(row.time)),
    )


def reweight(calibration: Calibration, contexts: Array) -> Calibration:
    """Weight the same scores towards the population of these unlabelled contexts."""
    weigher = calibration.weigher.learn_ratio(calibration.training, calibration.rows, contexts)
    ratios = weigher.learned_ratio(calibration.rows.context)  # type: ignore[misc]
    return replace(calibration, weigher=weigher, context_weights=ratios)


def recalibrate(calibration: Calibration, fresh: Rows, train_rows: int) -> Calibration:
    """Replace the scores with those of fresh baseline rows. Ŷ stays as it is."""
    errors = fresh.outcome - _predict(calibration, fresh.context, fresh.action)
    renewed = replace(
        calibration,
        weigher=calibration.weigher.reset(),
        training=jax.tree.map(lambda x: resize(x[:train_rows], len(calibration.training)), fresh),
        rows=fresh,
        scores=errors / spread(calibration, fresh.context, fresh.action),
        policy_weights=fresh.mask.astype(errors.dtype),
        context_weights=jnp.ones_like(fresh.time),
    )
    size = max(len(calibration.rows), len(fresh) - train_rows)
    return _with_rows(renewed, lambda column: resize(column[train_rows:], size))
