"""After a proposal: `hold` it while its outcome is awaited, and `charge` that outcome."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard import average, changepoint, rounding, slope, waiting, watch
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


def hold(guard: Guard, proposal: Proposal, seen: watch.Sighting | None = None) -> Guard:
    """Count a proposal as taken, and its outcome as the worst, until it is charged.

    One that was made for another step cannot be held, and nothing more is then allowed.
    """
    assert guard.waiting is not None
    step = guard.issued
    is_next = jnp.asarray(proposal.step is None or proposal.step == step)
    use, seen = is_next & (step < guard.settings.steps), seen or _sight(guard, proposal)
    cost, could_flag = _worst_cost(guard, proposal), _could_flag(guard, proposal)
    status = jnp.where(is_next | (guard.status != 0), guard.status, Reason.STALE_PROPOSAL)
    after = replace(
        _watch_population(guard, proposal, seen, use),
        waiting=waiting.add(guard.waiting, step, could_flag, cost, use),
        status=status.astype(jnp.int32),
    )
    return _follow_drift(after, proposal, step, jnp.full_like(cost, jnp.nan), seen)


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
    step = guard.issued if proposal.step is None else proposal.step
    held = jnp.array(False) if guard.waiting is None else waiting.holds(guard.waiting, step)
    stale = ~held & (step != guard.issued) & (step < guard.settings.steps)
    status = first_reason(
        (guard.status != 0, guard.status),
        (jnp.any(outside & guard.relative), Reason.OUTSIDE_LIMITS),
        (stale & _is_too_late(guard, proposal), Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    reason = first_reason(
        (outside.any(), Reason.OUTSIDE_LIMITS),
        (stale, Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    seen = seen or _sight(guard, proposal)
    after = _watch_population(guard, proposal, seen, ~held)
    if guard.waiting is not None:
        after = replace(
            after, waiting=waiting.release(guard.waiting, step, _worst_cost(guard, proposal))
        )
    after = replace(after, step=guard.step + 1)
    after = _follow_drift(after, proposal, step, outcome, seen)
    if guard.account is not None:
        is_far = jnp.array(False) if seen is None else seen.is_far.any()
        paid = average.pay(guard.account, bound, outcome, is_far)
        after = replace(
            after, account=paid._replace(spent=jnp.where(guard.averaged, paid.spent, 0))
        )
    after = replace(after, flags=guard.flags + flagged, status=status)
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
    return jnp.where(
        holds, -(guard.account.debt + guard.worst_awaited_cost) / guard.issued, jnp.nan
    )


def _could_flag(guard: Guard, proposal: Proposal) -> Bool[Array, ""]:
    action = jnp.ravel(proposal.action)
    is_safe = is_vouched(guard, action) | is_certain(guard, proposal.baselines, action)
    return ~(proposal.is_fallback | is_safe | guard.averaged.all())


def _is_too_late(guard: Guard, proposal: Proposal) -> Bool[Array, ""]:
    """Whether the guard would by now refuse this proposal's action."""
    refused = _could_flag(guard, proposal) & (beta_at(guard) == jnp.inf)
    if guard.account is not None:
        allowance = guard.omega * guard.settings.steps
        room = average.room(guard.account, guard.signs * proposal.bound, allowance)
        refused |= ~proposal.is_fallback & jnp.any(
            guard.averaged & ~(room >= guard.worst_awaited_cost)
        )
    return refused


def _worst_cost(guard: Guard, proposal: Proposal) -> Float[Array, " k"]:
    if guard.account is None:
        return jnp.zeros_like(proposal.bound)
    cost = jnp.maximum(guard.signs * proposal.bound - guard.account.worst, 0)
    return jnp.where(guard.averaged, cost, 0)


def _sight(guard: Guard, proposal: Proposal) -> watch.Sighting | None:
    if guard.watch is None or proposal.baselines is None:
        return None
    return watch.sight(guard.watch, jnp.ravel(proposal.context), proposal.baselines)


def _watch_population(
    guard: Guard, proposal: Proposal, seen: watch.Sighting | None, use: Array
) -> Guard:
    """Show a new step to the watch and the detector. They see steps in the order of asking, which
    unlike that of the outcomes cannot depend on how a step went."""
    steps, before = guard.settings.steps, (guard.watch, guard.detector)
    watched, detector = before
    if watched is not None and seen is not None:
        watched = watch.record(watched, seen, steps)
    if detector is not None:
        key = jax.random.fold_in(Stream.DETECTOR.of(guard.key), guard.issued)
        detector = changepoint.watch(detector, jnp.ravel(proposal.context), key, steps)
        wealth = jnp.where(at_changepoint(guard), jnp.inf, detector.wealth)  # an alarm stays on
        detector = replace(detector, wealth=wealth)
    if guard.waiting is not None:
        choose = partial(
            jax.tree.map, lambda new, old: new if new is old else jnp.where(use, new, old)
        )
        watched, detector = choose((watched, detector), before)
    return replace(guard, watch=watched, detector=detector)


def _follow_drift(
    guard: Guard, proposal: Proposal, step: Array, outcome: Array, seen: watch.Sighting | None
) -> Guard:
    """Let a scheduled step join the calibration rows, and age the others."""
    drift = guard.settings.drift
    if drift is None or guard.calibration is None:
        return guard
    row = Rows(
        context=jnp.ravel(proposal.context),
        action=jnp.ravel(proposal.action),
        outcome=outcome,
        objective=jnp.full((), jnp.nan, guard.dtype),
        time=step.astype(guard.dtype),
        mask=jnp.arange(guard.layout.baselines) == 0,
    )
    # A fallback that was chosen by looking at the context would be a biased sample.
    use = is_scheduled(guard, step) & proposal.is_fallback & jnp.isfinite(outcome).all()
    grown = add_row(guard.calibration, row[None], guard.signs * proposal.prediction, use)
    guard = replace(guard, calibration=tabulate(grown, drift, guard.issued))
    if guard.watch is None or seen is None:
        return guard
    return replace(guard, watch=watch.admit(guard.watch, seen, step // drift.every, use))
