"""Rehearsing a trial on its own history, to see how often the guard would let it move.

The rehearsal takes an action that is exactly as good as the baseline's, so each step is a row of
the history, drawn again. It runs the guard's real ledgers on those steps, with the trial's own
rounds, delay, controls, ε and confidence. It is a forecast for `plan`, and no guarantee rests on
it.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax import conformal
from cpcjax._guard import charge, permit
from cpcjax._guard.calibration import Bound
from cpcjax._guard.promises.ledger import Decision, Exposure, Horizon, Observed
from cpcjax._guard.state import Guard, Ledgers, Monitors, open_ledgers
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import put, take
from cpcjax._reasons import Reason


class Resampled(NamedTuple):
    """The rows of the history that can stand in for a step of the first baseline."""

    outcome: Float[Array, "n k"]
    prediction: Float[Array, "n k"]  # Ŷ, from a fit that did not see the row
    unit: Float[Array, "n k"]  # what the scores' quantile is multiplied by
    weight: Float[Array, " n"]  # how likely each is to be drawn; also its weight as a test point


class Draws(NamedTuple):
    """The draws of many runs."""

    rows: Int[Array, "runs T"]  # indices of the resampled rows
    is_aside: Bool[Array, "runs T"]  # a control or a scheduled step, which never tries to move


class Size(NamedTuple):
    """What a plan varies, besides ω and the limits."""

    steps: int
    batch: int
    delay: int
    copies: float  # how many times each calibration row counts


class Rehearsed(NamedTuple):
    """Means over the runs, for each ω."""

    fallback_share: Float[Array, " omegas"]  # of the steps that tried to move
    first_moves: Float[Array, " omegas"]  # steps that moved before any outcome was in


def resampled(guard: Guard) -> Resampled:
    """The calibration rows, weighted for the first baseline; and without weights or a scale of
    the user's, the training rows too."""
    calibration, drift = guard.calibration, guard.settings.drift
    assert calibration is not None

    def of(rows: Rows, prediction: Array, unit: Array | float, weight: Array) -> Resampled:
        return Resampled(
            rows.outcome, prediction, jnp.ones_like(prediction) * unit, weight.astype(guard.dtype)
        )

    weights, training = calibration.weights(drift, guard.issued), calibration.training
    found = of(calibration.rows, calibration.predictions, calibration.row_units, weights[:, 0])
    if calibration.weigher.is_weighted or drift is not None or calibration.has_own_scale:
        return found
    unit = calibration.unit(training.context, training.action)
    more = of(training, training.outcome - calibration.residuals, unit, training.mask[:, 0])
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), found, more)


def with_promises(guard: Guard, settings: Settings, constraints: tuple[Constraint, ...]) -> Guard:
    """A copy of the guard with other promises, and with nothing that a rehearsal does not need.

    A trial with its own predictor has no training rows, which an average would set aside. The
    calibration rows stand in for them.
    """
    calibration, is_average = guard.calibration, tuple(c.average for c in constraints)
    float64 = partial(np.asarray, dtype=float)  # as a trial is; and 1 and 1.0 are then one program
    assert calibration is not None
    if any(is_average) and not len(calibration.training):
        rows = calibration.rows
        residuals = rows.outcome - calibration.predictions
        calibration = replace(calibration, training=rows, residuals=residuals)
    return replace(
        guard.without_waiting(),
        status=jax.device_put(np.int32(0)),
        settings=jax.tree.map(float64, settings),
        constraints=jax.tree.map(float64, constraints),
        calibration=calibration,
        ledgers=Ledgers(replace(guard.ledgers.each_step, is_average=is_average, lipschitz=None)),
        monitors=Monitors(None, None),
        told=None,
        comparison=None,
        granted=None,
    )


def _with_omega(guard: Guard, varied: Bool[Array, " k"], omega: Array) -> Guard:
    ks, each = np.flatnonzero(guard.relative), jnp.where(varied, omega, guard.omega)
    return eqx.tree_at(
        lambda g: [g.constraints[k].omega for k in ks],
        guard,
        [each[k] for k in ks],
        is_leaf=lambda node: node is None,
    )


def rehearse(
    guard: Guard, varied: Array, omegas: Array, size: Size, rows: Resampled, draws: Draws
) -> Rehearsed:
    """Every run of the draws, with each of the `omegas` for the constraints that are `varied`.

    One compilation serves every `size` whose rounds and delay are at most the settings'.
    """
    most_steps = draws.rows.shape[1]
    most_awaited = min(guard.settings.batch + guard.settings.delay, most_steps)
    horizon = Horizon(size.steps, size.batch + size.delay, size.copies, most_steps)

    def at(omega: Array) -> Rehearsed:
        opened = open_ledgers(_with_omega(guard, varied, omega), horizon)
        assert opened.calibration is not None
        table = jax.tree.map(lambda x: x[0], opened.calibration.table)
        is_weighted = opened.calibration.weigher.is_weighted
        tests = (rows.weight if is_weighted else jnp.ones(1, omega.dtype)) / size.copies
        each = jax.vmap(jax.vmap(conformal.quantile, (0, None, None)), (None, None, 0))
        run = partial(_run, opened, size, rows, each(table, opened.epsilon[0], tests), most_awaited)
        moves, first = jax.vmap(run)(draws)
        tried = jnp.sum(~draws.is_aside & (jnp.arange(most_steps) < size.steps))
        share = jnp.where(opened.status == 0, (tried - moves.sum()) / jnp.maximum(tried, 1), 1)
        return Rehearsed(share, first.mean())

    return jax.vmap(at)(omegas)


class _Progress(NamedTuple):
    ledgers: Ledgers
    awaited: Exposure
    marks: Bool[Array, "awaited 2"]  # whether each recent step was a fallback, and was open
    moves: Int[Array, ""]
    first_moves: Int[Array, ""]


def _run(
    guard: Guard, size: Size, rows: Resampled, quantiles: Array, most_awaited: int, draws: Draws
) -> tuple[Array, Array]:
    """One run: how many steps moved, and how many did before the first outcome was told."""
    unknown = jnp.full(guard.safe_actions.shape[1], jnp.nan, guard.dtype)  # like no safe action

    def bound_at(step: Array) -> Bound:
        row = take(draws.rows, step)
        prediction, margin = take(rows.prediction, row), take(rows.unit, row) * take(quantiles, row)
        reason = jnp.where(jnp.isfinite(margin).all(), Reason.CANDIDATE, Reason.FEW_SCORES)
        return permit.for_each_promise(guard, Bound(prediction + margin, prediction, reason))

    def told_before(step: Array) -> Array:
        return jnp.maximum(step - size.delay, 0) // size.batch * size.batch

    def tell(step: Array, now: _Progress) -> _Progress:
        marks = take(now.marks, step % most_awaited)
        decision = Decision(unknown, None, bound_at(step).value, marks[0], marks[1])
        observed = Observed(take(rows.outcome, take(draws.rows, step)))
        return now._replace(
            ledgers=charge.settle(now.ledgers, decision, observed)[0],
            awaited=now.awaited.plus(charge.exposure(now.ledgers, decision), -1),
        )

    def ask(step: Array, now: _Progress) -> _Progress:
        bound, tries = bound_at(step), ~take(draws.is_aside, step)
        situation = permit.Situation(unknown[:0], unknown[None], bound, None)
        terms = permit.ledgers_terms(now.ledgers, now.awaited, step, situation)
        moves = tries & permit.is_allowed(now.ledgers, terms, None, unknown)
        is_open = tries & permit.is_open(now.ledgers, now.awaited)
        decision = Decision(unknown, None, bound.value, ~moves, is_open)
        now = now._replace(
            awaited=now.awaited.plus(charge.exposure(now.ledgers, decision)),
            marks=put(now.marks, step % most_awaited, jnp.stack([~moves, is_open])),
            moves=now.moves + moves,
            first_moves=now.first_moves + (moves & (told_before(step) == 0)),
        )
        return jax.lax.fori_loop(told_before(step), told_before(step + 1), tell, now)

    zero, marks = jnp.int32(0), jnp.zeros((most_awaited, 2), bool)
    first = _Progress(guard.ledgers, Exposure.none(guard.omega), marks, zero, zero)
    last = jax.lax.fori_loop(0, size.steps, ask, first)
    return last.moves, last.first_moves
