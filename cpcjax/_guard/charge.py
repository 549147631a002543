"""After a step: `charge` its outcome to the flags or the average, and follow the population."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard import average, changepoint, rounding, slope, watch
from cpcjax._guard.calibration import add_row, tabulate
from cpcjax._guard.ledger import at_changepoint, beta_at, is_certain, is_scheduled, is_vouched
from cpcjax._guard.state import Guard
from cpcjax._inputs.constraints import are_outside
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import same_action
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Feedback, Proposal
from cpcjax._streams import Stream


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
    action, bound = jnp.ravel(proposal.action), guard.signs * proposal.bound
    trusted = proposal.is_fallback | is_vouched(guard, action)
    q = rounding.slack(outcome, bound, guard.omega, forgive_rounding)
    if guard.slopes is not None and proposal.baselines is not None:
        least = slope.least_slack(guard.slopes, guard.omega, proposal.baselines, action)
        q = jnp.where(jnp.isfinite(q), jnp.maximum(q, least), jnp.where(least >= 0, least, q))
    q = jnp.where(trusted & guard.relative, guard.omega, q)
    flagged = ~trusted & ~jnp.all((jnp.isfinite(q) & (q >= 0)) | guard.averaged)

    # Two things that a caller can do void the guarantee, and then nothing more is allowed: pass
    # limits that it rests on, and take a risk that the guard would not permit by now.
    outside = are_outside(outcome, guard.constraints) & jnp.isfinite(outcome)
    stale = jnp.asarray(proposal.step is not None and proposal.step != guard.step)
    status = first_reason(
        (guard.status != 0, guard.status),
        (jnp.any(outside & guard.relative), Reason.OUTSIDE_LIMITS),
        (stale & _is_too_late(guard, proposal, trusted), Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    reason = first_reason(
        (outside.any(), Reason.OUTSIDE_LIMITS),
        (stale, Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    if guard.watch is not None and proposal.baselines is not None:
        seen = seen or watch.sight(guard.watch, jnp.ravel(proposal.context), proposal.baselines)
    after = _follow_population(guard, proposal, outcome, seen)
    if guard.account is not None:
        is_far = jnp.array(False) if seen is None else seen.is_far.any()
        paid = average.pay(guard.account, bound, outcome, is_far)
        after = replace(
            after, account=paid._replace(spent=jnp.where(guard.averaged, paid.spent, 0))
        )
    after = replace(after, step=guard.step + 1, flags=guard.flags + flagged, status=status)
    return after, Feedback(flagged, q, proposal.is_fallback, reason, gain_bound(after))


def gain_bound(guard: Guard) -> Float[Array, " k"] | None:
    """For each average: a lower confidence bound on the mean gain over the baseline so far.

    It holds at every step at once, on the same event as the promise. It is NaN for the other
    constraints, and once an assumption is seen to have failed.
    """
    if guard.account is None:
        return None
    holds = guard.averaged & (guard.status == 0)
    if guard.watch is not None:
        holds &= ~jnp.any(guard.watch.has_shifted | guard.watch.has_strayed)
    return jnp.where(holds, -guard.account.debt / guard.step, jnp.nan)


def _is_too_late(guard: Guard, proposal: Proposal, trusted: Array) -> Bool[Array, ""]:
    """Whether the guard would by now refuse this proposal's action."""
    could_flag = ~trusted & ~is_certain(guard, proposal.baselines, jnp.ravel(proposal.action))
    refused = could_flag & (beta_at(guard, guard.flags) == jnp.inf)
    if guard.account is not None:
        allowance = guard.omega * guard.settings.steps
        room = average.room(guard.account, guard.signs * proposal.bound, allowance)
        refused |= ~proposal.is_fallback & jnp.any(guard.averaged & ~(room >= 0))
    return refused


def _follow_population(
    guard: Guard, proposal: Proposal, outcome: Array, seen: watch.Sighting | None
) -> Guard:
    """Show the step to the watch and the detector, and with drift to the calibration rows."""
    settings, context, detector = guard.settings, jnp.ravel(proposal.context), guard.detector
    if guard.watch is not None and seen is not None:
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
