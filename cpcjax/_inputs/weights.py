"""How the history differs from the baseline in the trial's population."""

import copy
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._inputs.columns import Labels, by_name, reorder
from cpcjax._inputs.functions import RowFunction, Tabulated, function_of
from cpcjax._inputs.raw import RawTable
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete
from cpcjax._tables.cells import Table
from cpcjax._tables.read import as_mapping, column_names, read_any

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
    trial_contexts: Data
    baseline_action: Data
    _names: Labels = eqx.field(static=True, repr=False)
    _raw: RawTable | None = eqx.field(repr=False)  # `trial_contexts`, if it has text or gaps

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
        self.trial_contexts, self._names, self._raw = None, column_names(trial_contexts), None
        if trial_contexts is None:
            return
        table = None
        if is_concrete(trial_contexts):
            table = read_any(trial_contexts, "context", "trial_contexts")
        if table and (raw := RawTable.of(table)).cells is not None:
            self._raw = raw
        try:
            self.trial_contexts = finite(trial_contexts, "trial_contexts")
        except ValueError:
            if not table:
                raise
            self.trial_contexts = trial_contexts  # Only a trial can read this.

    @property
    def are_given(self) -> bool:
        """Whether any row will be weighted."""
        return any(
            getattr(self, name) is not None
            for name in (*WEIGHT_FUNCTIONS, "trial_contexts", "baseline_action")
        )


def contexts_of(weights: Weights) -> Table | Data:
    """`trial_contexts` as the user gave them, in a form that an encoder can read."""
    given = weights.trial_contexts
    if weights._raw is not None:
        return weights._raw.table(given, ())
    if weights._names and isinstance(given, np.ndarray):
        return dict(zip(weights._names, given.reshape(len(given), -1).T, strict=True))
    return given


def match_contexts(weights: Weights, names: Labels) -> Weights:
    """The weights, with the named columns of `trial_contexts` in the order of `names`."""
    if not (names and weights._names and {*names} <= {*weights._names}):
        return weights
    columns = reorder(weights.trial_contexts, weights._names, names, "trial_contexts")
    functions = {name: getattr(weights, name) for name in WEIGHT_FUNCTIONS}
    return Weights(**functions, trial_contexts=columns, baseline_action=weights.baseline_action)


class _Takes(eqx.Module):
    """The propensity of baselines that each take one action."""

    baselines: Numbers

    def __call__(self, context: Array | None, action: Array) -> Array:
        return jnp.isclose(jnp.ravel(action), self.baselines, rtol=1e-6, atol=1e-12).all(axis=1)


def name_the_baseline(weights: Weights, names: Labels, size: int) -> Weights:
    """The weights with numbers alone, and a named baseline as its propensity function."""
    read = copy.copy(weights)
    object.__setattr__(read, "_raw", None)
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
