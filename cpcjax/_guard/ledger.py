"""One step for the guard: `foresee` it, `assess` its terms, `permit` a wish, `charge` the outcome.

Part 1 of the guarantee is here. `charge` flags only a step that left the trusted actions, and
`permit` lets a step leave them only while β is finite, which it never is with the budget spent.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax import schedule
from cpcjax._guard import changepoint, rounding, watch
from cpcjax._guard.calibration import Bound, add_row, conformal_bound, tabulate
from cpcjax._guard.state import Guard
from cpcjax._inputs.constraints import are_outside
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import same_action
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Feedback, Proposal, Terms, Wish
from cpcjax._streams import Stream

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
        elif c.limits is not None:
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
    value = jnp.where(is_void, jnp.inf, bound.value)
    return _within_limits(guard, Bound(value, bound.prediction, reason))


def assess(guard: Guard, outlook: Outlook, is_step: bool = True) -> Terms:
    """The terms of the next step: its bound, β, and whether it must fall back.

    A recommendation is no step, so neither the end of the run nor its timetable halts it.
    """
    bound, fixed = outlook.bound, guard.settings.beta
    if guard.watch is not None:
        bound = _doubt(guard, bound, guard.watch.has_shifted.any(), Reason.SHIFT)
    halt = first_reason(
        (guard.status != 0, guard.status),
        (is_step & (guard.step >= guard.settings.steps), Reason.FINISHED),
        (is_step & is_scheduled(guard), Reason.SCHEDULED),
        (at_changepoint(guard), Reason.CHANGEPOINT),
        otherwise=bound.reason,
    )
    return Terms(
        step=guard.step,
        context=outlook.context,
        baseline_action=outlook.baselines[0],
        bound=bound.value,
        prediction=bound.prediction,
        omega=guard.omega,
        beta=_beta(guard, guard.flags),
        flags_left=jnp.maximum(guard.schedule.budget - guard.flags, 0),
        can_spare_flag=(_beta(guard, guard.flags + 1) < jnp.inf) & (fixed is None),
        halt=halt,
        is_guarded=True,
    )


def _beta(guard: Guard, flags: Array) -> Float[Array, ""]:
    fixed = guard.settings.beta
    return schedule.beta(guard.schedule, flags, guard.step) if fixed is None else jnp.asarray(fixed)


def at_changepoint(guard: Guard) -> Bool[Array, ""]:
    """Whether the contexts have changed since the last `reweight` or `recalibrate`."""
    expected = guard.settings.changepoint
    if expected is None:
        return jnp.array(False)
    if expected.at is not None:
        return (guard.step >= expected.at) & ~guard.adapted
    assert guard.detector is not None
    return changepoint.alarm(guard.detector, expected.false_alarm)


def is_scheduled(guard: Guard) -> Bool[Array, ""]:
    """Whether the next step is a baseline step that was fixed in advance."""
    drift = guard.settings.drift
    return jnp.array(False) if drift is None else (guard.step + 1) % drift.every == 0


def has_choice(guard: Guard, terms: Terms) -> Bool[Array, ""]:
    """Whether any action but the fallback could be permitted. If not, no search is needed."""
    is_open = (terms.halt == 0) & ((terms.beta < jnp.inf) | (len(guard.safe_actions) > 0))
    return is_open | jnp.logical_not(terms.is_guarded)


def _is_vouched(guard: Guard, action: Array) -> Bool[Array, ""]:
    return same_action(action, guard.safe_actions).any()


def is_allowed(guard: Guard, terms: Terms, action: Array) -> Bool[Array, ""]:
    """The guard's check: an action that could be flagged needs a finite β."""
    return (terms.halt == 0) & ((terms.beta < jnp.inf) | _is_vouched(guard, action))


def permit(guard: Guard, outlook: Outlook, terms: Terms, wish: Wish) -> Proposal:
    """The wish if it is allowed, or else the fallback, with the reason and in the user's shapes."""
    baseline, layout = terms.baseline_action, guard.layout
    trusted = jnp.vstack([baseline, guard.safe_actions])
    action = rounding.as_computed(guard.grain, wish.action, trusted)
    is_finite, stays = jnp.isfinite(action).all(), same_action(action, baseline)
    allowed = is_allowed(guard, terms, action) | jnp.logical_not(terms.is_guarded)
    is_fallback = stays | ~is_finite | ~allowed
    reason = first_reason(
        (~is_fallback, jnp.where(wish.is_probe, Reason.PROBE, Reason.CANDIDATE)),
        (terms.halt != 0, terms.halt),
        (~is_finite, Reason.INVALID_SUGGESTION),
        (stays & wish.any_safe, Reason.BASELINE_CHOSEN),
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
        step=guard.step,
    )


def as_taken(guard: Guard, proposal: Proposal, action: Float[Array, " d"]) -> Proposal:
    """The proposal, with the action that the user says was taken, and may have rounded."""
    proposed, baseline = jnp.ravel(proposal.action), jnp.ravel(proposal.baseline_action)
    known = jnp.vstack([proposed, baseline, guard.safe_actions])
    is_exact = same_action(action, known).any()
    action = jnp.where(is_exact, action, rounding.as_printed(guard.grain, action, known))
    return proposal._replace(
        action=action.reshape(guard.layout.action), is_fallback=same_action(action, baseline)
    )


def charge(
    guard: Guard,
    proposal: Proposal,
    outcome: Float[Array, " k"],
    seen: watch.Sighting | None = None,
    forgive_rounding: Array | bool = True,
) -> tuple[Guard, Feedback]:
    """Form q = Y − Û + ω from the oriented outcome, and count a flag unless every q ≥ 0.

    The comparison is written so that a missing outcome is a flag. The fallback and the
    declared-safe actions are never flagged, and count as equal to the baseline: q = ω.
    """
    trusted = proposal.is_fallback | _is_vouched(guard, jnp.ravel(proposal.action))
    q = rounding.slack(outcome, guard.signs * proposal.bound, guard.omega, forgive_rounding)
    q = jnp.where(trusted & guard.relative, guard.omega, q)
    outside = are_outside(outcome, guard.constraints) & jnp.isfinite(outcome)
    flagged = ~trusted & ~jnp.all(jnp.isfinite(q) & (q >= 0))

    # Two things that a caller can do void the guarantee, and then nothing more is allowed: pass
    # limits that a bound was clipped to, and take a risk that the guard would not permit by now.
    stale = jnp.asarray(proposal.step is not None and proposal.step != guard.step)
    status = first_reason(
        (guard.status != 0, guard.status),
        (jnp.any(outside & guard.relative), Reason.OUTSIDE_LIMITS),
        (stale & ~trusted & (_beta(guard, guard.flags) == jnp.inf), Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    reason = first_reason(
        (outside.any(), Reason.OUTSIDE_LIMITS),
        (stale, Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    after = _follow_population(guard, proposal, outcome, seen)
    after = replace(after, step=guard.step + 1, flags=guard.flags + flagged, status=status)
    return after, Feedback(flagged, q, proposal.is_fallback, reason)


def _follow_population(
    guard: Guard, proposal: Proposal, outcome: Array, seen: watch.Sighting | None
) -> Guard:
    """Show the step to the watch and the detector, and with drift to the calibration rows."""
    settings, context, detector = guard.settings, jnp.ravel(proposal.context), guard.detector
    if guard.watch is not None and proposal.baselines is not None:
        seen = seen or watch.sight(guard.watch, context, proposal.baselines)
        guard = replace(guard, watch=watch.record(guard.watch, seen, settings.steps))
    if detector is not None:
        key = jax.random.fold_in(Stream.DETECTOR.of(guard.key), guard.step)
        watched = changepoint.watch(detector, context, key, settings.steps)
        wealth = jnp.where(at_changepoint(guard), jnp.inf, watched.wealth)  # an alarm stays on
        guard = replace(guard, detector=replace(watched, wealth=wealth))
    if settings.drift is not None and guard.calibration is not None:
        row = Rows(
            context=context,
            action=jnp.ravel(proposal.action),
            outcome=outcome,
            objective=jnp.full((), jnp.nan, guard.dtype),
            time=guard.step.astype(guard.dtype),
            mask=jnp.arange(guard.layout.baselines) == 0,
        )
        # A fallback that was chosen by looking at the context would be a biased sample.
        use = is_scheduled(guard) & proposal.is_fallback
        grown = add_row(guard.calibration, row[None], guard.signs * proposal.prediction, use)
        guard = replace(guard, calibration=tabulate(grown, settings.drift, guard.step + 1))
        if guard.watch is not None and seen is not None:
            count, use = guard.step // settings.drift.every, use & jnp.isfinite(outcome).all()
            guard = replace(guard, watch=watch.admit(guard.watch, seen, count, use))
    return guard
