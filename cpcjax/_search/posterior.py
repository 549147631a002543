"""What a run asks of its search, the one form in which every model reports its posterior, and
the actions that those two make safe."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.candidates import Costs
from cpcjax._inputs.settings import Rules
from cpcjax._math.arrays import Scalar, same_action
from cpcjax._records import Brief, Terms

LARGEST_BETA = 1e6  # stands in for ∞ in a product, as ∞ · 0 would be NaN
MOST_FAILURES = 0.25  # an action whose runs fail more often than this is not recommended


class Goals(eqx.Module):
    """The part of every built-in search's memory that never changes once the run has started."""

    rules: Rules
    safe_actions: Float[Array, "s d"]
    omega: Float[Array, " k"]  # the user's own, whereas under the average `Terms.omega` is a pace
    widths: Float[Array, " targets"]  # of the limits, or ∞; an objective may be one of the outcomes
    costs: Costs | None
    steps: int = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # the constraints that count no flags
    has_own_beta: bool = eqx.field(static=True)  # `Terms.beta` is then from the user's function

    @property
    def is_averaged(self) -> Bool[np.ndarray, "k 1"]:
        """`averaged`, as a column that broadcasts over actions."""
        return np.array(self.averaged)[:, None]

    @property
    def first_scales(self) -> Float[Array, " targets"]:
        """Each target's scale until its values show one. Costs are in the objective's units, and a
        dearer action is on offer only because it might gain as much, so their range serves."""
        spread = 0 if self.costs is None else jnp.ptp(self.costs.amounts)
        return jnp.ones_like(self.widths).at[0].set(jnp.where(spread > 0, spread, 1))

    def is_declared_safe(self, actions: Float[Array, "n d"]) -> Bool[Array, " n"]:
        return same_action(actions[:, None], self.safe_actions).any(axis=1)

    def net(
        self, gains: Float[Array, "targets n"], actions: Array, terms: Terms, unit: Scalar = 1.0
    ) -> Float[Array, "targets n"]:
        """These gains, in this `unit`, with each action's extra cost taken off the objective's."""
        if self.costs is None:
            return gains
        return gains.at[0].add(-self.costs.extra(actions, terms.baseline_action) / unit)

    def objective_beta(self, terms: Terms, power: Scalar = 2) -> Scalar:
        """β_f, the optimism about the objective. Tapered, it is multiplied by (1 − t/T)²."""
        beta = self.rules.objective_beta
        if beta is None:
            beta = jnp.minimum(terms.beta, LARGEST_BETA)
        left = jnp.maximum(1 - terms.step.astype(terms.beta.dtype) / self.steps, 0)
        return beta * left**power if self.rules.taper else beta

    def gain_beta(self, terms: Terms) -> Scalar:
        """The pessimism of a recommendation about the objective."""
        beta = self.rules.recommend_beta
        return self.objective_beta(terms) if beta is None else beta

    def flag_beta(self, terms: Terms) -> Scalar:
        """Its pessimism about a constraint that counts flags."""
        return terms.beta if self.rules.recommend_beta is None else self.rules.recommend_beta

    @property
    def loss_beta(self) -> Scalar:
        """Its pessimism about an average. That has no schedule of its own to take a β from."""
        beta = self.rules.recommend_beta
        return Rules.recommend_beta if beta is None else beta  # type: ignore[return-value]

    def meets_averages(self, lower: Float[Array, "k n"]) -> Bool[Array, " n"]:
        """Whether these lower bounds on the outcomes' gains are within every averaged tolerance.

        During a run the search may be hopeful about an average, because the guard counts what each
        step really costs. No guard stands behind a recommendation, so it needs a lower bound.
        """
        return jnp.all(lower + self.omega[:, None] >= 0, axis=0, where=self.is_averaged)


def read_goals(brief: Brief) -> Goals:
    """The tolerances are 0 until the run starts."""
    rows, constraints = brief.history, brief.constraints
    each = [(-jnp.inf, jnp.inf) if c.limits is None else c.limits for c in constraints]
    widths = jnp.ptp(jnp.array(each, rows.action.dtype), axis=1)
    is_objective = jnp.all(rows.objective[:, None] == rows.outcome, 0, where=rows.used[:, None])
    own = widths.min(where=is_objective & rows.used.any(), initial=jnp.inf)
    return Goals(
        rules=brief.settings.preset,
        safe_actions=brief.safe_actions,
        omega=jnp.zeros_like(widths),
        widths=jnp.append(own if brief.costs is None else own + jnp.ptp(brief.costs), widths),
        costs=None if brief.costs is None else Costs(brief.candidates, brief.costs),  # type: ignore[arg-type]
        steps=brief.steps,
        averaged=tuple(constraint.average for constraint in constraints),
        has_own_beta=callable(brief.settings.beta),
    )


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
