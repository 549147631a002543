"""How the history differs from the baseline in the trial's population."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cpcjax._inputs.history import Given
from cpcjax._inputs.values import Data, Names, Numbers, RowFunction, by_name, finite, function_of
from cpcjax._tables.read import as_mapping

# How many of (context, action) each one takes.
WEIGHT_FUNCTIONS = {"baseline_propensity": 2, "logging_propensity": 2, "context_ratio": 1}


class Weights(eqx.Module):
    """How the history differs from what the baseline would give in the trial's population.

    You need this if some rows of the history did not take the baseline's action, or if they come
    from another mix of units. Each row is then weighted by how much likelier it would be under the
    baseline in the trial. The weights for the action and for the context multiply.

    Args:
        baseline_action: The one action that the baseline takes, where the history holds several
            treatments. Only its rows then count, weighted by propensities that are estimated unless
            you give them. For several baselines, give a row for each.
        baseline_propensity: A function of (context, action) that returns the probability, or the
            density, with which the baseline takes that action; one value for each baseline. Give
            it if another policy logged the history and the baseline has no single action.
        logging_propensity: The same function for the policy that logged the history. If you leave
            it out it is estimated on the training rows, which needs a table of candidates.
        context_ratio: A function of the context that returns its density in the trial divided by
            its density in the history, if you know that ratio.
        trial_contexts: Contexts from the trial's population, with the history's columns and no
            outcomes, from which to learn that ratio.
    """

    baseline_propensity: RowFunction | None
    logging_propensity: RowFunction | None
    context_ratio: RowFunction | None
    baseline_action: Data
    _contexts: Given | None

    def __init__(
        self,
        *,
        baseline_propensity: Callable[..., Data] | None = None,
        logging_propensity: Callable[..., Data] | None = None,
        context_ratio: Callable[..., Data] | None = None,
        trial_contexts: Data = None,
        baseline_action: Data = None,
    ) -> None:
        if baseline_action is not None and baseline_propensity is not None:
            raise ValueError("baseline_action stands in for baseline_propensity: give one of them")
        self.baseline_action = as_mapping(baseline_action)
        if (
            logging_propensity is not None
            and baseline_propensity is None
            and baseline_action is None
        ):
            raise ValueError("logging_propensity needs baseline_propensity to divide: give both")
        if context_ratio is not None and trial_contexts is not None:
            raise ValueError("give context_ratio or trial_contexts to learn it from, not both")
        self.baseline_propensity = function_of("baseline_propensity", "context", "action")(
            baseline_propensity
        )
        self.logging_propensity = function_of("logging_propensity", "context", "action")(
            logging_propensity
        )
        self.context_ratio = function_of("context_ratio", "context")(context_ratio)
        self._contexts = (
            None
            if trial_contexts is None
            else Given.read(trial_contexts, "context", "trial_contexts")
        )

    @property
    def trial_contexts(self) -> Data:
        if self._contexts is None or (numbers := self._contexts.spelled()) is not None:
            return self._contexts and numbers
        return {name: cells.tolist() for name, cells in self._contexts.table("context").items()}


def require_weights(weights: object) -> Weights:
    if not isinstance(weights, Weights | None):
        raise ValueError("weights must be a cpcjax.Weights, such as Weights(context_ratio=...)")
    return weights or Weights()


class Weighting(NamedTuple):
    """`Weights` once its tables are encoded. A named baseline has its propensity function too."""

    baseline_propensity: RowFunction | None = None
    logging_propensity: RowFunction | None = None
    context_ratio: RowFunction | None = None
    trial_contexts: Numbers | None = None
    baseline_action: Numbers | None = None

    @property
    def are_given(self) -> bool:
        """Whether any row will be weighted."""
        return any(part is not None for part in self)

    def naming(self, baseline_action: Data, size: int) -> "Weighting":
        """With baselines that each take one of these actions, if any are given."""
        if baseline_action is None:
            return self
        rows = finite(baseline_action, "baseline_action")
        if not rows.size or rows.size % size:
            raise ValueError(
                f"baseline_action must be rows of {size} numbers, not shape {rows.shape}"
            )
        rows = rows.reshape(-1, size)
        takes = function_of("baseline_action", "context", "action")(_Takes(rows))
        return self._replace(baseline_propensity=takes, baseline_action=rows)


def read_weights(weights: Weights | None, names: Names, size: int) -> Weighting:
    """For the pure functions, with named columns in the order of `names`."""
    weights, what = require_weights(weights), "trial_contexts"
    given = weights._contexts
    contexts = None if given is None else given.in_order(names.context, what).numbers(what)
    functions = {name: getattr(weights, name) for name in WEIGHT_FUNCTIONS}
    usual = by_name(weights.baseline_action, names.action, "baseline_action")
    return Weighting(**functions, trial_contexts=contexts).naming(usual, size)


class _Takes(eqx.Module):
    """The propensity of baselines that each take one action."""

    baselines: Numbers

    def __call__(self, context: Array | None, action: Array) -> Array:
        return jnp.isclose(jnp.ravel(action), self.baselines, rtol=1e-6, atol=1e-12).all(axis=1)
