"""How the history differs from the baseline in the trial's population."""

import copy
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cpcjax._inputs.columns import Labels, as_mapping, by_name, column_names, reorder
from cpcjax._inputs.functions import RowFunction, Tabulated, function_of
from cpcjax._inputs.values import Data, finite

# How many of (context, action) each one takes.
WEIGHT_FUNCTIONS = {"baseline_propensity": 2, "logging_propensity": 2, "context_ratio": 1}


class Weights(eqx.Module):
    """How the history differs from the baseline in the trial's population. The parts multiply.

    Args:
        baseline_action: The one action that the baseline takes, where the history holds several
            treatments. Its rows then count, weighted by propensities that are estimated unless you
            give them. For several baselines, one row each.
        baseline_propensity: (context, action) → the baseline's probability or density of that
            action; one value for each baseline. Give it when another policy logged the history.
        logging_propensity: (context, action) → the same for the policy that logged the history.
            If left out, it is estimated on the training rows; that needs finite candidates.
        context_ratio: context → p_trial(context) / p_history(context), if it is known.
        trial_contexts: Unlabelled contexts from the trial's population, to learn that ratio from.
    """

    baseline_propensity: RowFunction | None
    logging_propensity: RowFunction | None
    context_ratio: RowFunction | None
    trial_contexts: Data
    baseline_action: Data
    _names: Labels = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        baseline_propensity: Callable[..., Data] | Tabulated | None = None,
        logging_propensity: Callable[..., Data] | Tabulated | None = None,
        context_ratio: Callable[..., Data] | Tabulated | None = None,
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
        try:
            self.trial_contexts = (
                None if trial_contexts is None else finite(trial_contexts, "trial_contexts")
            )
        except ValueError:
            if column_names(trial_contexts) is None:
                raise
            self.trial_contexts = trial_contexts  # text or gaps, for a trial to encode
        self._names = column_names(trial_contexts)

    @property
    def are_given(self) -> bool:
        return any(
            getattr(self, name) is not None
            for name in (*WEIGHT_FUNCTIONS, "trial_contexts", "baseline_action")
        )


def match_contexts(weights: Weights, names: Labels) -> Weights:
    """The weights, with the named columns of `trial_contexts` in the order of `names`."""
    if not (names and weights._names and {*names} <= {*weights._names}):
        return weights
    columns = reorder(weights.trial_contexts, weights._names, names, "trial_contexts")
    functions = {name: getattr(weights, name) for name in WEIGHT_FUNCTIONS}
    return Weights(**functions, trial_contexts=columns, baseline_action=weights.baseline_action)


class _Takes(eqx.Module):
    """The propensity of baselines that each take one action."""

    baselines: Data

    def __call__(self, context: Array | None, action: Array) -> Array:
        return jnp.isclose(jnp.ravel(action), self.baselines, rtol=1e-6, atol=1e-12).all(axis=1)


def name_the_baseline(weights: Weights, names: Labels, size: int) -> Weights:
    """The weights with numbers alone, and a named baseline as its propensity function."""
    read = copy.copy(weights)
    if weights.trial_contexts is not None:
        object.__setattr__(read, "trial_contexts", finite(weights.trial_contexts, "trial_contexts"))
    if weights.baseline_action is not None:
        rows = finite(by_name(weights.baseline_action, names, "baseline_action"), "baseline_action")
        if not rows.size or rows.size % size:
            raise ValueError(
                f"baseline_action must be rows of {size} numbers, not shape {rows.shape}"
            )
        rows = rows.reshape(-1, size)
        takes = function_of("baseline_action", "context", "action")(_Takes(rows))
        object.__setattr__(read, "baseline_action", rows)
        object.__setattr__(read, "baseline_propensity", takes)
    return read
