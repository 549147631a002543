"""Before a step: `foresee` it, `assess` its terms, and `permit` a wish.

Part 1 of the guarantee is here and in `charge`. That flags only a step that left the trusted
actions, and `permit` lets a step leave them only while β is finite, which it never is with the
budget spent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax import schedule
from cpcjax._guard import average, changepoint, rounding, slope, watch
from cpcjax._guard.calibration import Bound, conformal_bound
from cpcjax._guard.state import Guard
from cpcjax._math.arrays import same_action
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Proposal, Terms, Wish

_INFINITE = Reason.FEW_SCORES, Reason.NO_OVERLAP, Reason.SHIFT  # why a bound may be infinite


class Outlook(NamedTuple):
    """All that is known of a step before any action. No choice of action can change it."""

    context: Float[Array, " c"]
    baselines: Float[Array, "m d"]
    bound: Bound
    sighting: watch.Sighting | None


def foresee(guard: Guard, context: Float[Array, " c"], baselines: Float[Array, "m d"]) -> Outlook:
    """Bound what the baselines would have had, and see whether the history covers this step."""
    unknown = jnp.full(len(guard.constraints), jnp.nan, guard.dtype)
    bound, seen = Bound(unknown, unknown, jnp.int32(Reason.CANDIDATE)), None
    if guard.calibration is not None:
        bound = conformal_bound(guard.calibration, guard.epsilon, context, baselines)
    if guard.account is not None:  # an average needs no quantile, so too few scores do not halt it
        value = jnp.where(
            guard.averaged, average.price(guard.account, bound.prediction), bound.value
        )
        bound = bound._replace(value=value)
    given = jnp.isfinite(context).all() & jnp.isfinite(baselines).all()
    bound = bound._replace(reason=jnp.where(given, bound.reason, Reason.INVALID_INPUT))
    bound = _within_limits(guard, bound)
    if guard.watch is not None:
        seen = watch.sight(guard.watch, context, baselines)
        bound = _doubt(guard, bound, seen.is_far.any(), Reason.NO_OVERLAP)
    return Outlook(context, baselines, bound, seen)


def _within_limits(guard: Guard, bound: Bound) -> Bound:
    """What each outcome is compared with: its threshold, or the bound clipped to its limits.

    A limit is a bound that needs no history, so it stands in for an infinite one.
    """
    values = []
    for value, c in zip(bound.value, guard.constraints, strict=True):
        sign = -1 if c.minimize else 1
        if c.threshold is not None:
            value = sign * c.threshold
        elif c.limits is not None and not c.average:
            value = jnp.clip(value, *jnp.sort(sign * jnp.asarray(c.limits)))
        values.append(value)
    value = jnp.stack(values).astype(guard.dtype)
    was_infinite = jnp.isin(bound.reason, np.array(_INFINITE, np.int32))
    reason = jnp.where(was_infinite & jnp.isfinite(value).all(), Reason.CANDIDATE, bound.reason)
    return Bound(value, bound.prediction, reason.astype(jnp.int32))


def _doubt(guard: Guard, bound: Bound, is_void: Array, why: Reason) -> Bound:
    """Where a check of the assumptions has failed, the history gives no bound."""
    if not guard.settings.preset._enforces_overlap:
        return bound
    reason = jnp.where(is_void & (bound.reason == Reason.CANDIDATE), why, bound.reason)
    value = jnp.where(is_void & ~guard.averaged, jnp.inf, bound.value)
    doubted = _within_limits(guard, Bound(value, bound.prediction, reason))
    if guard.account is None:
        return doubted
    return doubted._replace(
        reason=jnp.where(is_void, why, bound.reason).astype(jnp.int32)
    )  # no limit cures it


def assess(guard: Guard, outlook: Outlook, is_step: bool = True) -> Terms:
    """The terms of the next step: its bound, β, and whether it must fall back.

    A recommendation is no step, so neither the end of the run nor its timetable halts it.
    """
    bound, fixed = outlook.bound, guard.settings.beta
    if guard.watch is not None:
        bound = _doubt(guard, bound, guard.watch.has_shifted.any(), Reason.SHIFT)
    omega, lacks_room, awaits_room = guard.omega, jnp.array(False), jnp.array(False)
    if guard.account is not None:
        steps = guard.settings.steps
        room = average.room(guard.account, bound.value, omega * steps)
        lacks_room = is_step & jnp.any(guard.averaged & ~(room >= 0))
        awaits_room = is_step & jnp.any(guard.averaged & ~(room >= guard.worst_awaited_cost))
        pace = jnp.maximum(room / jnp.maximum(steps - guard.issued, 1), guard.account.toll)
        omega = jnp.where(guard.averaged, pace if is_step else omega + guard.account.toll, omega)
    halt = first_reason(
        (guard.status != 0, guard.status),
        (is_step & (guard.issued >= guard.settings.steps), Reason.FINISHED),
        (is_step & is_scheduled(guard, guard.issued), Reason.SCHEDULED),
        (at_changepoint(guard), Reason.CHANGEPOINT),
        (lacks_room, Reason.AVERAGE),
        (awaits_room, Reason.AWAITING),
        otherwise=bound.reason,
    )
    return Terms(
        step=guard.issued,
        context=outlook.context,
        baseline_action=outlook.baselines[0],
        bound=bound.value,
        prediction=bound.prediction,
        omega=omega,
        beta=beta_at(guard),
        flags_left=jnp.maximum(guard.schedule.budget - guard.flags, 0),
        can_spare_flag=(beta_at(guard, more_flags=1) < jnp.inf) & (fixed is None),
        halt=halt,
        is_guarded=True,
        is_certain=None
        if guard.slopes is None
        else jax.tree_util.Partial(_are_certain, guard.slopes, guard.omega, outlook.baselines),
    )


def _known_beta(guard: Guard, more_flags: int = 0) -> Float[Array, ""]:
    """β from the outcomes that are in."""
    if guard.settings.beta is not None:
        return jnp.asarray(guard.settings.beta)
    if guard.averaged.all():
        return jnp.zeros((), guard.dtype)
    return schedule.beta(guard.schedule, guard.flags + more_flags, guard.issued)


def beta_at(guard: Guard, more_flags: int = 0) -> Float[Array, ""]:
    """β, which is also infinite while the awaited steps could use up the budget."""
    beta = _known_beta(guard, more_flags)
    if guard.waiting is None:
        return beta
    is_open = (guard.waiting.at_risk == 0) | (guard.most_flags + more_flags < guard.schedule.budget)
    return jnp.where(is_open, beta, jnp.inf)


def at_changepoint(guard: Guard) -> Bool[Array, ""]:
    """Whether the contexts have changed since the last `reweight` or `recalibrate`."""
    expected = guard.settings.changepoint
    if expected is None:
        return jnp.array(False)
    if expected.at is not None:
        return (guard.issued >= expected.at) & ~guard.adapted
    assert guard.detector is not None
    return changepoint.alarm(guard.detector, expected.false_alarm)


def is_scheduled(guard: Guard, step: Array) -> Bool[Array, ""]:
    """Whether this is a baseline step that was fixed in advance."""
    drift = guard.settings.drift
    return jnp.array(False) if drift is None else (step + 1) % drift.every == 0


def has_choice(guard: Guard, terms: Terms) -> Bool[Array, ""]:
    """Whether any action but the fallback could be permitted. If not, no search is needed."""
    is_open = (terms.halt == 0) & ((terms.beta < jnp.inf) | (len(guard.safe_actions) > 0))
    return is_open | _heeds_slopes(guard, terms) | jnp.logical_not(terms.is_guarded)


def is_vouched(guard: Guard, action: Array) -> Bool[Array, ""]:
    return same_action(action, guard.safe_actions).any()


def _are_certain(slopes: Array, omega: Array, baselines: Array, actions: Array) -> Array:
    return slope.least_slack(slopes, omega, baselines, actions) >= 0


def _heeds_slopes(guard: Guard, terms: Terms) -> Bool[Array, ""]:
    """A slope needs no history, so an infinite bound does not halt it; an average's doubts do."""
    if guard.slopes is None:
        return jnp.array(False)
    passable = _INFINITE if guard.account is None else (Reason.FEW_SCORES,)
    return jnp.isin(terms.halt, np.array([0, *passable], np.int32))


def is_certain(guard: Guard, baselines: Array | None, action: Array) -> Bool[Array, ""]:
    """Whether the slopes rule out a flag."""
    if guard.slopes is None or baselines is None:
        return jnp.array(False)
    return jnp.all(_are_certain(guard.slopes, guard.omega, baselines, action) | guard.averaged)


def is_allowed(guard: Guard, outlook: Outlook, terms: Terms, action: Array) -> Bool[Array, ""]:
    """The guard's check: an action that could be flagged needs a finite β."""
    is_open = (terms.halt == 0) & ((terms.beta < jnp.inf) | is_vouched(guard, action))
    return is_open | (_heeds_slopes(guard, terms) & is_certain(guard, outlook.baselines, action))


def permit(guard: Guard, outlook: Outlook, terms: Terms, wish: Wish) -> Proposal:
    """The wish if it is allowed, or else the fallback, with the reason and in the user's shapes."""
    baseline, layout = terms.baseline_action, guard.layout
    trusted = jnp.vstack([baseline, guard.safe_actions])
    action = rounding.as_computed(guard.grain, wish.action, trusted)
    is_finite, stays = jnp.isfinite(action).all(), same_action(action, baseline)
    allowed = is_allowed(guard, outlook, terms, action) | jnp.logical_not(terms.is_guarded)
    is_fallback = stays | ~is_finite | ~allowed
    reason = first_reason(
        (~is_fallback, jnp.where(wish.is_probe, Reason.PROBE, Reason.CANDIDATE)),
        (terms.halt != 0, terms.halt),
        (~is_finite, Reason.INVALID_SUGGESTION),
        (stays & wish.any_safe, Reason.BASELINE_CHOSEN),
        ((terms.beta == jnp.inf) & (_known_beta(guard) < jnp.inf), Reason.AWAITING),
        (terms.beta == jnp.inf, Reason.BUDGET),
        otherwise=Reason.NO_SAFE_CANDIDATE,
    )
    return Proposal(
        action=jnp.where(is_fallback, baseline, action).reshape(layout.action),
        is_fallback=is_fallback,
        reason=reason,
        bound=guard.signs * terms.bound,
        beta=terms.beta,
        flags_left=terms.flags_left,
        prediction=guard.signs * terms.prediction,
        context=terms.context.reshape(0 if layout.context is None else layout.context),
        baseline_action=baseline.reshape(layout.action),
        baselines=outlook.baselines,
        step=guard.issued,
    )
