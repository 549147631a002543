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
from cpcjax._math.arrays import blank_like, put_if, take, take_row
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
    coins: Float[Array, "runs T"]  # uniform; a step is a control if this is under its chance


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
    if calibration and any(is_average) and not len(calibration.training):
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
    steps, control = jnp.arange(most_steps), 0 if guard.control is None else guard.control
    is_aside = (draws.coins < control) | permit.is_scheduled(guard, steps)  # these never move

    def at(omega: Array) -> Rehearsed:
        opened = open_ledgers(_with_omega(guard, varied, omega), horizon)
        quantiles = jnp.zeros((1, len(guard.constraints)), omega.dtype)
        if (calibration := opened.calibration) is not None:
            table = jax.tree.map(lambda x: x[0], calibration.table)
            is_weighted = calibration.weigher.is_weighted
            tests = (rows.weight if is_weighted else jnp.ones(1, omega.dtype)) / size.copies
            each = jax.vmap(jax.vmap(conformal.quantile, (0, None, None)), (None, None, 0))
            quantiles = each(table, opened.epsilon[0], tests)
        run = partial(_run, opened, size, rows, quantiles, most_awaited)
        moves, first = jax.vmap(run)(draws.rows, is_aside)
        tried = jnp.sum(~is_aside & (steps < size.steps))
        share = jnp.where(opened.status == 0, (tried - moves.sum()) / jnp.maximum(tried, 1), 1)
        return Rehearsed(share, first.mean())

    return jax.vmap(at)(omegas)


class _Progress(NamedTuple):
    ledgers: Ledgers
    awaited: Exposure
    recent: Decision  # with a row for each step that may be awaited
    moves: Int[Array, ""]
    first_moves: Int[Array, ""]


def _run(
    guard: Guard,
    size: Size,
    rows: Resampled,
    quantiles: Array,
    most_awaited: int,
    drawn: Array,
    aside: Array,
) -> tuple[Array, Array]:
    """One run: how many steps moved, and how many did before the first outcome was told."""
    unknown = jnp.full(1, jnp.nan, guard.dtype)  # an action that is like no safe one

    def decide(step: Array, ledgers: Ledgers, awaited: Exposure) -> Decision:
        row, is_aside = take(drawn, step), take(aside, step)
        prediction, margin = take(rows.prediction, row), take(rows.unit, row) * take(quantiles, row)
        reason = jnp.where(jnp.isfinite(margin).all(), Reason.CANDIDATE, Reason.FEW_SCORES)
        bound = permit.for_each_promise(guard, Bound(prediction + margin, prediction, reason))
        situation = permit.Situation(unknown[:0], unknown[None], bound, None)
        terms = permit.ledgers_terms(ledgers, awaited, step, situation)
        allowed = permit.is_allowed(ledgers, terms, None, unknown)
        chance = allowed * jnp.asarray(0 if guard.control is None else guard.control, guard.dtype)
        stays, is_open = is_aside | ~allowed, ~is_aside & permit.is_open(ledgers, awaited)
        return Decision(unknown, None, terms.bound, stays, is_open, prediction, is_aside, chance)

    def told_before(step: Array) -> Array:
        return jnp.maximum(step - size.delay, 0) // size.batch * size.batch

    def tell(step: Array, now: _Progress) -> _Progress:
        decision = take_row(now.recent, step % most_awaited)
        outcome = take(rows.outcome, take(drawn, step))
        ledgers = charge.settle(now.ledgers, decision, Observed(outcome, was_held=True))[0]
        if (own := ledgers.randomised) is not None:
            ledgers = ledgers._replace(randomised=own.read(own.headroom(decision, outcome)))
        awaited = now.awaited.plus(charge.exposure(ledgers, decision), -1)
        return now._replace(ledgers=ledgers, awaited=awaited)

    def ask(step: Array, now: _Progress) -> _Progress:
        new = decide(step, now.ledgers, now.awaited)
        now = _Progress(
            ledgers=now.ledgers.map(lambda ledger: ledger.hold(new)),
            awaited=now.awaited.plus(charge.exposure(now.ledgers, new)),
            recent=put_if(True, now.recent, step % most_awaited, new),
            moves=now.moves + ~new.is_fallback,
            first_moves=now.first_moves + (~new.is_fallback & (told_before(step) == 0)),
        )
        return jax.lax.fori_loop(told_before(step), told_before(step + 1), tell, now)

    zero, none = jnp.int32(0), Exposure.none(guard.omega)
    recent = blank_like(jax.eval_shape(decide, zero, guard.ledgers, none), most_awaited)
    last = jax.lax.fori_loop(0, size.steps, ask, _Progress(guard.ledgers, none, recent, zero, zero))
    return last.moves, last.first_moves
