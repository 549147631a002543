"""The promise for each step: at most a share α of steps are over ω worse than the baseline.

The baseline's outcome is never seen, so a step is compared with an upper bound Û on it, and is
*flagged* if q = Y − Û + ω is below 0. The promise then has two parts.

1. In every run, fewer than α′T steps are flagged. Only a risky step can be flagged, a risky step is
   permitted only while β is finite, and β is infinite once the budget of flags is spent.
2. A step that is not flagged can be a violation only if the bound missed, which has a chance of at
   most ε. So the expected share of violations is at most α′ + Σε, which is α.

A threshold is a bound that never misses. The fallback and the actions that the user declares safe
are not risky, and neither is a move that a Lipschitz constant shows to be within ω.
"""

from dataclasses import replace
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax import schedule
from cpcjax._guard import rounding
from cpcjax._guard.promises.ledger import Decision, Exposure, Ledger, Observed
from cpcjax._inputs.constraints import Lipschitz
from cpcjax._math.arrays import same_action, ulp
from cpcjax._reasons import NO_BOUND, Reason, is_among
from cpcjax._records import Feedback, Terms

LOGARITHM_ULPS = 16  # how much rounding a number gains on its way through a logarithm and back


class FlagLedger(Ledger):
    """The count of flags, for all the constraints that are not averages."""

    flags: Int[Array, ""]
    schedule: schedule.Schedule
    fixed_beta: Float[Array, ""] | None  # classic SafeOpt's, which makes no promise
    omega: Float[Array, " k"]
    safe_actions: Float[Array, "s d"]
    lipschitz: Lipschitz | None
    is_relative: tuple[bool, ...] = eqx.field(static=True)  # compared with the baseline
    is_average: tuple[bool, ...] = eqx.field(static=True)  # these flag no step

    def known_beta(self, step: Array | int, more_flags: int = 0) -> Float[Array, ""]:
        """β from the outcomes that are in, as if `more_flags` further steps had been flagged."""
        if self.fixed_beta is not None:
            return self.fixed_beta
        if all(self.is_average):
            return jnp.zeros((), self.omega.dtype)
        return schedule.beta(self.schedule, self.flags + more_flags, step)

    def beta(self, step: Array, awaited: Exposure, more_flags: int = 0) -> Float[Array, ""]:
        """β, which is also infinite while the awaited steps could use up the budget."""
        has_room = self.flags + awaited.flags + more_flags < self.schedule.budget
        known = self.known_beta(step, more_flags)
        return jnp.where((awaited.flags == 0) | has_room, known, jnp.inf)

    @property
    def has_riskless_moves(self) -> bool:
        """Whether some actions may be permitted even when no flag is left."""
        return len(self.safe_actions) > 0 or self.lipschitz is not None

    def affords_any(self, step: Array, awaited: Exposure) -> Bool[Array, ""]:
        return self.beta(step, awaited) < jnp.inf

    def set_terms(self, terms: Terms, awaited: Exposure, is_step: bool) -> Terms:
        is_spare = self.beta(terms.step, awaited, more_flags=1) < jnp.inf
        return terms._replace(
            beta=self.beta(terms.step, awaited),
            flags_left=jnp.maximum(self.schedule.budget - self.flags, 0),
            can_spare_flag=is_spare & (self.fixed_beta is None),
        )

    def certainty(self, baselines: Array) -> jax.tree_util.Partial | None:
        """For a search: actions → whether each is certain to meet each constraint."""
        if self.lipschitz is None:
            return None
        return jax.tree_util.Partial(are_certain, self.lipschitz, self.omega, baselines)

    def is_declared_safe(self, action: Array) -> Bool[Array, ""]:
        return same_action(action, self.safe_actions).any()

    def _is_certain(self, baselines: Array | None, action: Array) -> Bool[Array, ""]:
        if self.lipschitz is None or baselines is None:
            return jnp.array(False)
        certain = are_certain(self.lipschitz, self.omega, baselines, action)
        return jnp.all(certain | np.array(self.is_average))

    def permits(self, terms: Terms, baselines: Array | None, action: Array) -> Bool[Array, ""]:
        """A Lipschitz constant needs no history, so a certain move needs no bound either."""
        is_affordable = (terms.halt == 0) & ((terms.beta < jnp.inf) | self.is_declared_safe(action))
        return is_affordable | (_lacks_at_most_a_bound(terms) & self._is_certain(baselines, action))

    def permits_any(self, terms: Terms) -> Bool[Array, ""]:
        """Whether `permits` could be true of some action."""
        is_affordable = (terms.halt == 0) & ((terms.beta < jnp.inf) | (len(self.safe_actions) > 0))
        return is_affordable | (self.lipschitz is not None and _lacks_at_most_a_bound(terms))

    def exposure(self, decision: Decision) -> Exposure:
        is_safe = decision.is_fallback | all(self.is_average)
        is_safe |= self.is_declared_safe(decision.action)
        is_safe |= self._is_certain(decision.baselines, decision.action)
        return Exposure.none(self.omega)._replace(flags=(~is_safe).astype(jnp.int32))

    def slack(self, decision: Decision, observed: Observed, is_trusted: Array) -> Array:
        """q. A trusted step counts as equal to the baseline, so against it q is ω."""
        q = rounding.slack(observed.outcome, decision.bound, self.omega)
        if self.lipschitz is not None and decision.baselines is not None:
            least = least_slack(self.lipschitz, self.omega, decision.baselines, decision.action)
            q = jnp.where(jnp.isfinite(q), jnp.maximum(q, least), jnp.where(least >= 0, least, q))
        return jnp.where(is_trusted & np.array(self.is_relative), self.omega, q)

    def settle(
        self, decision: Decision, observed: Observed, feedback: Feedback
    ) -> tuple[Self, Feedback]:
        """Count a flag unless every q ≥ 0. Written so, a missing outcome is a flag.

        The fallback and the declared-safe actions are trusted, and never flagged.
        """
        is_trusted = decision.is_fallback | self.is_declared_safe(decision.action)
        q = self.slack(decision, observed, is_trusted)
        is_flagged = ~is_trusted & ~self.passes(q)
        after = replace(self, flags=self.flags + is_flagged)
        return after, feedback._replace(is_flagged=is_flagged, q=q)

    def passes(self, q: Float[Array, " k"]) -> Bool[Array, ""]:
        return jnp.all((jnp.isfinite(q) & (q >= 0)) | np.array(self.is_average))

    def extended(self, steps: Int[Array, ""]) -> Self:
        """α′ and η stay. Part 1 holds as before, as it holds in every run. Part 2 is exact only if
        the new T does not depend on the results."""
        old = self.schedule
        if all(self.is_average):
            return self
        if self.fixed_beta is not None:
            return replace(self, schedule=replace(old, budget=steps.astype(old.budget.dtype)))
        return replace(self, schedule=schedule.init(cast(int, steps), old.alpha_prime, old.eta))

    def is_overspent(self, awaited: Exposure) -> Bool[Array, ""]:
        return self.flags + awaited.flags > self.schedule.budget


def _lacks_at_most_a_bound(terms: Terms) -> Bool[Array, ""]:
    return is_among(terms.halt, Reason.CANDIDATE, *NO_BOUND)


def _in_users_units(lipschitz: Lipschitz, actions: Array) -> Array:
    return jnp.where(lipschitz.is_log, jnp.exp(actions), actions)


def distance(
    lipschitz: Lipschitz, baselines: Float[Array, "m d"], actions: Float[Array, "*n d"]
) -> Float[Array, "*n k"]:
    """D to the furthest baseline. It is NaN for a constraint with no constant.

    The user states that |Y(a) − Y(b)| ≤ D = Σ Lⱼ|aⱼ − bⱼ| for every unit. A step then falls short
    of a baseline by at most D whatever its outcome, so q ≥ ω − D. This is SafeOpt's Lipschitz safe
    set, anchored at each step's baselines. Nothing can check the constant.

    A column whose constant is infinite adds nothing as long as it does not change.
    """
    actions, baselines = (_in_users_units(lipschitz, x) for x in (actions, baselines))
    moves = jnp.abs(actions[..., None, None, :] - baselines[:, None])
    constants = lipschitz.constants
    parts = jnp.where(jnp.isinf(constants) & (moves == 0), 0, constants * moves)
    return parts.sum(axis=-1).max(axis=-2)


def least_slack(
    lipschitz: Lipschitz,
    omega: Float[Array, " k"],
    baselines: Float[Array, "m d"],
    actions: Float[Array, "*n d"],
) -> Float[Array, "*n k"]:
    """ω − D, which is the least that q can be. It is −∞ for a constraint with no constant.

    On a grid D is often ω itself, up to rounding, and that counts as a slack of 0.
    """
    finite = jnp.where(jnp.isinf(lipschitz.constants), 0, lipschitz.constants)
    sizes = jnp.abs(_in_users_units(lipschitz, baselines)).max(axis=0)
    size = jnp.sum(finite * sizes * jnp.where(lipschitz.is_log, LOGARITHM_ULPS, 1), axis=-1) + omega
    slack = omega - distance(lipschitz, baselines, actions)
    is_within = slack >= -jnp.minimum(4 * ulp(omega) * size, 1e-4 * omega)
    return jnp.where(is_within, jnp.maximum(slack, 0), jnp.where(slack < 0, slack, -jnp.inf))


def are_certain(
    lipschitz: Lipschitz, omega: Array, baselines: Array, actions: Float[Array, "*n d"]
) -> Bool[Array, "*n k"]:
    """Whether each action is within ω of every baseline, for each constraint."""
    return least_slack(lipschitz, omega, baselines, actions) >= 0
