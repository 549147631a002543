"""The one form in which every model reports its posterior, and the actions that it makes safe."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import Scalar
from cpcjax._records import Terms
from cpcjax._search.goals import Goals

MOST_FAILURES = 0.25  # an action whose runs fail more often than this is not recommended


class Normal(NamedTuple):
    """A posterior's mean and standard deviation. The latter leaves out one unit's noise."""

    mean: Array
    std: Array


class Gains(NamedTuple):
    """What a recommendation or an estimate needs to know of n actions, and a step does not.

    Attributes:
        gain: Each target's gain over the baseline's action, in the user's units.
        merit: What a recommendation maximises. It is −∞ where the baseline's action is better.
        least_gain: A lower bound on each outcome's gain, for a recommendation under an average.
    """

    gain: Normal  # (targets, n)
    merit: Float[Array, " n"]
    least_gain: Float[Array, "k n"]


class Marginals(NamedTuple):
    """A model's posterior at n actions in one context.

    Attributes:
        gains: Works out the `Gains`, which would take long to trace at every step.
        q: Each constraint's outcome − bound + ω, in the user's units.
        noise: The standard deviation of each outcome around its mean.
        objective: The objective's gain on the model's own scale, for its own acquisition function.
        hope: An optimistic margin, by which a step judges whether it can afford an average's cost.
        is_trusted: Whether the model knows enough to vouch for the action at all.
        failure: The chances that a run gives no objective, and that it gives no outcome.
    """

    gains: Callable[[], Gains]
    q: Normal  # (k, n)
    noise: Float[Array, "k 1"]
    objective: Normal  # (n,)
    hope: Float[Array, "k n"]
    is_trusted: Bool[Array, "*n"] | bool = True
    failure: tuple[Scalar, Scalar] = (0.0, 0.0)


Predictor = Callable[[Float[Array, "n d"]], Marginals]


class Beliefs(NamedTuple):
    """What the search's model believes of n actions, for one unit. No promise rests on it.

    Attributes:
        actions: The actions. An acquisition function gets each as a vector, so their shape is
            (n, d). From `beliefs`, each is shaped like a candidate.
        gain: The objective's gain over the baseline's action, in your own units, with `mean` and
            `std` of shape (n,). The standard deviation leaves out one unit's noise.
        q: Each constraint's margin, with `mean` and `std` of shape (n, k). An action is acceptable
            where that is at least 0. It is the outcome less the bound plus ω, or under the average
            the gain in the outcome plus ω. The default model compresses margins far below 0.
        chance: The chance that the step is not flagged. It is 1 where nothing can be.
        is_safe: Whether the action is in this step's safe set, which lies within the trust region.
    """

    actions: Float[Array, "n *action"]
    gain: Normal
    q: Normal
    chance: Float[Array, " n"]
    is_safe: Bool[Array, " n"]


class Estimate(NamedTuple):
    """What the model expects of some actions, as a recommendation judges them.

    Attributes:
        gain, std: Of each target's gain, as in `Gains`.
        chance: The probability that the step is not flagged.
        is_safe: Whether a recommendation may take the action.
    """

    gain: Float[Array, "targets n"]
    std: Float[Array, "targets n"]
    chance: Float[Array, " n"]
    is_safe: Bool[Array, " n"]


class Caution(NamedTuple):
    """An action is safe if q is `beta` standard deviations above 0, or its risk is under `pace`.

    A probe must leave a flag for later steps, unless the search `is_stuck` and has no use for one.
    """

    beta: Scalar
    pace: Scalar | None = None
    is_stuck: Array | bool = False


class Safety(NamedTuple):
    chance: Float[Array, " n"]  # of no flag
    is_safe: Bool[Array, " n"]
    is_plausible: Bool[Array, " n"]  # a spare flag may be risked on it, as a probe


def _is_certain(goals: Goals, terms: Terms, actions: Array) -> Bool[Array, "k n"]:
    """Where a constraint cannot flag: it is an average, or its Lipschitz constant says so."""
    is_average = jnp.broadcast_to(goals.is_averaged, (len(goals.averaged), len(actions)))
    return is_average if terms.is_certain is None else is_average | terms.is_certain(actions).T


def _spread(goals: Goals, found: Marginals) -> Float[Array, "k n"]:
    """It is the next outcome that is flagged, so by default its noise counts too."""
    return jnp.sqrt(found.q.std**2 + found.noise**2) if goals.rules.allow_for_noise else found.q.std


def _chance(goals: Goals, terms: Terms, actions: Array, found: Marginals) -> Float[Array, " n"]:
    is_certain, spread = _is_certain(goals, terms, actions), _spread(goals, found)
    is_spread = (spread > 0) & jnp.isfinite(found.q.mean)
    z = jnp.where(is_spread, found.q.mean, 0) / jnp.where(is_spread, spread, 1)
    each = jnp.where(is_certain, 1, jnp.where(is_spread, ndtr(z), found.q.mean >= 0))
    return each.prod(axis=0) * jnp.where(is_certain.all(axis=0), 1, 1 - found.failure[1])


def avoids_flags(
    goals: Goals, terms: Terms, actions: Array, found: Marginals, caution: Caution
) -> Bool[Array, " n"]:
    """SafeOpt's test μ − βσ ≥ 0 on each constraint that can flag, if the guard allows a risk."""
    is_certain, chance = _is_certain(goals, terms, actions), _chance(goals, terms, actions, found)
    holds = (found.q.mean - caution.beta * _spread(goals, found) >= 0) | is_certain
    is_likely = holds.all(axis=0)
    if caution.pace is not None:
        is_likely |= 1 - chance < caution.pace
    if goals.rules.min_safe_chance is not None:
        is_likely &= chance >= goals.rules.min_safe_chance
    may_risk = (terms.halt == 0) & (terms.beta < jnp.inf)
    return found.is_trusted & (is_certain.all(axis=0) | may_risk & is_likely)


def is_affordable(goals: Goals, found: Marginals) -> Bool[Array, " n"]:
    """An average has no flags, and the guard counts what each step really costs. So a step asks
    only that its cost may be affordable."""
    return jnp.all(found.hope >= 0, axis=0, where=goals.is_averaged)


def for_a_step(
    goals: Goals, terms: Terms, actions: Array, found: Marginals, caution: Caution, probe: Scalar
) -> Safety:
    """The safe set, and the actions whose q is above `probe` standard deviations, which is below 0.

    Without the guard, every action counts as safe.
    """
    is_declared, affords = goals.is_declared_safe(actions), is_affordable(goals, found)
    is_safe, is_plausible = (
        affords & avoids_flags(goals, terms, actions, found, x) for x in (caution, Caution(probe))
    )
    return Safety(
        chance=jnp.where(is_declared, 1, _chance(goals, terms, actions, found)),
        is_safe=is_safe | is_declared | jnp.logical_not(terms.is_guarded),
        is_plausible=is_plausible & goals.rules.probe & (terms.can_spare_flag | caution.is_stuck),
    )


def for_recommending(
    goals: Goals, terms: Terms, actions: Array, found: Marginals
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The chance of no flag, and whether a recommendation may take the action.

    No guard stands behind a recommendation. So it must be safe at the terms' β with no allowance
    for the pace, and meet every average by a lower bound.
    """
    is_declared = goals.is_declared_safe(actions)
    is_safe = avoids_flags(goals, terms, actions, found, Caution(terms.beta)) | is_declared
    is_safe &= goals.meets_averages(found.gains().least_gain) & (sum(found.failure) < MOST_FAILURES)
    return jnp.where(is_declared, 1, _chance(goals, terms, actions, found)), is_safe
