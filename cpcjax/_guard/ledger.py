"""One step, as the guard sees it: `assess` its terms, `permit` a wish, `charge` the outcome.

Part 1 of the guarantee is here. `charge` flags only a step that left the trusted actions, and
`permit` lets a step leave them only while β is finite, which it never is with the budget spent.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax import schedule
from cpcjax._guard import changepoint
from cpcjax._guard.calibration import Bound, add_row, conformal_bound, tabulate
from cpcjax._guard.state import Guard
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import same_action
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Feedback, Proposal, Terms, Wish
from cpcjax._streams import Stream


def bound(guard: Guard, context: Float[Array, " c"], baselines: Float[Array, "m d"]) -> Bound:
    """What each oriented outcome is compared with: a bound within its limits, or a threshold.

    It never depends on an action that was chosen, which is why part 2 holds for any search.
    """
    unknown = jnp.full(len(guard.constraints), jnp.nan, guard.dtype)
    found = Bound(unknown, unknown, jnp.int32(Reason.CANDIDATE))
    if guard.calibration is not None:
        found = conformal_bound(guard.calibration, guard.epsilon, context, baselines)
    values = []
    for value, c in zip(found.value, guard.constraints, strict=True):
        sign = -1 if c.minimize else 1
        if c.threshold is not None:
            value = sign * c.threshold
        elif c.limits is not None:
            value = jnp.clip(value, *jnp.sort(sign * jnp.asarray(c.limits)))
        values.append(value)
    value = jnp.stack(values).astype(guard.dtype)
    # A limit is a bound that needs no history, so it stands in for an infinite one.
    reason = first_reason(
        (~(jnp.isfinite(context).all() & jnp.isfinite(baselines).all()), Reason.INVALID_INPUT),
        (jnp.isfinite(value).all() & (found.reason <= Reason.NO_OVERLAP), Reason.CANDIDATE),
        otherwise=found.reason,
    )
    return Bound(value, found.prediction, reason)


def assess(
    guard: Guard, context: Array, baselines: Array, known: Bound, is_step: bool = True
) -> Terms:
    """The terms of the next step, given its `bound`: β, and whether it must fall back.

    A recommendation is no step, so neither the end of the run nor its timetable halts it.
    """
    fixed = guard.settings.beta
    halt = first_reason(
        (guard.status != 0, guard.status),
        (is_step & (guard.step >= guard.settings.steps), Reason.FINISHED),
        (is_step & is_scheduled(guard), Reason.SCHEDULED),
        (at_changepoint(guard), Reason.CHANGEPOINT),
        otherwise=known.reason,
    )
    beta, next_beta = (schedule.beta(guard.schedule, guard.flags + i, guard.step) for i in (0, 1))
    return Terms(
        step=guard.step,
        context=context,
        baseline_action=baselines[0],
        bound=known.value,
        prediction=known.prediction,
        omega=guard.omega,
        beta=beta if fixed is None else jnp.asarray(fixed),
        flags_left=jnp.maximum(guard.schedule.budget - guard.flags, 0),
        can_spare_flag=(next_beta < jnp.inf) & (fixed is None),
        halt=halt,
        is_guarded=True,
    )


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


def permit(guard: Guard, terms: Terms, wish: Wish) -> Proposal:
    """The wish if it is allowed, or else the fallback, with the reason and in the user's shapes."""
    baseline, layout = terms.baseline_action, guard.layout
    is_finite, stays = jnp.isfinite(wish.action).all(), same_action(wish.action, baseline)
    allowed = is_allowed(guard, terms, wish.action) | jnp.logical_not(terms.is_guarded)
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
        action=jnp.where(is_fallback, baseline, wish.action).reshape(layout.action),
        is_fallback=is_fallback,
        reason=reason,
        bound=guard.signs * terms.bound,
        beta=terms.beta,
        flags_left=terms.flags_left,
        prediction=guard.signs * terms.prediction,
        context=terms.context.reshape(0 if layout.context is None else layout.context),
        baseline_action=baseline.reshape(layout.action),
    )


def charge(guard: Guard, proposal: Proposal, outcome: Float[Array, " k"]) -> tuple[Guard, Feedback]:
    """Form q = Y − Û + ω from the oriented outcome, and count a flag unless every q ≥ 0.

    The comparison is written so that a missing outcome is a flag. The fallback and the
    declared-safe actions are never flagged, and count as equal to the baseline: q = ω.
    """
    trusted = proposal.is_fallback | _is_vouched(guard, jnp.ravel(proposal.action))
    q = outcome - guard.signs * proposal.bound + guard.omega
    q = jnp.where(trusted & guard.relative, guard.omega, q)
    flagged = ~trusted & ~jnp.all(jnp.isfinite(q) & (q >= 0))
    after = replace(
        _follow_population(guard, proposal, outcome),
        step=guard.step + 1,
        flags=guard.flags + flagged,
    )
    return after, Feedback(flagged, q, proposal.is_fallback)


def _follow_population(guard: Guard, proposal: Proposal, outcome: Array) -> Guard:
    """Show the step to the changepoint detector, and with drift to the calibration rows."""
    settings, context, detector = guard.settings, jnp.ravel(proposal.context), guard.detector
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
    return guard
