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

from cpcjax._inputs.encoding import Encoding
from cpcjax._inputs.tables import Cell
from cpcjax._inputs.values import Data, numbers
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights
from cpcjax._step.state import State
from cpcjax._trial.vocabulary import Vocabulary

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

    def evaluate(self, contexts: Data, actions: Data, words: Vocabulary) -> Values:
        """Each function on these rows. A bad weight is refused by name."""
        values = {}
        for name, function in self.given.items():
            values[name] = found = _on_rows(name, function, contexts, actions, words)
            bad = np.argwhere(~(np.isfinite(found) & (found >= 0)))
            if name != "predictor" and len(bad):
                row = bad[0, 0]
                where = "" if contexts is None else f" and context {contexts[row]}"
                raise ValueError(
                    f"the weight {name} is {found[tuple(bad[0])]} at action {actions[row]}"
                    f"{where}: it must be finite and >= 0"
                )
        return values


class _Row(np.ndarray):
    """A row of numbers that can be read by position, or by name."""

    cells: Mapping[str, Cell]

    def __getitem__(self, key: Data) -> Data:
        return self.cells[key] if isinstance(key, str) else self.view(np.ndarray)[key]

    def __array_wrap__(
        self, array: Data, context: Data = None, return_scalar: bool = False
    ) -> Data:
        return array[()] if return_scalar else array  # what is computed from it has no names


def _as_rows(numbers: Data, encoding: Encoding | None, count: int) -> Data:
    """What a function gets for each row: a number, an array, or with text or gaps a dict."""
    if numbers is None:
        return [None] * count
    if encoding is None or numbers.ndim == 1:
        return numbers.copy()
    if not encoding.is_plain:
        return encoding.rows(numbers)
    rows = [row.view(_Row) for row in numbers.copy()]
    for row, cells in zip(rows, encoding.rows(numbers), strict=True):
        row.cells = cells
    return rows


def _on_rows(
    name: str, function: Data, contexts: Data, actions: Data, words: Vocabulary
) -> np.ndarray:
    """A function of one row, or a fitted model, on every row: (rows, values)."""
    rows = len(actions)
    if hasattr(function, "predict"):
        values = function.predict(_model_inputs(function, contexts, actions, words))
    else:
        parts = _as_rows(contexts, words.context, rows), _as_rows(actions, words.action, rows)
        values = list(map(function, *parts[: WEIGHT_FUNCTIONS.get(name, 2)]))
    return np.asarray(numbers(values, f"what {name} returns"), float).reshape(rows, -1)


def _model_inputs(model: Data, contexts: Data, actions: Data, words: Vocabulary) -> Data:
    """The columns that the model was fitted on: by name, or the context's and then the action's."""
    action = actions.reshape(len(actions), -1)
    context = action[:, :0] if contexts is None else contexts.reshape(len(actions), -1)
    wanted = getattr(model, "feature_names_in_", None)
    if wanted is None and not (words.coded("context") or words.coded("action")):
        only_context = getattr(model, "n_features_in_", None) == context.shape[1]
        return context if only_context else np.hstack([context, action])
    from cpcjax._trial.frames import as_frame

    table = words.context.decode(context) if words.context else {}
    if wanted is not None or getattr(model, "n_features_in_", None) != len(table):
        table |= words.action.decode(action) if words.action else {}
    wanted = list(table if wanted is None else wanted)
    if missing := [name for name in wanted if name not in table]:
        raise ValueError(f"the predictor needs the columns {missing}: give History named columns")
    return as_frame({name: table[name] for name in wanted})


def with_values(state: State, values: Values) -> State:
    """The state, with the user's functions tabulated for the rows that it is about to see."""
    if state.guard.calibration is None or not values:
        return state

    def tables(state: Data) -> list[np.ndarray]:
        calibration = state.guard.calibration
        owners = {"predictor": calibration}
        return [getattr(owners.get(name, calibration.weigher), name).values for name in values]

    return eqx.tree_at(tables, state, list(values.values()))
