"""After a proposal: `hold` it while its outcome is awaited, and `charge` that outcome."""

from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard import permit, rounding
from cpcjax._guard.bound.calibration import Bound, add_row, tabulate
from cpcjax._guard.confirmation.comparison import Comparison
from cpcjax._guard.monitors.monitor import Arrival, Placement
from cpcjax._guard.monitors.outcome import OutcomeMonitor
from cpcjax._guard.promises.ledger import Decision, Exposure, Observed
from cpcjax._guard.state import Guard, Ledgers
from cpcjax._guard.waiting import Finished
from cpcjax._inputs.constraints import are_outside
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import same_action
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Arm, Feedback, Proposal

Readers = tuple[OutcomeMonitor | None, Comparison | None]  # all that reads results in order


def as_taken(guard: Guard, proposal: Proposal, action: Float[Array, " d"]) -> Proposal:
    """The proposal, with the action that the user says was taken, and may have rounded."""
    proposed, baseline = jnp.ravel(proposal.action), jnp.ravel(proposal.baseline_action)
    known = jnp.vstack([proposed, baseline, guard.safe_actions])
    is_exact = same_action(action, known).any()
    action = jnp.where(is_exact, action, rounding.as_printed(guard.grain, action, known))
    arm = jnp.asarray(proposal.arm, jnp.int32)
    return proposal._replace(
        action=action.reshape(guard.layout.action),
        is_fallback=same_action(action, baseline),
        arm=jnp.where(same_action(action, proposed), arm, -jnp.abs(arm)),
    )


def _decision(guard: Guard, proposal: Proposal) -> Decision:
    return Decision(
        action=jnp.ravel(proposal.action),
        baselines=proposal.baselines,
        bound=guard.signs * proposal.bound,
        is_fallback=jnp.asarray(proposal.is_fallback),
        is_open=jnp.asarray(proposal.is_open),
    )


def exposure(ledgers: Ledgers, decision: Decision) -> Exposure:
    """What a step could cost all the promises, at its worst."""
    return reduce(Exposure.plus, [ledger.exposure(decision) for ledger in ledgers.present()])


def settle(ledgers: Ledgers, decision: Decision, observed: Observed) -> tuple[Ledgers, Feedback]:
    """Enter one outcome in every ledger."""
    feedback, settled = Feedback(jnp.array(False), observed.outcome, decision.is_fallback), []
    for ledger in ledgers:
        if ledger is not None:
            ledger, feedback = ledger.settle(decision, observed, feedback)
        settled.append(ledger)
    return Ledgers._make(settled), feedback


def hold(guard: Guard, proposal: Proposal, placement: Placement | None = None) -> Guard:
    """Count a proposal as taken, and its outcome as the worst, until it is charged.

    One that was made for another step cannot be held, and nothing more is then allowed.
    """
    assert guard.waiting is not None
    step, placement = guard.issued, placement or _place(guard, proposal)
    is_next = jnp.asarray(proposal.step is None or proposal.step == step)
    use = is_next & (step < guard.settings.steps)
    waiting = guard.waiting.add(step, exposure(guard.ledgers, _decision(guard, proposal)), use)
    after = replace(_show_arrival(guard, proposal, placement, use), waiting=waiting)
    after = after.halted(Reason.STALE_PROPOSAL, when=~is_next & (guard.status == 0))
    return _follow_drift(after, proposal, step, jnp.full_like(guard.omega, jnp.nan), placement)


def charge(
    guard: Guard,
    proposal: Proposal,
    objective: Float[Array, ""],
    observed: Observed,
    placement: Placement | None = None,
) -> tuple[Guard, Feedback]:
    """Settle a step's accounts, and show it to the monitors and to any confirmation.

    Two things that a caller can do void the guarantee, and then nothing more is allowed: telling an
    outcome past the limits that a bound rests on, and taking a risk that would by now be refused.
    """
    decision, placement = _decision(guard, proposal), placement or _place(guard, proposal)
    step = guard.issued if proposal.step is None else proposal.step
    is_held = jnp.array(False) if guard.waiting is None else guard.waiting.holds(step)
    is_stale = ~is_held & (step != guard.issued) & (step < guard.settings.steps)
    outside = are_outside(observed.outcome, guard.constraints) & jnp.isfinite(observed.outcome)
    status = first_reason(
        (guard.status != 0, guard.status),
        (jnp.any(outside & guard.relative), Reason.OUTSIDE_LIMITS),
        (is_stale & _is_too_late(guard, decision), Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    reason = first_reason(
        (outside.any(), Reason.OUTSIDE_LIMITS),
        (is_stale, Reason.STALE_PROPOSAL),
        otherwise=Reason.CANDIDATE,
    )
    is_far = placement is not None and placement.is_far.any()
    ledgers, feedback = settle(guard.ledgers, decision, observed._replace(is_far=is_far))
    after = replace(
        _show_arrival(guard, proposal, placement, ~is_held),
        step=guard.step + 1,
        status=status,
        ledgers=ledgers,
        waiting=guard.waiting and guard.waiting.release(step),
    )
    result = _finished(guard, proposal, objective, observed.outcome, feedback)
    after = _read_in_order(after, step, result, ~is_stale & (step < guard.settings.steps))
    after = _follow_drift(after, proposal, step, observed.outcome, placement)
    if after.ledgers.average is not None:
        feedback = feedback._replace(gain_bound=_gain_bound(after), gain_bound_steps=after.issued)
    return after, feedback._replace(reason=reason)


def _gain_bound(guard: Guard) -> Float[Array, " k"]:
    """For each average: a lower confidence bound on the mean gain of all the steps asked so far.

    It holds at every step at once, on the same event as the promise. It is NaN for the other
    constraints, and once an assumption is seen to have failed.
    """
    assert guard.ledgers.average is not None
    holds = guard.averaged & (guard.status == 0) & ~guard.doubts_the_history
    shortfall = guard.ledgers.average.shortfall_bound(guard.awaited)
    return jnp.where(holds, -shortfall / guard.issued, jnp.nan)


def _is_too_late(guard: Guard, decision: Decision) -> Bool[Array, ""]:
    """Whether the ledgers would by now refuse this step's action."""
    bound = Bound(decision.bound, decision.bound, jnp.int32(Reason.CANDIDATE))
    situation = permit.Situation(decision.action[:0], decision.action[None], bound, None)
    terms = permit.ledgers_terms(guard.ledgers, guard.awaited, guard.issued, situation)
    is_allowed = permit.is_allowed(guard.ledgers, terms, decision.baselines, decision.action)
    return ~decision.is_fallback & ~is_allowed


def _place(guard: Guard, proposal: Proposal) -> Placement | None:
    if guard.monitors.shift is None or proposal.baselines is None:
        return None
    return guard.monitors.shift.place(jnp.ravel(proposal.context), proposal.baselines)


def _show_arrival(
    guard: Guard, proposal: Proposal, placement: Placement | None, is_new: Array
) -> Guard:
    """Show a step to the monitors once: when it is held, or else when it is told."""
    arrival = Arrival(guard.issued, jnp.ravel(proposal.context), placement)
    monitors = guard.monitors.map(lambda monitor: monitor.see_arrival(arrival))
    if guard.waiting is not None:
        choose = partial(jax.tree.map, lambda a, b: a if a is b else jnp.where(is_new, a, b))
        monitors = choose(monitors, guard.monitors)
    return replace(guard, monitors=monitors)


def _finished(
    guard: Guard, proposal: Proposal, objective: Array, outcome: Array, feedback: Feedback
) -> Finished:
    """A step that did not take the action of its arm tells nothing of that arm: it is missing."""
    prediction, arm = guard.signs * proposal.prediction, jnp.asarray(proposal.arm, jnp.int32)
    score = outcome - prediction
    if guard.calibration is not None:
        row = jnp.ravel(proposal.context)[None], jnp.ravel(proposal.baseline_action)[None]
        score = jnp.ravel(score / guard.calibration.unit(*row))
    departed = jnp.where(arm % 2 == Arm.POLICY, Arm.POLICY, Arm.CONTROL).astype(jnp.int32)
    return Finished(
        is_fresh=jnp.logical_not(proposal.is_open) & proposal.is_fallback,
        score=score,
        arm=jnp.where(arm < 0, departed, arm),
        values=jnp.where(arm < 0, jnp.nan, jnp.append(objective, outcome)),
        prediction=prediction,
        has_failed=(arm < 0) | ~guard.ledgers.each_step.passes(feedback.q),
    )


def _read_in_order(guard: Guard, step: Array, result: Finished, use: Array) -> Guard:
    """Pass results to the outcome monitor and the confirmation, in the order of asking."""
    readers, calibration, backlog = (
        (guard.monitors.outcome, guard.comparison),
        guard.calibration,
        None,
    )
    if all(reader is None for reader in readers):
        return guard

    def read(readers: Readers, step: Array, result: Finished) -> Readers:
        monitor, comparison = readers
        if monitor is not None and calibration is not None:
            monitor = monitor.see_result(step, result, calibration)
        return monitor, comparison and comparison.see_result(step, result)

    if guard.backlog is None or guard.waiting is None:
        readers = read(readers, step, result)
    else:
        backlog = guard.backlog.add(step, result, use)
        backlog, readers = backlog.drain(guard.waiting, guard.issued, read, readers)
    monitors = guard.monitors._replace(outcome=readers[0])
    return replace(guard, monitors=monitors, comparison=readers[1], backlog=backlog)


def _follow_drift(
    guard: Guard, proposal: Proposal, step: Array, outcome: Array, placement: Placement | None
) -> Guard:
    """Let a scheduled step join the calibration rows, and age the others."""
    drift, shift = guard.settings.drift, guard.monitors.shift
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
    use = permit.is_scheduled(guard, step) & proposal.is_fallback & jnp.isfinite(outcome).all()
    grown = add_row(guard.calibration, row[None], guard.signs * proposal.prediction, use)
    if shift is not None and placement is not None:
        shift = shift.admit(placement, step // drift.every, use)
    monitors = guard.monitors._replace(shift=shift)
    return replace(guard, calibration=tabulate(grown, drift, guard.issued), monitors=monitors)
