"""What a run asks of its search, and the judgements that follow from that alone."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.costs import Costs
from cpcjax._inputs.rules import Rules
from cpcjax._math.arrays import Scalar, same_action
from cpcjax._records import Brief, Terms

LARGEST_BETA = 1e6  # stands in for ∞ in a product, as ∞ · 0 would be NaN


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
