"""From a confirmation's evidence to its verdict.

*Adopt* needs the objective's interval above 0, and every constraint shown to hold. As all must
pass, a wrong adoption needs some one test to fail, so the tests need not share δ.

The benefit is judged by the self-normalised bound, which needs no limits but cannot see a harm that
is too rare to have happened yet. Safety is therefore judged by exact bounds: the empirical
Bernstein bound for an average, and a bound on a rate of events for the promise for each step.

A decision must survive any value that a missing result could have had. So the lower end of each
interval takes it as low under the policy and high in a control, and the upper end the reverse.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard.confirmation import sequences
from cpcjax._guard.confirmation.comparison import SIGNS, Comparison, Tally
from cpcjax._guard.confirmation.verdict import Caveats, Verdict
from cpcjax._records import Interval

MULTIPLES = np.geomspace(1.05, 1000, 72)  # of the evidence so far, to find how much would do
LENGTHS = np.unique(np.round(np.geomspace(20, 1e6, 100), -1))  # likewise, before there is any
SPARE = 1.5  # times the steps that would just do on average, so that most trials get an answer


class Standard(NamedTuple):
    """What a policy must be shown to meet, and what may be assumed in showing it."""

    omega: Float[Array, " k"]
    alpha: Float[Array, ""]
    epsilon: Float[Array, " m"]  # for each baseline, over all the constraints that need a bound
    is_sound: Bool[Array, ""]  # no outcome has passed its limits, and no input is invalid
    trusts_history: Bool[Array, ""]  # no check has failed
    fills_gaps: Bool[Array, ""]  # false if missing results are taken to be missing at random
    has_lipschitz: bool


def _filled(comparison: Comparison, fills: Float[Array, "2 targets"], use: Array) -> Tally:
    """Each target's G, with its missing values at `fills`: under the policy, and in a control."""
    gains, gaps = comparison.sums.gains, comparison.sums.gaps
    for group, sign in enumerate(SIGNS):
        size, middle, squares = (x[group] for x in gaps)
        gain = 2 * sign * (fills[group] - middle) if sign else jnp.zeros_like(middle)
        gains = gains.plus(Tally(size, gain, 4 * sign**2 * squares), use)
    return gains


def _intervals(comparison: Comparison, standard: Standard) -> Interval:
    """For every target. An interval reaches to 0 unless the bound rules that very value out."""

    def around(fills: Array) -> Interval:
        size, mean, squares = _filled(comparison, fills, standard.fills_gaps)
        tuning = size, squares, comparison.rho, comparison.delta
        radius = sequences.self_normalised_radius(*tuning)
        radius = jnp.where(
            sequences.excludes(mean, *tuning), radius, jnp.maximum(radius, jnp.abs(mean))
        )
        return Interval(mean, mean - radius, mean + radius)

    each = jax.vmap(around)(jnp.stack([comparison.fills, comparison.fills[::-1]]))
    known = comparison.sums.gains
    stays = comparison.sums.gaps.size[-1] * standard.fills_gaps  # these gain 0 whatever they had
    estimate = known.mean * known.size / (known.size + stays)
    return Interval(estimate, each.low.min(axis=0), each.high.max(axis=0))


def _loss_bounds(comparison: Comparison, standard: Standard) -> Float[Array, " k"]:
    """An upper bound on each outcome's mean loss. It is meaningful for the averages alone.

    The exact bound compares the two arms as they were. If a share of the controls took the policy's
    action, the arms differ by that much less than the policy and the baseline do, and the loss is
    scaled up to make good. That can only make the test stricter.
    """
    sums = comparison.sums
    size, mean, squares = sums.bounded_gains.plus(sums.bounded_gaps, standard.fills_gaps)
    margin = sequences.empirical_bernstein_margin(
        squares + size * mean**2, comparison.rate, comparison.reach, comparison.delta
    )
    loss, counts = margin / size - mean, sums.counts
    crossed = counts.took_another[1].astype(loss.dtype) / jnp.maximum(counts.evidence[1], 1)
    return jnp.where(standard.is_sound, jnp.where(loss > 0, loss / (1 - crossed), loss), jnp.inf)


def _violations(comparison: Comparison, standard: Standard) -> tuple[Array, Array, Array]:
    """An upper bound on the share of violations; whether the events are shown to be too many for
    that bound ever to reach α; and whether a threshold is shown to fail too often.

    A violation needs a flag, or a bound that misses the baseline's outcome. The coin shows the
    first for half of the units and the second for the other half, so a unit's chance of a violation
    is at most twice its chance of an event. That rests on no history. No control shows a second
    baseline's outcome, however, so its misses are taken at their ε.
    """
    delta = comparison.delta
    counts = jax.tree.map(lambda count: count.astype(delta.dtype), comparison.sums.counts)
    evidence, unseen = counts.evidence.sum(), standard.epsilon[1:].sum()
    events = jnp.where(standard.fills_gaps, counts.events.sum(), counts.events[0])
    size = jnp.where(standard.fills_gaps, evidence, counts.judged)
    bound = jnp.minimum(2 * sequences.highest_rate(events, size, delta) + unseen, 1)
    has_bound = standard.is_sound & (standard.trusts_history | (unseen == 0))
    most = (standard.alpha - unseen) / 2
    return (
        jnp.where(has_bound, bound, jnp.inf),
        sequences.rate_is_above(most, counts.events[0], evidence, delta),
        sequences.rate_is_above(standard.alpha / 2, counts.failures, evidence, delta),
    )


def judge(comparison: Comparison, standard: Standard) -> Verdict:
    """The verdict on the evidence so far, but for the steps that are left and needed."""
    counts, delta = comparison.sums.counts, comparison.delta
    is_average, gains = np.array(comparison.is_average), _intervals(comparison, standard)
    objective, outcome = (jax.tree.map(lambda x, i=i: x[i], gains) for i in (0, slice(1, None)))
    loss = _loss_bounds(comparison, standard)
    is_safe = jnp.all((loss <= standard.omega) | ~is_average)
    is_unsafe = jnp.any(is_average & (outcome.high < -standard.omega))
    violations, has_too_many = jnp.full_like(delta, jnp.nan), jnp.array(False)
    if not is_average.all():
        violations, has_too_many, fails = _violations(comparison, standard)
        is_safe, is_unsafe = is_safe & (violations <= standard.alpha), is_unsafe | fails
    # Results that go missing at random do so in both arms alike.
    lost = counts.lost.astype(delta.dtype)
    is_lopsided = ~standard.fills_gaps & sequences.is_unfair(lost[0], lost[1], delta).any()
    is_safe, is_unsafe = is_safe & ~is_unsafe & ~is_lopsided, is_unsafe & ~is_lopsided
    is_rejected = is_unsafe | ((objective.high < 0) & ~is_lopsided)
    return Verdict(
        is_started=jnp.array(True),
        is_adopted=(objective.low > 0) & is_safe & ~is_rejected,
        is_rejected=is_rejected,
        objective=objective,
        outcome=outcome,
        is_safe=is_safe,
        is_unsafe=is_unsafe,
        loss_bound=jnp.where(is_average, loss, jnp.nan),
        violation_bound=violations,
        omega=standard.omega,
        alpha=standard.alpha,
        confidence=1 - delta,
        steps=counts.steps,
        evidence=counts.evidence.sum(dtype=counts.steps.dtype),
        missing=counts.missing[:2].sum(dtype=counts.steps.dtype),
        steps_left=jnp.zeros_like(counts.steps),
        steps_needed=jnp.zeros_like(delta),
        missing_by_arm=counts.missing[:2],
        departures_by_arm=counts.took_another[:2],
        has_too_many_flags=has_too_many & ~is_safe,
        _caveats=Caveats(
            stays=counts.evidence[2],
            never_moves=comparison.policy.never_moves,
            fills_gaps=standard.fills_gaps,
            is_lopsided=is_lopsided,
            has_lipschitz=jnp.array(standard.has_lipschitz),
            unseen_epsilon=standard.epsilon[1:].sum(),
        ),
    )


def _first(is_enough: Array, amounts: np.ndarray, like: Array) -> Float[Array, ""]:
    return jnp.min(jnp.where(is_enough, amounts.astype(like.dtype), jnp.inf))


def further_steps(comparison: Comparison, standard: Standard) -> Float[Array, ""]:
    """About how many more steps would decide, if they were like those so far; ∞ if very many.

    A few steps say little of a small gain, and nothing of a rare large value. So the objective's
    gain is drawn towards the one that was expected, and its noise is at least the known one.
    """
    (size, mean, squares), noise = comparison.sums.gains, 2 * comparison.noise[0]
    expected = comparison.expected_gain[0]
    weight = size[0] * expected**2 / (size[0] * expected**2 + noise**2)
    likely = jnp.where(jnp.isnan(weight), mean[0], expected + weight * (mean[0] - expected))
    gains = Tally(size, mean.at[0].set(likely), squares.at[0].max(size[0] * noise**2))
    comparison = replace(comparison, sums=comparison.sums._replace(gains=gains))

    def decides(multiple: Array) -> Array:
        verdict = judge(replace(comparison, sums=comparison.sums.times(multiple)), standard)
        return verdict.is_adopted | verdict.is_rejected

    delta = comparison.delta
    multiple = _first(jax.vmap(decides)(jnp.asarray(MULTIPLES, delta.dtype)), MULTIPLES, delta)
    return jnp.ceil((multiple - 1) * comparison.sums.counts.steps)


def steps_to_keep(fresh: Comparison, standard: Standard) -> Float[Array, ""]:
    """About how long a confirmation must be to adopt a policy that is never flagged, and that has
    the expected gain; or if that is unknown, one of a standard deviation in every target."""
    # The search's steps may have been noisier than the history, as when more customers buy.
    known = jnp.where(fresh.noise > 0, fresh.noise, fresh.fitted_noise)
    known = jnp.where(fresh.fitted_noise < jnp.inf, jnp.maximum(known, fresh.fitted_noise), known)
    noise = jnp.where(known < jnp.inf, known, jnp.append(1, fresh.reach / 16))
    gain = fresh.expected_gain
    gain = jnp.where(jnp.isnan(gain) | (known[0] == jnp.inf), noise, gain)
    fresh = replace(fresh, sums=jax.tree.map(jnp.zeros_like, fresh.sums))

    def adopts(length: Array) -> Array:
        size = length / SPARE
        gains = Tally(jnp.full_like(noise, size), gain, size * (2 * noise) ** 2)
        counts = fresh.sums.counts._replace(
            evidence=size / 2 * jnp.abs(jnp.array(SIGNS, size.dtype)),
            judged=size,
            events=jnp.stack([size / 2 * standard.epsilon[0], 0 * size]),  # the controls' misses
        )
        bounded = jax.tree.map(lambda x: x[1:], gains)
        sums = fresh.sums._replace(counts=counts, gains=gains, bounded_gains=bounded)
        hoped = replace(fresh, length=length, noise=noise, first_noise=noise[1:], sums=sums)
        return judge(hoped, standard).is_adopted

    return _first(jax.vmap(adopts)(jnp.asarray(LENGTHS, noise.dtype)), LENGTHS, noise)
