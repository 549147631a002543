"""What a run asks of its search, and the judgements that follow from that alone."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.rules import Rules
from cpcjax._math.arrays import Scalar, same_action
from cpcjax._records import Brief, Terms
from cpcjax._search.beliefs import Estimate

LARGEST_BETA = 1e6  # stands in for ∞ in a product, as ∞ · 0 would be NaN


class Goals(eqx.Module):
    """The part of every built-in search's memory that never changes once the run has started."""

    rules: Rules
    safe_actions: Float[Array, "s d"]
    omega: Float[Array, " k"]  # the user's own, whereas under the average `Terms.omega` is a pace
    steps: int = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # the constraints that count no flags

    @property
    def is_averaged(self) -> Bool[np.ndarray, "k 1"]:
        """`averaged`, as a column that broadcasts over actions."""
        return np.array(self.averaged)[:, None]

    def is_declared_safe(self, actions: Float[Array, "n d"]) -> Bool[Array, " n"]:
        return same_action(actions[:, None], self.safe_actions).any(axis=1)

    def objective_beta(self, terms: Terms) -> Scalar:
        """β_f, the optimism about the objective. Tapered, it is multiplied by (1 − t/T)²."""
        beta = self.rules.objective_beta
        if beta is None:
            beta = jnp.minimum(terms.beta, LARGEST_BETA)
        left = 1 - terms.step.astype(terms.beta.dtype) / self.steps
        return beta * left**2 if self.rules.taper else beta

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
    omega = jnp.zeros(len(brief.constraints), brief.history.action.dtype)
    averaged = tuple(constraint.average for constraint in brief.constraints)
    return Goals(brief.settings.preset, brief.safe_actions, omega, brief.steps, averaged)


def exact_at_baseline(found: Estimate, terms: Terms, actions: Array) -> Estimate:
    """The baseline's own action gains exactly 0 and is never flagged, whatever a model says."""
    stays = same_action(actions, terms.baseline_action)
    gain, std = jnp.where(stays, 0, found.gain), jnp.where(stays, 0, found.std)
    return Estimate(gain, std, jnp.where(stays, 1, found.chance), found.is_safe | stays)


def over_contexts(
    goals: Goals, terms: Terms, each: Estimate, std: Float[Array, "targets n"]
) -> Estimate:
    """The mean of the estimates in `each` context, where `std` is that of the mean gain.

    An average is judged by a lower bound on the mean gain. The other constraints are judged by the
    mean chance of no flag, which must reach Φ(β) as it must in a single context.
    """
    gain, chance = each.gain.mean(axis=0), each.chance.mean(axis=0)
    needed = ndtr(jnp.max(jnp.asarray(goals.flag_beta(terms), chance.dtype)))
    if goals.rules.min_safe_chance is not None:
        needed = jnp.maximum(needed, goals.rules.min_safe_chance)
    is_likely = (chance >= needed) | jnp.all(each.chance == 1, axis=0)  # a mean of 1s may round
    is_safe = is_likely & goals.meets_averages((gain - goals.loss_beta * std)[1:])
    return Estimate(gain, std, chance, is_safe)
