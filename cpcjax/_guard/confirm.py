"""Freezing a policy, and reading the verdict on it. `confirmation/` has the statistics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard import exclusion, permit
from cpcjax._guard.confirmation import decision
from cpcjax._guard.confirmation.comparison import Comparison, Frozen
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.promises.average import oriented_limits
from cpcjax._guard.state import Guard, is_alarmed
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._math.arrays import cast
from cpcjax._reasons import Reason, first_reason
from cpcjax._records import Terms

DELTA = 0.05  # the chance of a wrong adoption, unless the settings have a `confidence`
LEAST_EVIDENCE = 20  # steps; fewer say too little about how many more are needed


def _frozen(guard: Guard) -> Frozen:
    ledger = guard.ledgers.each_step
    flags_left = jnp.maximum(ledger.schedule.budget - ledger.flags, 0)
    return Frozen(ledger.known_beta(guard.issued), flags_left)


def _comparison(guard: Guard, start: Array, action: Array | None = None) -> Comparison:
    """One with no evidence, for this action or else for the search's recommendation."""
    dtype, confidence = guard.dtype, guard.settings.confidence
    limits = [
        oriented_limits(c, dtype) if c.average else jnp.array([0, 1], dtype)
        for c in guard.constraints
    ]
    policy = jnp.full(guard.safe_actions.shape[1], jnp.nan, dtype)
    return Comparison.create(
        calibration=guard.calibration,
        limits=jnp.stack(limits, axis=1),
        start=jnp.asarray(start),
        steps=guard.settings.steps,
        action=policy if action is None else action.astype(dtype),
        frozen=_frozen(guard),
        delta=jnp.asarray(DELTA if confidence is None else 1 - confidence, dtype),
    )


def schedule(guard: Guard) -> Guard:
    """Arrange for the confirmation that `Settings.confirm_at` asks for, if it asks for one."""
    if (start := guard.settings.confirm_at) is None:
        return guard
    return replace(guard.reading_results(), comparison=_comparison(guard, jnp.asarray(start)))


def confirm(
    guard: Guard, action: Float[Array, " d"] | None, excluded: Exclusion | None = None
) -> Guard:
    """Freeze a policy now. With no steps left, or the same policy frozen already, change nothing.

    Each further confirmation starts afresh with half of the δ before it. So however many there
    are, the chance that any of them adopts wrongly is at most twice the first δ.
    """
    new = replace(_comparison(guard, guard.issued, action), is_sealed=jnp.array(True))
    new = replace(new, excluded=cast(excluded, guard.dtype))
    if (old := guard.comparison) is not None:
        old, new = _in_one_shape(old, new)
        was_used = guard.issued > old.start
        new = replace(new, delta=jnp.where(was_used, old.delta / 2, old.delta))
        is_same = is_frozen(guard) & jnp.array_equal(old.action, new.action, equal_nan=True)
        is_same &= excludes_the_same(old.excluded, new.excluded)
        keeps = is_same | (guard.issued >= guard.settings.steps)
        new = jax.tree.map(lambda a, b: jnp.where(keeps, a, b), old, new)
    return replace(guard.reading_results(), comparison=new)


def _in_one_shape(*comparisons: Comparison) -> list[Comparison]:
    """With their exclusions padded alike, so that either can be chosen under `jit`."""
    if not (sizes := [len(x.excluded.low) for x in comparisons if x.excluded is not None]):
        return list(comparisons)
    like = comparisons[0].action
    each = [(x.excluded or Exclusion.none(len(like))).padded(max(sizes)) for x in comparisons]
    return [
        replace(x, excluded=cast(y, like.dtype)) for x, y in zip(comparisons, each, strict=True)
    ]


def excludes_the_same(one: Exclusion | None, other: Exclusion | None) -> Bool[Array, ""]:
    return exclusion.is_within(one, other) & exclusion.is_within(other, one)


def obstacle(guard: Guard) -> Int[Array, ""]:
    """0, or the `Reason` why no later step could be evidence, whatever its unit."""
    flags, ledgers = guard.ledgers.each_step, guard.ledgers
    needs_flags = (
        flags.lipschitz is None and not len(flags.safe_actions) and not guard.averaged.all()
    )
    is_final = guard.averaged.any() or guard.settings.confidence is not None  # cannot recalibrate
    return first_reason(
        (guard.status != 0, guard.status),
        (is_final & is_alarmed(guard.monitors.outcome, guard.issued), Reason.OUTCOME_SHIFT),
        (needs_flags & (flags.known_beta(guard.settings.steps - 1) == jnp.inf), Reason.BUDGET),
        (~permit.is_open(ledgers, guard.awaited), Reason.AVERAGE),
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
    """Until the policy is frozen, keep the terms that it will be frozen with up to date."""
    if guard.comparison is None:
        return guard
    old, has_frozen = guard.comparison.frozen, is_frozen(guard)
    frozen = jax.tree.map(lambda a, b: jnp.where(has_frozen, a, b), old, _frozen(guard))
    return replace(guard, comparison=replace(guard.comparison, frozen=frozen))


def with_policy_of(guard: Guard, other: Guard) -> Guard:
    """The guard, with the terms that another one froze its policy with."""
    assert guard.comparison is not None and other.comparison is not None
    return replace(guard, comparison=replace(guard.comparison, frozen=other.comparison.frozen))


def recommendation_terms(guard: Guard, situation: permit.Situation) -> Terms:
    """The terms of a recommendation, which has a β of its own. Once a policy is frozen, nothing in
    them moves on with the trial, so a context always gets the same answer.

    That holds of a unit's exclusion too. The guard then refuses the policy's action, and the search
    is not asked for a second best, of which the verdict would say nothing.
    """
    terms = permit.assess(guard, situation, is_step=False)
    if (comparison := guard.comparison) is not None:
        is_confirming, excluded = permit.is_confirming(guard), comparison.excluded
        if situation.excluded is not None:
            own = exclusion.only_if(~is_confirming, situation.excluded)
            excluded = own if excluded is None else own.plus(excluded)
        terms = terms._replace(
            step=jnp.minimum(terms.step, comparison.start),
            beta=jnp.where(is_confirming, comparison.frozen.beta, terms.beta),
            flags_left=jnp.where(is_confirming, comparison.frozen.flags_left, terms.flags_left),
            can_spare_flag=terms.can_spare_flag & ~is_confirming,
            is_excluded=exclusion.for_search(guard.grain, excluded, terms.baseline_action),
        )
    beta = guard.settings.preset.recommend_beta
    return terms if beta is None else terms._replace(beta=jnp.asarray(beta))


def _standard(guard: Guard) -> decision.Standard:
    is_sound = guard.status == 0
    return decision.Standard(
        omega=guard.omega,
        alpha=jnp.asarray(guard.settings.alpha),
        total_epsilon=guard.total_epsilon,
        is_average=guard.averaged,
        has_limits=is_sound,
        has_bound=is_sound & ~(guard.bounded.any() & guard.doubts_the_history),
    )


def steps_to_keep(guard: Guard) -> Float[Array, ""]:
    """About how many steps it takes to adopt a policy that is one standard deviation better."""
    return decision.steps_to_keep(_comparison(guard, guard.issued), _standard(guard))


def verdict(guard: Guard) -> Verdict:
    """The verdict on the results so far."""
    comparison, standard = guard.comparison or _comparison(guard, guard.issued), _standard(guard)
    found, counts = decision.judge(comparison, standard), comparison.counts
    at_first = jnp.maximum(steps_to_keep(guard) - counts.evidence, 1)
    needed = decision.further_steps(comparison, standard)
    needed = jnp.where(counts.evidence < LEAST_EVIDENCE, at_first, needed)
    begun = jnp.minimum(guard.issued, comparison.start + counts.steps)
    return replace(
        found,
        is_started=permit.is_confirming(guard),
        steps_left=jnp.maximum(guard.settings.steps - begun, 0),
        steps_needed=jnp.where(found.is_adopted | found.is_rejected, 0, needed),
    )
