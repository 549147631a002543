"""The conformal bound on what the baseline would have had.

A model Ŷ is fitted on the training rows. Each calibration row gives a score, Y − Ŷ, and the bound
is Û = Ŷ + the scores' weighted 1 − ε quantile. Outcomes are oriented, so it is always an upper
bound: a lower bound on Y is the upper bound of −Y.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax import conformal
from cpcjax._guard.weighting import Weigher, make_weigher
from cpcjax._inputs.constraints import signs
from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._inputs.settings import Drift, Settings
from cpcjax._inputs.task import Inputs
from cpcjax._inputs.values import RowFunction
from cpcjax._math.arrays import put_if, resize
from cpcjax._math.regression import Regression, Spread, fit_spread
from cpcjax._reasons import Reason, first_reason

_BY_ROW = "rows", "scores", "units", "policy_weights", "context_weights"


class Calibration(eqx.Module):
    """Ŷ, and the rows whose scores and weights turn it into a bound."""

    predictor: RowFunction | Regression  # Ŷ: the user's, in the user's orientation, or fitted
    signs: Float[Array, " k"]
    scale: RowFunction | Spread | None  # what scores are divided by: the user's, or fitted
    weigher: Weigher
    training: Rows
    residuals: Float[Array, "training k"]  # Y − Ŷ on those, each as if it had not been fitted
    rows: Rows  # the calibration rows; with drift, a buffer of fixed size
    scores: Float[Array, "n k"]
    units: Float[Array, "n k"] | None  # `scale` on those rows
    policy_weights: Float[Array, "n m"]  # 0 for padding
    context_weights: Float[Array, " n"]
    table: conformal.ScoreTable | None  # one for each (baseline, constraint), from `tabulate`

    def predict(self, contexts: Array, actions: Array) -> Float[Array, "rows k"]:
        """Ŷ, oriented."""
        if isinstance(self.predictor, Regression):
            return self.predictor(self.weigher.layout.inputs(actions, contexts))
        values = self.weigher.layout.apply(self.predictor, contexts, actions)
        if values.shape[1] != len(self.signs):
            raise ValueError(
                f"the predictor returns {values.shape[1]} values, but needs {len(self.signs)}, "
                "one for each constraint"
            )
        return values * self.signs

    def unit(self, contexts: Array, actions: Array) -> Array | float:
        """What each residual is divided by to give a score; NaN where the user's is not above 0."""
        if self.scale is None:
            return 1.0
        if isinstance(self.scale, Spread):
            return self.scale(self.weigher.layout.inputs(actions, contexts))
        values = self.weigher.layout.apply(self.scale, contexts, actions)
        if values.shape[1] not in (1, len(self.signs)):
            raise ValueError(
                f"scale returns {values.shape[1]} values: give one, or one for each constraint"
            )
        is_valid = (values > 0) & (values < jnp.inf)
        return jnp.where(is_valid, values, jnp.nan) * jnp.ones_like(self.signs)

    @property
    def has_own_scale(self) -> bool:
        return self.scale is not None and not isinstance(self.scale, Spread)

    def scoring(self, rows: Rows, errors: Float[Array, "n k"]) -> "Calibration":
        """With these rows to calibrate on, whose outcomes less Ŷ are the `errors`."""
        units = self.unit(rows.context, rows.action)
        kept = None if self.scale is None else jnp.asarray(units)
        return replace(self, rows=rows, scores=errors / units, units=kept)

    @property
    def row_units(self) -> Array | float:
        return 1.0 if self.units is None else self.units

    @property
    def predictions(self) -> Float[Array, "n k"]:
        """Ŷ on the calibration rows, recovered from their scores."""
        return self.rows.outcome - self.scores * self.row_units

    def weights(self, drift: Drift | None = None, step: Array | int = 0) -> Float[Array, "n m"]:
        """Every calibration row's weight for every baseline, at this step."""
        product = jnp.where(self.rows.used, self.context_weights, 0)
        if drift is not None:
            product *= drift.weight(step - self.rows.time)
        return product[:, None] * self.policy_weights

    @property
    def has_valid_weights(self) -> Bool[Array, ""]:
        assert self.table is not None
        return self.table.valid.all()

    def with_rows(self, change: Callable[[Array], Array]) -> "Calibration":
        """Apply one change to everything that has a row for each calibration row."""
        return replace(self, **{x: jax.tree.map(change, getattr(self, x)) for x in _BY_ROW})


class Bound(NamedTuple):
    """What one step's outcomes are compared with."""

    value: Float[Array, " k"]  # the highest of the baselines' bounds
    prediction: Float[Array, " k"]  # Ŷ at the first baseline's action
    reason: Int[Array, ""]  # why the value is of no use, or CANDIDATE


def calibrate(inputs: Inputs, settings: Settings) -> tuple[Calibration, Float[Array, "rows m"]]:
    """Fit on the training rows and score the others. Also returns every row's policy weights.

    Nothing that is fitted ever sees a calibration row. That is what makes their scores exchangeable
    with a new step's, however well or badly Ŷ fits.
    """
    rows, train_rows, drift = inputs.rows, inputs.train_rows, settings.drift
    training = rows[: min(train_rows, MOST_TRAINING_ROWS)]
    weigher = make_weigher(inputs, training, may_reweight=settings.changepoint is not None)
    policy = jnp.where(rows.mask, weigher.policy_weights(rows.context, rows.action), 0)
    # Ŷ matters where the baselines go; the other rows keep a little weight, in case few do.
    relevant = (policy[: len(training)] > 0).any(axis=1)
    emphasis = jnp.where(relevant, 1, 1e-4).astype(policy.dtype) * training.used
    predictor: RowFunction | Regression | None = inputs.predictor
    residuals, known = None, inputs.layout.inputs(training.action, training.context)
    if predictor is None:
        predictor, residuals = inputs.fit_predictor(known, training.outcome, emphasis)
    calibration = Calibration(
        predictor=predictor,
        signs=signs(inputs.constraints, policy.dtype),
        scale=inputs.scale,
        weigher=weigher,
        training=training,
        residuals=training.outcome,
        rows=rows,
        scores=rows.outcome,
        units=None,
        policy_weights=policy,
        context_weights=weigher.context_weights(rows.context),
        table=None,
    )
    errors = rows.outcome - calibration.predict(rows.context, rows.action)
    residuals = errors[: len(training)] if residuals is None else residuals
    if settings.preset.scores == "normalised" and train_rows >= 2:
        calibration = replace(calibration, scale=fit_spread(known, residuals, emphasis))
    calibration = replace(calibration.scoring(rows, errors), residuals=residuals)
    calibration = calibration.with_rows(lambda column: column[train_rows:])
    if drift and drift.buffer:
        calibration = _keep_newest(calibration, drift.buffer)
    return tabulate(calibration, drift, 0), policy


def _keep_newest(calibration: Calibration, size: int) -> Calibration:
    """A buffer of `size` rows: the newest, or all of them and padding."""
    order = jnp.argsort(jnp.where(calibration.rows.used, -calibration.rows.time, jnp.inf))
    return calibration.with_rows(lambda column: resize(column[order], size))


def tabulate(calibration: Calibration, drift: Drift | None, step: Array | int) -> Calibration:
    """Sort and accumulate the scores: once a run, or once a step with drift."""
    each = jax.vmap(jax.vmap(conformal.tabulate, (1, None)), (None, 1))
    return replace(calibration, table=each(calibration.scores, calibration.weights(drift, step)))


def conformal_bound(
    calibration: Calibration, epsilon: Array, context: Array, baselines: Float[Array, "m d"]
) -> Bound:
    """Û = Ŷ + unit · quantile at each baseline's action, and the highest of them.

    The quantile is infinite if the step's own weight is over a share ε of all the weight. That
    happens where there are too few rows, or where few of them are like this step.
    """
    assert calibration.table is not None
    contexts = jnp.broadcast_to(context, (len(baselines), len(context)))
    predictions = calibration.predict(contexts, baselines)
    test = calibration.weigher.test_weights(context, baselines)
    each = jax.vmap(jax.vmap(conformal.quantile, (0, None, None)))
    units = calibration.unit(contexts, baselines)
    margins = units * each(calibration.table, epsilon, test)
    few = (calibration.rows.mask.sum(axis=0) + 1) * epsilon < 1 - 1e-6
    reason = first_reason(
        (~((test > 0).all() & calibration.has_valid_weights), Reason.INVALID_WEIGHT),
        (~jnp.isfinite(predictions + units).all(), Reason.INVALID_INPUT),
        (jnp.isfinite(margins).all(), Reason.CANDIDATE),
        (few.any(), Reason.FEW_SCORES),
        otherwise=Reason.NO_OVERLAP,
    )
    return Bound(jnp.max(predictions + margins, axis=0), predictions[0], reason)


def add_row(
    calibration: Calibration, row: Rows, prediction: Array, unit: Array | float, use: Array
) -> Calibration:
    """Replace the oldest row with a scheduled step of the first baseline, at a typical weight."""
    old = calibration.rows
    score = (row.outcome - prediction) / unit
    slot = jnp.argmin(jnp.where(old.used, old.time, -jnp.inf))
    use &= jnp.isfinite(score).all()
    typical = jnp.mean(calibration.weights()[:, 0], where=old.mask[:, 0])
    policy = jnp.where(typical > 0, typical, 1) * row.mask
    units = None if calibration.units is None else unit * jnp.ones_like(score)
    new = dict(zip(_BY_ROW, (row, score, units, policy, jnp.ones_like(row.time)), strict=True))
    columns = {name: getattr(calibration, name) for name in _BY_ROW}
    return replace(calibration, **put_if(use, columns, slot, jax.tree.map(lambda x: x[0], new)))
