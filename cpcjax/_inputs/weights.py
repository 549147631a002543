"""How the history differs from the baseline in the trial's population."""

from collections.abc import Callable

import equinox as eqx

from cpcjax._inputs.columns import Labels, column_names, reorder
from cpcjax._inputs.functions import RowFunction, Tabulated, function_of
from cpcjax._inputs.values import Data, Numbers, finite

# How many of (context, action) each one takes.
WEIGHT_FUNCTIONS = {"baseline_propensity": 2, "logging_propensity": 2, "context_ratio": 1}


class Weights(eqx.Module):
    """How the history differs from the baseline in the trial's population. The parts multiply.

    Args:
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
    trial_contexts: Numbers | None
    _names: Labels = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        baseline_propensity: Callable[..., Data] | Tabulated | None = None,
        logging_propensity: Callable[..., Data] | Tabulated | None = None,
        context_ratio: Callable[..., Data] | Tabulated | None = None,
        trial_contexts: Data = None,
    ) -> None:
        if logging_propensity is not None and baseline_propensity is None:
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
        self.trial_contexts = (
            None if trial_contexts is None else finite(trial_contexts, "trial_contexts")
        )
        self._names = column_names(trial_contexts)

    @property
    def are_given(self) -> bool:
        return any(
            getattr(self, name) is not None for name in (*WEIGHT_FUNCTIONS, "trial_contexts")
        )


def match_contexts(weights: Weights, names: Labels) -> Weights:
    """The weights, with the named columns of `trial_contexts` in the order of `names`."""
    if not (names and weights._names and {*names} <= {*weights._names}):
        return weights
    columns = reorder(weights.trial_contexts, weights._names, names, "trial_contexts")
    functions = {name: getattr(weights, name) for name in WEIGHT_FUNCTIONS}
    return Weights(**functions, trial_contexts=columns)
