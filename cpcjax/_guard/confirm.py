"""Freezing a policy, and reading the verdict on it. `confirmation/` has the statistics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard import permit, rounding
from cpcjax._guard.confirmation import decision
from cpcjax._guard.confirmation.comparison import Comparison, FrozenTerms, Policy, PolicyTree
from cpcjax._guard.confirmation.middle import Past
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.state import Guard, is_alarmed
from cpcjax._guard.waiting import Evidence
from cpcjax._inputs.constraints import oriented_limits
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._math.arrays import Tree, cast, select, when
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Terms

DELTA = 0.05  # the chance of a wrong adoption, unless the settings have a `confidence`
LEAST_EVIDENCE = 20  # steps; fewer say too little about how many more are needed


def has_spent_its_flags(guard: Guard) -> Bool[Array, ""]:
    """Whether β will be infinite to the end."""
    return guard.ledgers.each_step.known_beta(guard.steps - 1) == jnp.inf


def _policy(
    guard: Guard, frozen: PolicyTree | Array | None = None, excluded: Exclusion | None = None
) -> Policy:
    """This rule, this action, or else the search's recommendation under the present terms."""
    flags, (frozen, excluded) = guard.ledgers.each_step, cast((frozen, excluded), guard.dtype)
    action = jnp.full(guard.safe_actions.shape[1], jnp.nan, guard.dtype)
    risks_no_flag = flags.has_riskless_moves & has_spent_its_flags(guard)
    if isinstance(frozen, PolicyTree):
        actions = jnp.asarray(frozen.actions)
        action = jnp.where(jnp.all(actions == actions[0]), actions[0], action)
        risks_no_flag |= jnp.all(jax.vmap(flags.is_declared_safe)(actions) | frozen.stays)
        return Policy(frozen, action, None, excluded, risks_no_flag)
    action = action if frozen is None else frozen
    terms = FrozenTerms(
        beta=flags.known_beta(guard.issued),
        flags_left=jnp.maximum(flags.schedule.budget - flags.flags, 0),
        calibration=guard.calibration,
        shift=guard.monitors.shift,
    )
    return Policy(None, action, terms, excluded, risks_no_flag | flags.is_declared_safe(action))


def _comparison(guard: Guard, policy: Policy, start: Array, reads_context: bool) -> Comparison:
    """One with no evidence."""
    dtype, confidence = guard.dtype, guard.settings.confidence
    return Comparison.create(
        policy=policy,
        past=Past.of(guard.calibration, guard.omega, guard.layout.context_size),
        told=guard.told if reads_context else None,
        limits=oriented_limits(guard.constraints, dtype, jnp.nan),
        is_average=guard.averaged,
        may_drift=guard.averaged & ~guard.historical,
        start=jnp.asarray(start),
        steps=guard.steps,
        delta=jnp.asarray(DELTA if confidence is None else 1 - confidence, dtype),
    )


def _comparing(guard: Guard, comparison: Comparison) -> Guard:
    """The guard, with this comparison and with room for the results that it has yet to read."""
    guard = guard.reading_results()
    like = guard.told and Evidence.none(guard.told, guard.costs is not None)
    backlog = guard.backlog and guard.backlog.keeping(like)
    return replace(guard, comparison=comparison, backlog=backlog)


def schedule(guard: Guard, reads_context: bool = True) -> Guard:
    """Arrange for the confirmation that `Settings.confirm_at` asks for, if it asks for one."""
    if (start := guard.settings.confirm_at) is None:
        return guard
    return _comparing(guard, _comparison(guard, _policy(guard), jnp.asarray(start), reads_context))


def freeze(
    guard: Guard,
    frozen: PolicyTree | Array | None,
    excluded: Exclusion | None = None,
    reads_context: bool = True,
) -> Guard:
    """Start to confirm this rule or this action, or else the search's recommendation.

    Each further confirmation starts afresh with half of the δ before it. So however many there
    are, the chance that any of them adopts wrongly is at most twice the first δ.
    """
    new = _comparison(guard, _policy(guard, frozen, excluded), guard.issued, reads_context)
    new = replace(new, is_sealed=jnp.array(True))
    if (old := guard.comparison) is not None:
        new = replace(new, delta=jnp.where(guard.issued > old.start, old.delta / 2, old.delta))
    return _comparing(guard, new)


def expecting(guard: Guard, gain: Array) -> Guard:
    """The guard, with the gain from which to forecast how long its confirmation will take."""
    assert guard.comparison is not None
    gain = jnp.broadcast_to(gain, guard.comparison.expected_gain.shape)
    return replace(guard, comparison=replace(guard.comparison, expected_gain=gain))


def confirm(guard: Guard, action: Float[Array, " d"] | None, excluded: Exclusion | None) -> Guard:
    """`freeze`, unless no steps are left or the same policy is frozen already. Under `jit` that is
    not known, so the old and the new comparison are given one shape, and one is chosen."""
    after = freeze(guard, action, excluded)
    if (old := guard.comparison) is None or (new := after.comparison) is None:
        return after
    is_same = is_frozen(guard) & jnp.array_equal(old.policy.action, new.policy.action, True)
    is_same &= excludes_the_same(old.policy.excluded, new.policy.excluded)
    keeps = is_same | (guard.issued >= guard.steps)
    return replace(after, comparison=select(keeps, *_in_one_shape(old, new)))


def _shapes(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(jnp.shape, leaves))  # type: ignore[return-value]


def _in_one_shape(old: Comparison, new: Comparison) -> list[Comparison]:
    """With their exclusions padded alike. If a renewal has changed the calibration's shape since
    the old one, the new one keeps that older calibration, which is as fixed as any other."""
    policies, width = [old.policy, new.policy], len(old.policy.action)
    if sizes := [len(x.excluded.low) for x in policies if x.excluded is not None]:
        each = [(x.excluded or Exclusion.none(width)).padded(max(sizes)) for x in policies]
        pairs = zip(policies, cast(each, old.delta.dtype), strict=True)
        policies = [policy._replace(excluded=boxes) for policy, boxes in pairs]
    then, now = old.policy.terms, new.policy.terms
    if then is not None and now is not None and _shapes(then) != _shapes(now):
        now = now._replace(calibration=then.calibration, shift=then.shift)
        policies[1] = policies[1]._replace(terms=now)
    return [replace(old, policy=policies[0]), replace(new, policy=policies[1])]


def excludes_the_same(one: Exclusion | None, other: Exclusion | None) -> Bool[Array, ""]:
    return rounding.is_within(one, other) & rounding.is_within(other, one)


def obstacle(guard: Guard) -> Int[Array, ""]:
    """0, or the `Reason` why no later step could be evidence, whatever its unit."""
    has_risen = is_alarmed(guard.monitors.outcome, guard.issued)
    needs_flags = not guard.ledgers.each_step.has_riskless_moves
    return first_reason(
        (guard.status != 0, guard.status),
        (has_risen & (not guard.may_renew), Reason.OUTCOME_SHIFT),
        (needs_flags & has_spent_its_flags(guard), Reason.BUDGET),
        (~permit.is_open(guard.ledgers, guard.awaited), Reason.AVERAGE),
        otherwise=Reason.CANDIDATE,
    )


def is_frozen(guard: Guard) -> Bool[Array, ""]:
    """Whether the search must learn no more.

    Under `Settings.confirm_at` it learns until the first step of the confirmation is asked, so
    that the results of the round before still count.
    """
    if guard.comparison is None:
        return jnp.array(False)
    return guard.comparison.is_sealed | (guard.issued > guard.comparison.start)


def follow(guard: Guard) -> Guard:
    """While a scheduled confirmation is due and has not begun, let it start from all that is in."""
    old = guard.comparison
    if old is None or guard.settings.confirm_at is None or guard.has_a_rule:
        return guard

    def afresh(old: Comparison) -> Comparison:
        new = replace(old, policy=_policy(guard, None, old.policy.excluded))
        if old.reads_context:
            new = _comparison(guard, new.policy, old.start, reads_context=True)
        return _in_one_shape(old, new)[1]

    is_due = permit.is_confirming(guard) & ~is_frozen(guard)
    return replace(guard, comparison=when(is_due, afresh, old))


def with_policy(guard: Guard, policy: Policy | None = None) -> Guard:
    """The guard, with this policy in its comparison, or else the recommendation as it now is."""
    assert guard.comparison is not None
    return replace(guard, comparison=replace(guard.comparison, policy=policy or _policy(guard)))


def recommendation_terms(guard: Guard, situation: permit.Situation) -> Terms:
    """The terms under which a search recommends and estimates, which have a β of their own.

    Once its recommendation is frozen, nothing in them moves on with the trial, so a context always
    gets the same answer. That holds of a unit's exclusion too. The guard then refuses the policy's
    action, and the search is not asked for a second best, of which the verdict would say nothing.
    """
    terms = permit.assess(guard, situation, is_step=False)
    if (comparison := guard.comparison) is not None:
        is_confirming, excluded = permit.is_confirming(guard), comparison.policy.excluded
        if situation.excluded is not None:
            own = rounding.only_if(~is_confirming, situation.excluded)
            excluded = own if excluded is None else own.plus(excluded)
        terms = terms._replace(
            step=jnp.minimum(terms.step, comparison.start),
            can_spare_flag=terms.can_spare_flag & ~is_confirming,
            is_excluded=rounding.for_search(guard.grain, excluded, terms.baseline_action),
        )
        if (frozen := comparison.policy.terms) is not None:
            bound = situation.frozen_bound or situation.bound
            then = terms._replace(beta=frozen.beta, flags_left=frozen.flags_left, halt=bound.reason)
            then = then._replace(bound=bound.value, prediction=bound.prediction)
            terms = select(is_confirming, then, terms)
    beta = guard.settings.preset.recommend_beta
    return terms if beta is None else terms._replace(beta=jnp.asarray(beta))


def offering_terms(guard: Guard, situation: permit.Situation) -> Terms:
    """The terms under which the guard lets a recommendation through.

    A frozen policy is offered to just those units that could have been evidence for it. So the
    checks of the assumptions apply as they stand now, and the flags that are left do not matter.
    """
    terms, beta = permit.assess(guard, situation, False), guard.settings.preset.recommend_beta
    terms = terms if beta is None else terms._replace(beta=jnp.asarray(beta, guard.dtype))
    if guard.comparison is None:
        return terms
    beta = jnp.where(terms.beta < jnp.inf, terms.beta, 0)
    beta = jnp.where(guard.comparison.policy.risks_no_flag, jnp.inf, beta)
    return terms._replace(beta=jnp.where(permit.is_confirming(guard), beta, terms.beta))


def _standard(guard: Guard, fills_gaps: Array | bool = True) -> decision.Standard:
    return decision.Standard(
        omega=guard.omega,
        alpha=jnp.asarray(guard.settings.alpha),
        epsilon=guard.epsilon * int(guard.bounded.sum()),
        is_sound=guard.status == 0,
        trusts_history=~guard.doubts_the_history,
        fills_gaps=jnp.asarray(fills_gaps),
        has_lipschitz=guard.lipschitz is not None,
    )


def _blank(guard: Guard) -> Comparison:
    return _comparison(guard, _policy(guard), guard.issued, reads_context=False)


def steps_to_keep(guard: Guard) -> Float[Array, ""]:
    """About how many steps it takes to adopt a policy that is one standard deviation better."""
    return decision.steps_to_keep(_blank(guard), _standard(guard))


def verdict(guard: Guard, fills_gaps: Array | bool = True) -> Verdict:
    """The verdict on the results so far. Without `fills_gaps`, missing results are left out."""
    comparison, standard = guard.comparison or _blank(guard), _standard(guard, fills_gaps)
    found = decision.judge(comparison, standard)
    caveats = found._caveats
    at_first = jnp.maximum(decision.steps_to_keep(comparison, standard) - found.evidence, 1)
    needed = decision.further_steps(comparison, standard)
    needed = jnp.where(found.evidence < LEAST_EVIDENCE, at_first, needed)
    is_hopeless = found.has_too_many_flags | caveats.is_lopsided | caveats.never_moves
    needed = jnp.where(is_hopeless & (found.evidence < LEAST_EVIDENCE), jnp.inf, needed)
    is_blocked = (obstacle(guard) != 0) & (guard.issued == guard.step)
    return replace(
        found,
        is_started=permit.is_confirming(guard),
        steps_left=jnp.maximum(guard.steps - jnp.minimum(guard.issued, comparison.cursor), 0),
        steps_needed=jnp.where(found.is_adopted | found.is_rejected, 0, needed),
        _caveats=caveats._replace(is_blocked=is_blocked, batch=jnp.int32(guard.settings.batch)),
    )
