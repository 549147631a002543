"""From a confirmation's evidence to its verdict.

*Adopt* needs the objective's interval above 0, and every constraint shown to hold. As all must
pass, a wrong adoption needs some one test to fail, so the tests need not share δ.

The benefit is judged by the self-normalised bound, which needs no limits but cannot see a harm that
is too rare to have happened yet. Safety is therefore judged by exact bounds: the empirical
Bernstein bound for an average, and for the promise for each step a bound on the share of the
policy's steps that are flagged, plus Σε for the bound's misses.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard.confirmation import sequences
from cpcjax._guard.confirmation.comparison import Comparison, Counts, Tally
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._records import Interval

MULTIPLES = np.geomspace(1.05, 1000, 72)  # of the evidence so far, to find how much would do
LENGTHS = np.unique(np.round(np.geomspace(20, 1e6, 100), -1))  # likewise, before there is any
SPARE = 1.5  # times the steps that would just do on average, so that most trials get an answer


class Standard(NamedTuple):
    """What a policy must be shown to meet."""

    omega: Float[Array, " k"]
    alpha: Float[Array, ""]
    total_epsilon: Float[Array, ""]
    is_average: np.ndarray
    has_limits: Bool[Array, ""]  # no outcome has passed the limits that the average's bound needs
    has_bound: Bool[Array, ""]  # no alarm has voided the conformal bound that judges flags


def _intervals(comparison: Comparison) -> Interval:
    """For every target. An interval reaches to 0 unless the bound rules that very value out."""
    size, mean, squares = comparison.gains
    tuning = size, squares, comparison.rho, comparison.delta
    radius = sequences.self_normalised_radius(*tuning)
    radius = jnp.where(
        sequences.excludes(mean, *tuning), radius, jnp.maximum(radius, jnp.abs(mean))
    )
    return Interval(jnp.where(size > 0, mean, jnp.nan), mean - radius, mean + radius)


def _loss_bounds(comparison: Comparison) -> Float[Array, " k"]:
    """An upper bound on each outcome's mean loss. It is meaningful for the averages alone."""
    size, mean, squares = comparison.worst_gains
    margin = sequences.empirical_bernstein_margin(
        squares + size * mean**2, comparison.rate, comparison.reach, comparison.delta
    )
    return margin / size - mean


def judge(comparison: Comparison, standard: Standard) -> Verdict:
    """The verdict on the evidence so far, but for the steps that are left and needed."""
    counts, delta, is_average = comparison.counts, comparison.delta, standard.is_average
    gains = _intervals(comparison)
    objective, outcome = (jax.tree.map(lambda x, i=i: x[i], gains) for i in (0, slice(1, None)))
    loss = jnp.where(standard.has_limits, _loss_bounds(comparison), jnp.inf)
    is_safe = jnp.all((loss <= standard.omega) | ~is_average)
    is_unsafe = jnp.any(is_average & (outcome.high < -standard.omega))
    violations = jnp.full_like(delta, jnp.nan)
    if not is_average.all():
        flags = counts.failed.astype(delta.dtype), counts.exposed.astype(delta.dtype), delta
        violations = jnp.minimum(sequences.highest_rate(*flags) + standard.total_epsilon, 1)
        violations = jnp.where(standard.has_bound, violations, jnp.inf)
        is_safe &= violations <= standard.alpha
        is_unsafe |= sequences.rate_is_above(standard.alpha - standard.total_epsilon, *flags)
    is_rejected = is_unsafe | (objective.high < 0)
    return Verdict(
        is_started=jnp.array(True),
        is_adopted=(objective.low > 0) & is_safe & ~is_rejected,
        is_rejected=is_rejected,
        objective=objective,
        outcome=outcome,
        is_safe=is_safe & ~is_unsafe,
        is_unsafe=is_unsafe,
        loss_bound=jnp.where(is_average, loss, jnp.nan),
        violation_bound=violations,
        omega=standard.omega,
        alpha=standard.alpha,
        confidence=1 - delta,
        steps=counts.steps,
        evidence=counts.evidence,
        missing=counts.missing,
        steps_left=jnp.zeros_like(counts.steps),
        steps_needed=jnp.zeros_like(delta),
    )


def _first(is_enough: Array, amounts: np.ndarray, like: Array) -> Float[Array, ""]:
    return jnp.min(jnp.where(is_enough, amounts.astype(like.dtype), jnp.inf))


def further_steps(comparison: Comparison, standard: Standard) -> Float[Array, ""]:
    """About how many more steps would decide, if they were like those so far; ∞ if very many."""

    def decides(multiple: Array) -> Array:
        more = replace(
            comparison,
            gains=comparison.gains.times(multiple),
            worst_gains=comparison.worst_gains.times(multiple),
            counts=jax.tree.map(lambda count: multiple * count, comparison.counts),
        )
        verdict = judge(more, standard)
        return verdict.is_adopted | verdict.is_rejected

    delta = comparison.delta
    multiple = _first(jax.vmap(decides)(jnp.asarray(MULTIPLES, delta.dtype)), MULTIPLES, delta)
    return jnp.ceil((multiple - 1) * comparison.counts.steps)


def steps_to_keep(fresh: Comparison, standard: Standard) -> Float[Array, ""]:
    """About how long a confirmation must be to adopt a policy that is one standard deviation
    better in every target, and is never flagged. `fresh` is a comparison with no evidence yet."""
    noise = jnp.where(fresh.noise > 0, fresh.noise, jnp.append(1, fresh.reach / 16))

    def adopts(length: Array) -> Array:
        size = length / SPARE
        gains = Tally(jnp.full_like(noise, size), noise, size * (2 * noise) ** 2)
        hoped = replace(
            fresh,
            length=length,
            noise=noise,
            first_noise=noise[1:],
            gains=gains,
            worst_gains=jax.tree.map(lambda x: x[1:], gains),
            counts=Counts(size, size, 0 * size, size / 2, 0 * size),
        )
        return judge(hoped, standard).is_adopted

    return _first(jax.vmap(adopts)(jnp.asarray(LENGTHS, noise.dtype)), LENGTHS, noise)
