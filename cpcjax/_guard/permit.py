"""Before a step: bound the baseline's outcome, set the terms, and allow or refuse an action.

situate   All that is known of the unit before any action: its bound, and whether it has overlap.
assess    The terms of the step: that bound, β, and any reason why it must fall back.
permit    The suggested action if it is not excluded and every ledger permits it, or else
          the baseline's.

Only `permit` looks at the coin that makes a step a control, so no action can depend on it.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard import rounding
from cpcjax._guard.calibration import Bound, Calibration, conformal_bound
from cpcjax._guard.monitors.monitor import Placement
from cpcjax._guard.monitors.shift import ShiftMonitor
from cpcjax._guard.promises.ledger import Exposure
from cpcjax._guard.state import Guard, Ledgers, is_alarmed
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import same_action, select
from cpcjax._reasons import NO_BOUND, Reason, first_reason, is_among
from cpcjax._records import Arm, Proposal, Suggestion, Terms


class Situation(NamedTuple):
    """All that is known of a step before any action. No choice of action can change it."""

    context: Float[Array, " c"]
    baselines: Float[Array, "m d"]
    bound: Bound
    placement: Placement | None
    excluded: Exclusion | None = None
    frozen_bound: Bound | None = None  # as it would have been when a recommendation was frozen
    scale: Float[Array, " k"] | None = None  # the user's, under the first baseline


def situate(guard: Guard, context: Float[Array, " c"], baselines: Float[Array, "m d"]) -> Situation:
    """Bound what the baselines would have had, and see whether the history covers this step."""

    def under(calibration: Calibration | None, shift: ShiftMonitor | None) -> Situation:
        unknown = jnp.full(len(guard.constraints), jnp.nan, guard.dtype)
        bound, placement = Bound(unknown, unknown, jnp.int32(Reason.CANDIDATE)), None
        if calibration is not None:
            bound = conformal_bound(calibration, guard.epsilon, context, baselines)
        is_given = jnp.isfinite(context).all() & jnp.isfinite(baselines).all()
        bound = bound._replace(reason=jnp.where(is_given, bound.reason, Reason.INVALID_INPUT))
        bound = for_each_promise(guard, bound)
        if shift is not None:
            placement = shift.place(context, baselines)
            bound = _void(guard, bound, placement.is_far.any(), Reason.NO_OVERLAP)
        return Situation(context, baselines, bound, placement)

    now = under(calibration := guard.calibration, guard.monitors.shift)
    if calibration is not None and calibration.has_own_scale:
        contexts = jnp.broadcast_to(context, (len(baselines), len(context)))
        now = now._replace(scale=jnp.asarray(calibration.unit(contexts, baselines))[0])
    if guard.comparison is None or (frozen := guard.comparison.policy.terms) is None:
        return now
    return now._replace(frozen_bound=under(frozen.calibration, frozen.shift).bound)


def for_each_promise(guard: Guard, bound: Bound) -> Bound:
    """What each outcome is compared with: its threshold, an average's price, or the conformal
    bound clipped to its limits. A limit needs no history, so it stands in for an infinite bound."""
    values = []
    for k, (value, c) in enumerate(zip(bound.value, guard.constraints, strict=True)):
        sign = -1 if c.minimize else 1
        if c.threshold is not None:
            value = sign * c.threshold
        elif c.average:
            value = guard.ledgers.allowance(k).price(bound.prediction)[k]
        elif c.limits is not None:
            value = jnp.clip(value, *jnp.sort(sign * jnp.asarray(c.limits)))
        values.append(value)
    value = jnp.stack(values).astype(guard.dtype)
    is_cured = is_among(bound.reason, *NO_BOUND) & jnp.isfinite(value).all()
    reason = jnp.where(is_cured, Reason.CANDIDATE, bound.reason).astype(jnp.int32)
    return Bound(value, bound.prediction, reason)


def _void(guard: Guard, bound: Bound, is_void: Array, why: Reason) -> Bound:
    """Where a check of the assumptions has failed, the history gives no bound."""
    if not guard.settings._switches.enforces_overlap:
        return bound
    reason = jnp.where(is_void & (bound.reason == Reason.CANDIDATE), why, bound.reason)
    voided = for_each_promise(
        guard, Bound(jnp.where(is_void, jnp.inf, bound.value), bound.prediction, reason)
    )
    if guard.ledgers.average is None:
        return voided
    return Bound(  # no limit stands in for an average's Ŷ
        jnp.where(guard.averaged, bound.value, voided.value),
        bound.prediction,
        jnp.where(is_void, why, bound.reason).astype(jnp.int32),
    )


def with_truth(guard: Guard, situation: Situation, outcomes: Array, use: Array) -> Situation:
    """For a simulator's oracle: the baselines' true `outcomes` as a bound that needs no check."""
    bound, placement = situation.bound, situation.placement
    truth = jnp.where(guard.relative, jnp.max(guard.signs * outcomes, 0), bound.value)
    reason = jnp.where(jnp.isfinite(truth).all(), Reason.CANDIDATE, Reason.INVALID_INPUT)
    exact = bound._replace(value=truth, reason=reason)
    choose = partial(select, use, exact)
    return situation._replace(
        bound=choose(bound),
        frozen_bound=situation.frozen_bound and choose(situation.frozen_bound),
        placement=placement and placement._replace(visits=placement.visits & jnp.logical_not(use)),
    )


def ledgers_terms(
    ledgers: Ledgers, awaited: Exposure, step: Array, situation: Situation, is_step: bool = True
) -> Terms:
    """The terms that the promises alone would set."""
    context, baselines, bound, *_ = situation
    terms = Terms(
        step=step,
        context=context,
        baseline_action=baselines[0],
        bound=bound.value,
        prediction=bound.prediction,
        omega=ledgers.each_step.omega,
        beta=jnp.full((), jnp.inf, bound.value.dtype),
        flags_left=jnp.int32(0),
        can_spare_flag=jnp.array(False),
        halt=bound.reason,
        is_guarded=True,
        is_certain=ledgers.each_step.certainty(baselines),
    )
    return reduce(lambda t, ledger: ledger.set_terms(t, awaited, is_step), ledgers.present(), terms)


def assess(guard: Guard, situation: Situation, is_step: bool = True) -> Terms:
    """The terms of the next step: its bound, β, and whether it must fall back.

    A recommendation is not a step, so neither the end of the run nor its timetable halts it.
    """
    monitors, step = guard.monitors, guard.issued
    if monitors.shift is not None:
        bound = _void(guard, situation.bound, monitors.shift.has_shifted.any(), Reason.SHIFT)
        situation = situation._replace(bound=bound)
    terms = ledgers_terms(guard.ledgers, guard.awaited, step, situation, is_step)
    halt = first_reason(
        (guard.status != 0, guard.status),
        (is_step & (step >= guard.steps), Reason.FINISHED),
        (is_step & is_scheduled(guard, step), Reason.SCHEDULED),
        (at_changepoint(guard), Reason.CHANGEPOINT),
        (is_alarmed(monitors.outcome, step), Reason.OUTCOME_SHIFT),
        otherwise=terms.halt,
    )
    is_excluded = rounding.for_search(guard.grain, situation.excluded, terms.baseline_action)
    return terms._replace(halt=halt, is_excluded=is_excluded)


def at_changepoint(guard: Guard) -> Bool[Array, ""]:
    """Whether the contexts have changed since the last `reweight` or `recalibrate`."""
    return is_alarmed(guard.monitors.changepoint, guard.issued)


def is_scheduled(guard: Guard, step: Array) -> Bool[Array, ""]:
    """Whether this is one of a drift's baseline steps, which are fixed in advance."""
    drift = guard.settings.drift
    return jnp.array(False) if drift is None else (step + 1) % drift.every == 0


def is_confirming(guard: Guard) -> Bool[Array, ""]:
    """Whether the next step belongs to a confirmation."""
    return jnp.array(False) if guard.comparison is None else guard.issued >= guard.comparison.start


def control_chance(guard: Guard, terms: Terms) -> Float[Array, ""]:
    """The chance that the next step's coin makes it a control."""
    chance = jnp.where(is_confirming(guard), 0.5, 0 if guard.control is None else guard.control)
    stops = Reason.FINISHED, Reason.SCHEDULED, Reason.CHANGEPOINT, Reason.OUTCOME_SHIFT
    is_running = (guard.status == 0) & ~is_among(terms.halt, *stops) & terms.is_guarded
    return jnp.where(is_running, chance, 0).astype(guard.dtype)


def is_control(guard: Guard, terms: Terms) -> Bool[Array, ""]:
    """The next step's coin. It depends on the step's number, and never on the unit."""
    if guard.control is None and guard.comparison is None:
        return jnp.array(False)
    key = jax.random.fold_in(guard.coins, guard.issued)
    return jax.random.uniform(key, dtype=jnp.float32) < control_chance(guard, terms)


def needs_a_search(guard: Guard, terms: Terms) -> Bool[Array, ""]:
    """Whether the search's suggestion could matter.

    It does not where only the fallback could be permitted, or for a control. But a randomised
    promise counts a control only if it would have been a move, so there the search is asked anyway.
    """
    has_choice = guard.ledgers.each_step.permits_any(terms) | jnp.logical_not(terms.is_guarded)
    return has_choice if guard.ledgers.randomised else has_choice & ~is_control(guard, terms)


def is_allowed(
    ledgers: Ledgers, terms: Terms, baselines: Array | None, action: Array
) -> Bool[Array, ""]:
    """The guard's one check: every promise must survive this action's worst outcome."""
    return reduce(jnp.logical_and, [x.permits(terms, baselines, action) for x in ledgers.present()])


def is_open(ledgers: Ledgers, awaited: Exposure) -> Bool[Array, ""]:
    return reduce(jnp.logical_and, [ledger.is_open(awaited) for ledger in ledgers.present()])


def is_excluded(guard: Guard, situation: Situation, actions: Numbers) -> Bool[Array, "*n"]:
    """Whether the user has left each of these actions out, for this unit."""
    if situation.excluded is None:
        return jnp.zeros(actions.shape[:-1], bool)
    return rounding.are_excluded(
        guard.grain, situation.excluded, situation.baselines[0], jnp.asarray(actions)
    )


def affords_the_policy(guard: Guard) -> Bool[Array, ""]:
    """Whether the next step of a confirmation can be evidence. Its unit plays no part in that.

    The guard must be able to afford the policy in every context. Otherwise an allowance that is
    nearly spent would admit the cheap units alone, and could hide the very ones that it harms.
    """
    assert guard.comparison is not None
    each = [ledger.affords_any(guard.issued, guard.awaited) for ledger in guard.ledgers.present()]
    return reduce(jnp.logical_and, each[1:], each[0] | guard.comparison.policy.risks_no_flag)


def _arm(
    guard: Guard, situation: Situation, terms: Terms, allowed: Array, stays: Array, control: Array
) -> Array:
    """A step's part in a confirmation. Whether it is evidence is judged without the coin.

    Once the guard can afford the policy, it refuses a unit only for a reason that `recommend` would
    repeat. A unit that the policy leaves at the baseline's action gains 0, and counts only where a
    move would count too. Otherwise, while the policy's moves were excluded, such units alone would
    go on and make it look safe.
    """
    if guard.comparison is None:
        return jnp.int32(Arm.NONE)
    policy, could_move = guard.comparison.policy, terms.halt == 0
    if policy.tree is None:
        could_move &= rounding.is_within(situation.excluded, policy.excluded)
    else:
        could_move &= ~jnp.any(
            is_excluded(guard, situation, policy.tree.actions) & ~policy.tree.stays
        )
    is_evidence = is_confirming(guard) & terms.is_guarded & affords_the_policy(guard)
    is_evidence &= jnp.where(stays, could_move, allowed)
    arm = jnp.where(stays, Arm.SAME_POLICY, Arm.POLICY) + control
    return jnp.where(is_evidence, arm, Arm.NONE).astype(jnp.int32)


def permit(
    guard: Guard, situation: Situation, terms: Terms, suggestion: Suggestion, is_step: bool = True
) -> Proposal:
    """The suggestion if it is allowed, or else the fallback, in the user's shapes."""
    baseline, layout = terms.baseline_action, guard.layout
    unguarded = jnp.logical_not(terms.is_guarded)
    trusted = jnp.vstack([baseline, guard.safe_actions])
    action = rounding.as_computed(guard.grain, suggestion.action, trusted)
    is_finite, stays = jnp.isfinite(action).all(), same_action(action, baseline)
    is_left_out = is_excluded(guard, situation, action)
    allowed = is_allowed(guard.ledgers, terms, situation.baselines, action) | unguarded
    allowed &= is_finite & ~is_left_out
    control = is_step & is_control(guard, terms)
    is_fallback, is_spent = stays | ~allowed | control, terms.beta == jnp.inf
    arm = _arm(guard, situation, terms, allowed, stays, control) if is_step else jnp.int32(Arm.NONE)
    chance, is_called_control = None, control
    if guard.ledgers.randomised is not None:  # its coin counts only where the step would move
        chance = jnp.where(is_step & allowed & ~stays, control_chance(guard, terms), 0)
        is_called_control &= (chance > 0) | (arm != Arm.NONE)
    reason = first_reason(
        (~is_fallback, jnp.where(suggestion.is_probe, Reason.PROBE, Reason.CANDIDATE)),
        (is_called_control, Reason.CONTROL),
        (terms.halt != 0, terms.halt),
        (~is_finite, Reason.INVALID_SUGGESTION),
        (is_left_out, Reason.EXCLUDED),
        (stays & suggestion.any_safe, Reason.BASELINE_CHOSEN),
        (is_spent & (guard.ledgers.each_step.known_beta(guard.issued) < jnp.inf), Reason.AWAITING),
        (is_spent, Reason.BUDGET),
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
        baselines=situation.baselines,
        step=guard.issued,
        scale=situation.scale,
        is_open=~control & (is_open(guard.ledgers, guard.awaited) | unguarded | (not is_step)),
        arm=arm,
        control_chance=chance,
    )
