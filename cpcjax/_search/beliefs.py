"""What a built-in search reports of its model: posteriors for a plot, and estimates of gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax.gp import Posterior


class Beliefs(NamedTuple):
    """The posteriors at one step's points: declared-safe actions, candidates, then the fallback.

    Attributes:
        points: The actions.
        f: The posterior of the objective.
        qs: The posterior of each constraint's margin, in the outcome's units. An action is
            acceptable where it is at least 0. Under the promise for each step this is
            outcome − bound + ω. Under the average it is the gain over the baseline's action plus ω.
        safe: The actions that the search would consider at this step.
        is_fallback: True at the last point alone.
    """

    points: Float[Array, "points d"]
    f: Posterior
    qs: list[Posterior]
    safe: Bool[Array, " points"]
    is_fallback: Bool[Array, " points"]


class Estimate(NamedTuple):
    """What the model expects of some actions. These figures are the model's, and no guarantee.

    Attributes:
        gain: The posterior mean of each target's gain over the baseline's action, in the user's
            units. The objective comes first, and outcomes are oriented.
        std: The posterior standard deviation of that gain. It leaves out one unit's noise.
        chance: The probability that the step is not flagged, which is 1 where nothing can be.
        is_safe: Whether a recommendation may take the action.
    """

    gain: Float[Array, "targets n"]
    std: Float[Array, "targets n"]
    chance: Float[Array, " n"]
    is_safe: Bool[Array, " n"]


def marginals(mean: Array, std: Array, noise: Array) -> Posterior:
    """A posterior that keeps no correlations, with `noise` as a standard deviation.

    Its covariance function is a pytree, so it can be the result of a `jax.lax.cond`.
    """
    covariance = jax.tree_util.Partial(_diagonal_covariance, std)
    return Posterior(mean, std, jnp.full_like(std, noise**2), std.max(), covariance)


def _diagonal_covariance(std: Array, rows: Array, columns: Array) -> Array:
    return jnp.where(rows[:, None] == columns, std[columns] ** 2, 0)
