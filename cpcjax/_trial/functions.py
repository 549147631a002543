"""A user's own functions, which a trial calls on the host.

They never enter the compiled code. The trial hands on their values, which is why they may be any
Python code, and why what they returned can be stored.
"""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import equinox as eqx
import numpy as np

from cpcjax._inputs.columns import Names
from cpcjax._inputs.values import Data, numbers
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights
from cpcjax._step.state import State

Values = Mapping[str, np.ndarray]  # by function: (rows, values)


@dataclass(frozen=True)
class Functions:
    """The predictor and the weight functions that were given, by name."""

    given: Mapping[str, Data]

    @classmethod
    def collect(cls, predictor: Data, weights: Weights | None) -> "Functions":
        if predictor is not None and not (callable(predictor) or hasattr(predictor, "predict")):
            raise ValueError("predictor must be a function of (context, action), or have .predict")
        if hasattr(predictor, "predict"):  # a copy, so that fitting the model again changes nothing
            with suppress(Exception):  # some models cannot be copied; a change is then noticed
                predictor = copy.deepcopy(predictor)
        named = {name: getattr(weights, name, None) for name in WEIGHT_FUNCTIONS}
        return cls({k: f for k, f in (named | {"predictor": predictor}).items() if f is not None})

    def only(self, *names: str) -> "Functions":
        return Functions({name: f for name, f in self.given.items() if name in names})

    def evaluate(self, contexts: Data, actions: Data, names: Names) -> Values:
        """Each function on these rows. A bad weight is refused by name."""
        values = {}
        for name, function in self.given.items():
            values[name] = found = _on_rows(name, function, contexts, actions, names)
            bad = np.argwhere(~(np.isfinite(found) & (found >= 0)))
            if name != "predictor" and len(bad):
                row = bad[0, 0]
                where = "" if contexts is None else f" and context {contexts[row]}"
                raise ValueError(
                    f"the weight {name} is {found[tuple(bad[0])]} at action {actions[row]}"
                    f"{where}: it must be finite and >= 0"
                )
        return values


def _on_rows(name: str, function: Data, contexts: Data, actions: Data, names: Names) -> np.ndarray:
    """A function of one row, or a fitted model, on every row: (rows, values)."""
    rows = len(actions)
    if hasattr(function, "predict"):
        values = function.predict(_model_inputs(function, contexts, actions, names))
    else:
        each, actions = [None] * rows if contexts is None else contexts.copy(), actions.copy()
        if name == "context_ratio":
            values = [function(context) for context in each]
        else:
            values = [function(*row) for row in zip(each, actions, strict=True)]
    return np.asarray(numbers(values, f"what {name} returns"), float).reshape(rows, -1)


def _model_inputs(model: Data, contexts: Data, actions: Data, names: Names) -> Data:
    """The columns that the model was fitted on: by name, or the context's and then the action's."""
    action = actions.reshape(len(actions), -1)
    context = action[:, :0] if contexts is None else contexts.reshape(len(actions), -1)
    wanted = getattr(model, "feature_names_in_", None)
    if wanted is None:
        only_context = getattr(model, "n_features_in_", None) == context.shape[1]
        return context if only_context else np.hstack([context, action])
    import pandas

    columns = dict(zip(names.context or (), context.T, strict=False))
    columns |= dict(zip(names.action or (), action.T, strict=False))
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"the predictor needs the columns {missing}: give History named columns")
    return pandas.DataFrame({name: columns[name] for name in wanted})


def with_values(state: State, values: Values) -> State:
    """The state, with the user's functions tabulated for the rows that it is about to see."""
    if state.guard.calibration is None or not values:
        return state

    def tables(state: Data) -> list[np.ndarray]:
        calibration = state.guard.calibration
        owners = {"predictor": calibration}
        return [getattr(owners.get(name, calibration.weigher), name).values for name in values]

    return eqx.tree_at(tables, state, list(values.values()))
