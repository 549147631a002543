"""After a proposal: `hold` it while its outcome is awaited, and `charge` that outcome."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard import permit, rounding
from cpcjax._guard.calibration import Bound, add_row, tabulate
from cpcjax._guard.confirmation.middle import covariates
from cpcjax._guard.monitors.monitor import Arrival, Placement
from cpcjax._guard.promises.ledger import Decision, Exposure, Observed
from cpcjax._guard.state import Guard, Ledgers
from cpcjax._guard.waiting import Evidence, Finished, net
from cpcjax._inputs.constraints import are_outside
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import Tree, same_action, select
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Arm, Feedback, Proposal


def as_taken(guard: Guard, proposal: Proposal, action: Float[Array, " d"]) -> Proposal:
    """The proposal, with the action that the user says was taken, and may have rounded."""
    proposed, baseline = jnp.ravel(proposal.action), jnp.ravel(proposal.baseline_action)
    known = jnp.vstack([proposed, baseline, guard.safe_actions])
    is_exact = same_action(action, known).any()
    action = jnp.where(is_exact, action, rounding.as_printed(guard.grain, action, known))
    return with_action(guard, proposal, action)


def with_action(guard: Guard, proposal: Proposal, action: Float[Array, " d"]) -> Proposal:
    """The proposal with this very action, and with its arm negated if that is a different one."""
    proposed, baseline = jnp.ravel(proposal.action), jnp.ravel(proposal.baseline_action)
    arm = jnp.asarray(proposal.arm, jnp.int32)
    if guard.comparison is not None:
        others = jnp.vstack([baseline, guard.safe_actions])
        is_own = rounding.is_measured(guard.candidates, others, proposed, action)
        arm = jnp.where(is_own, arm, -jnp.abs(arm))
    return proposal._replace(
        action=action.reshape(guard.layout.action),
        is_fallback=same_action(action, baseline),
        arm=arm,
    )


def _decision(guard: Guard, proposal: Proposal, is_in_turn: Array | bool = True) -> Decision:
    """The coin of a proposal that comes out of turn may have been used before, so it is void."""
    chance = 0 if proposal.control_chance is None else proposal.control_chance
    return Decision(
        action=jnp.ravel(proposal.action),
        baselines=proposal.baselines,
        bound=guard.signs * proposal.bound,
        is_fallback=jnp.asarray(proposal.is_fallback),
        is_open=jnp.asarray(proposal.is_open),
        prediction=guard.signs * proposal.prediction,
        is_control=jnp.asarray(proposal.reason) == Reason.CONTROL,
        control_chance=jnp.where(is_in_turn, chance, 0).astype(guard.dtype),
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
    use = is_next & (step < guard.steps)
    decision = _decision(guard, proposal, use)
    after = replace(
        _show_arrival(guard, proposal, placement, use),
        waiting=guard.waiting.add(step, exposure(guard.ledgers, decision), use),
        ledgers=guard.ledgers.map(lambda ledger: ledger.hold(decision)),
    )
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
    placement = placement or _place(guard, proposal)
    step = guard.issued if proposal.step is None else proposal.step
    is_held = jnp.array(False) if guard.waiting is None else guard.waiting.holds(step)
    is_stale = ~is_held & (step != guard.issued) & (step < guard.steps)
    is_in_turn = ~is_stale & (step < guard.steps)
    decision = _decision(guard, proposal, is_in_turn)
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
    ledgers, feedback = settle(guard.ledgers, decision, Observed(observed.outcome, is_far, is_held))
    after = replace(
        _show_arrival(guard, proposal, placement, ~is_held),
        step=guard.step + 1,
        status=status,
        ledgers=ledgers,
        waiting=guard.waiting and guard.waiting.release(step),
    )
    values = jnp.append(objective, observed.outcome)
    known = covariates(guard.signs * proposal.prediction, jnp.ravel(proposal.context))
    if guard.told is not None:  # A far unit would distort the scale of M's covariates.
        usable = jnp.where(is_far, jnp.nan, net(values, _extra_cost(guard, proposal)))
        known = known if guard.calibration else known.at[: len(guard.constraints)].set(0)
        after = replace(after, told=guard.told.add(~decision.is_fallback, known, usable))
    evidence = _evidence(guard, proposal, observed, values, known) if guard.comparison else None
    score = (observed.outcome - decision.prediction) / _unit(guard, proposal)
    own = ledgers.randomised
    headroom = None if own is None else own.headroom(decision, observed.outcome)
    result = Finished(~decision.is_open & decision.is_fallback, score, evidence, headroom)
    after = _read_in_order(after, step, result, is_in_turn)
    after = _follow_drift(after, proposal, step, observed.outcome, placement)
    if guard.averaged.any():
        feedback = feedback._replace(gain_bound=_gain_bound(after), gain_bound_steps=after.issued)
    return after, feedback._replace(reason=reason)


def _gain_bound(guard: Guard) -> Float[Array, " k"]:
    """For each average: a lower confidence bound on the mean gain of all the steps asked so far.

    It holds at every step at once, on the same event as the promise. It is NaN for the other
    constraints, and once an assumption is seen to have failed.
    """
    holds = (guard.status == 0) & ~(guard.doubts_the_history & guard.historical)
    bound = jnp.full_like(guard.omega, jnp.nan)
    for ledger in guard.ledgers.allowances():
        own = -ledger.shortfall_bound(guard.awaited) / guard.issued
        bound = jnp.where(holds & jnp.array(ledger.is_average), own, bound)
    return bound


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
    arrival = Arrival(guard.issued, jnp.ravel(proposal.context), placement, guard.steps)
    monitors = guard.monitors.map(lambda monitor: monitor.see_arrival(arrival))
    monitors = monitors if guard.waiting is None else select(is_new, monitors, guard.monitors)
    return replace(guard, monitors=monitors)


def _evidence(
    guard: Guard, proposal: Proposal, observed: Observed, values: Array, known: Array
) -> Evidence:
    """A violation needs a flag or a bound that misses, and each arm shows one of the two.

    Under the policy, a declared-safe action is tested like any other. A control whose outcome is
    missing, or which took another action, does not show that its bound held.
    """
    ledger, decision = guard.ledgers.each_step, _decision(guard, proposal)
    arm, took_another = jnp.abs(jnp.asarray(proposal.arm, jnp.int32)), jnp.asarray(proposal.arm) < 0
    is_offered = (arm == Arm.POLICY) | (arm == Arm.SAME_POLICY)
    q = ledger.slack(decision, observed, decision.is_fallback | (arm == Arm.SAME_POLICY))
    room = rounding.slack(decision.bound, observed.outcome + ledger.omega, ledger.omega)
    is_covered = jnp.all(((room >= 0) & ~took_another) | ~guard.bounded)
    return Evidence(
        arm=arm,
        values=values,
        covariates=known,
        took_another=took_another,
        is_event=jnp.where(is_offered, ~ledger.passes(q), (arm == Arm.CONTROL) & ~is_covered),
        fails_threshold=is_offered & jnp.any((q < 0) & jnp.isfinite(q) & ~guard.relative),
        cost=_extra_cost(guard, proposal),
    )


def _extra_cost(guard: Guard, proposal: Proposal) -> Float[Array, ""] | None:
    """How much more the action that was taken costs than the baseline's."""
    actions = jnp.ravel(proposal.action)[None], jnp.ravel(proposal.baseline_action)
    return None if guard.costs is None else guard.costs.extra(*actions)[0]


def _unit(guard: Guard, proposal: Proposal) -> Array:
    """What the step's residual is divided by. A trial calls the user's function only as it asks."""
    if proposal.scale is not None or guard.calibration is None:
        return jnp.ones_like(guard.omega) if proposal.scale is None else proposal.scale
    row = jnp.ravel(proposal.context)[None], jnp.ravel(proposal.baseline_action)[None]
    return jnp.ravel(guard.calibration.unit(*row) * jnp.ones_like(guard.omega))


def _read_in_order(guard: Guard, step: Array, result: Finished, use: Array) -> Guard:
    """Pass results, in the order of asking, to the outcome monitor, the confirmation and the
    randomised ledger."""
    monitor, comparison, calibration = guard.monitors.outcome, guard.comparison, guard.calibration
    backlog = guard.backlog and guard.backlog.add(step, result, use)

    def catch_up(read: Callable[..., Tree], reader: Tree, cursor: Array) -> tuple[Array, Tree]:
        if backlog is None or guard.waiting is None:
            return cursor, read(reader, step, result)
        return backlog.drain(guard.waiting, guard.issued, read, reader, cursor)

    if monitor is not None and calibration is not None:
        cursor = step if backlog is None else backlog.cursor
        given = calibration, guard.steps
        cursor, monitor = catch_up(lambda m, *x: m.see_result(*x, *given), monitor, cursor)
        backlog = backlog and backlog._replace(cursor=cursor)
    if comparison is not None:
        comparison = catch_up(
            lambda c, step, x: c.see_result(step, x.evidence), comparison, comparison.cursor
        )[1]
    if (ledger := guard.ledgers.randomised) is not None:
        ledger = catch_up(lambda x, _, step: x.read(step.headroom), ledger, ledger.cursor)[1]
        guard = replace(guard, ledgers=guard.ledgers._replace(randomised=ledger))
    monitors = guard.monitors._replace(outcome=monitor)
    return replace(guard, monitors=monitors, comparison=comparison, backlog=backlog)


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
    grown = add_row(
        guard.calibration, row[None], guard.signs * proposal.prediction, _unit(guard, proposal), use
    )
    if shift is not None and placement is not None:
        shift = shift.admit(placement, step // drift.every, use)
    monitors = guard.monitors._replace(shift=shift)
    return replace(guard, calibration=tabulate(grown, drift, guard.issued), monitors=monitors)
