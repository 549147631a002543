"""The policy that a confirmation tests. The evidence is about it alone, so it must never move."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.calibration import Calibration
from cpcjax._guard.monitors.shift import ShiftMonitor
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import dot

DEPTH = 3  # of a rule, which so has at most eight leaves and three conditions for each


class PolicyTree(NamedTuple):
    """A rule as arrays: a full binary tree, in which node i has the children 2i + 1 and 2i + 2.

    A unit goes to the second child if the sum of the node's columns of its context is above the
    node's cut. One column tests a number, and several one-hot columns test for a set of levels.
    """

    columns: Float[Numbers, "nodes c"]  # 1 for those that are summed, and 0 for the others
    cuts: Float[Numbers, " nodes"]
    actions: Float[Numbers, "leaves d"]  # NaN for the baseline's

    @property
    def stays(self) -> Bool[Array, " leaves"]:
        """Which leaves take the baseline's action."""
        return jnp.isnan(self.actions).any(axis=1)

    def action(self, context: Float[Array, " c"], baseline: Float[Array, " d"]) -> Array:
        is_above, node = dot(jnp.asarray(self.columns), context) > self.cuts, jnp.int32(0)
        for _ in range(DEPTH):
            node = 2 * node + 1 + is_above[node]
        leaf = node - len(self.cuts)
        return jnp.where(self.stays[leaf], baseline, jnp.asarray(self.actions)[leaf])


class FrozenTerms(NamedTuple):
    """All that a search's recommendation reads of the guard, as it was at the freeze."""

    beta: Float[Array, ""]
    flags_left: Int[Array, ""]
    calibration: Calibration | None
    shift: ShiftMonitor | None


class Policy(NamedTuple):
    """A rule, or else one action, or else the recommendation of a search that learns no more.

    A trial freezes a rule wherever it can. The pure functions cannot fit one, and hold the other
    two in one structure, so that either can be chosen under `jit`.
    """

    tree: PolicyTree | None
    action: Float[Array, " d"]  # NaN unless it is the same for every unit
    terms: FrozenTerms | None  # None beside a rule
    excluded: Exclusion | None  # what the recommendation was frozen without
    risks_no_flag: Bool[Array, ""]  # it is offered only where it is declared or certain to be safe

    @property
    def never_moves(self) -> Bool[Array, ""]:
        """Whether it is a rule that gives every unit the baseline's action."""
        return jnp.array(False) if self.tree is None else self.tree.stays.all()
