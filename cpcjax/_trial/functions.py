"""A user's own functions, which a trial calls on the host.

They never enter the compiled code. The trial hands on their values, which is why they may be any
Python code, and why what they returned can be stored.
"""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cpcjax._inputs.values import Data, Numbers, numbers
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.read import Cell
from cpcjax._trial.encoders import Encoders

if TYPE_CHECKING:
    import pandas

Values = Mapping[str, np.ndarray]  # by function: (rows, values)


@dataclass(frozen=True)
class Functions:
    """The predictor, the scale and the weight functions that were given, by name."""

    given: Mapping[str, Data]

    @classmethod
    def collect(cls, predictor: Data, weights: Weights | None, scale: Data = None) -> "Functions":
        """The functions among a trial's arguments."""
        named = {name: getattr(weights, name, None) for name in WEIGHT_FUNCTIONS}
        for name, model in {"predictor": predictor, "scale": scale}.items():
            if model is not None and not (callable(model) or hasattr(model, "predict")):
                raise ValueError(
                    f"{name} must be a function of (context, action), or have .predict"
                )
            named[name] = model
            if hasattr(model, "predict"):  # a copy, so that fitting the model again changes nothing
                with suppress(Exception):  # some models cannot be copied; a change is then noticed
                    named[name] = copy.deepcopy(model)
        return cls({name: function for name, function in named.items() if function is not None})

    def only(self, *names: str) -> "Functions":
        """Those that have one of these names."""
        return Functions({name: f for name, f in self.given.items() if name in names})

    def evaluate(self, contexts: Numbers | None, actions: Numbers, encoders: Encoders) -> Values:
        """Each function on these encoded rows. A bad weight or scale is refused by name."""
        values = {}
        for name, function in self.given.items():
            values[name] = found = _on_rows(name, function, contexts, actions, encoders)
            bad = np.argwhere(
                ~(np.isfinite(found) & ((found > 0) if name == "scale" else (found >= 0)))
            )
            if name != "predictor" and len(bad):
                row = bad[0, 0]
                action, context = (
                    _as_rows(None if x is None else x[row : row + 1], encoder, 1)[0]
                    for x, encoder in ((actions, encoders.action), (contexts, encoders.context))
                )
                where = "" if context is None else f" and context {context}"
                what, least = (
                    (name, "above 0")
                    if name == "scale"
                    else (f"the weight {name}", "of at least 0")
                )
                raise ValueError(
                    f"{what} is {found[tuple(bad[0])]} at action {action}"
                    f"{where}: make the function return a finite number {least}"
                )
        return values


NO_FUNCTIONS = Functions({})


class _Row(np.ndarray):
    """A row of numbers that can be read by position, or by name."""

    cells: Mapping[str, Cell]

    def __getitem__(self, key: Data) -> Data:
        return self.cells[key] if isinstance(key, str) else self.view(np.ndarray)[key]

    def __array_wrap__(
        self, array: Data, context: Data = None, return_scalar: bool = False
    ) -> Data:
        return array[()] if return_scalar else array  # what is computed from it has no names


def _as_rows(numbers: Numbers | None, encoder: Encoder | None, count: int) -> list[object]:
    """What a function gets for each row: a number, an array, or with text or gaps a dict."""
    if numbers is None:
        return [None] * count
    numbers = np.array(numbers)  # a copy, which the function may change
    if encoder is None:
        return list(numbers)
    if not encoder.holds_numbers:
        return list(encoder.rows(numbers))
    if (own := encoder.own_numbers(numbers)).ndim == 1:
        return list(own)
    rows = [row.view(_Row) for row in own]
    for row, cells in zip(rows, encoder.rows(numbers), strict=True):
        row.cells = cells
    return list(rows)


def _on_rows(
    name: str, function: Data, contexts: Numbers | None, actions: Numbers, encoders: Encoders
) -> np.ndarray:
    """A function of one row, or a fitted model, on every row. The shape is (rows, values)."""
    rows = len(actions)
    if hasattr(function, "predict"):
        values = function.predict(_model_inputs(function, contexts, actions, encoders))
    else:
        parts = _as_rows(contexts, encoders.context, rows), _as_rows(actions, encoders.action, rows)
        values = list(map(function, *parts[: WEIGHT_FUNCTIONS.get(name, 2)]))
    return np.asarray(numbers(values, f"what {name} returns"), float).reshape(rows, -1)


def _model_inputs(
    model: object, contexts: Numbers | None, actions: Numbers, encoders: Encoders
) -> "np.ndarray | pandas.DataFrame":
    """The columns that the model was fitted on: by name, or the context's and then the action's.

    scikit-learn's attributes say which those are, and whether the action is among them.
    """
    rows = len(actions)
    action = np.reshape(actions, (rows, -1))
    context = action[:, :0] if contexts is None else np.reshape(contexts, (rows, -1))
    parts = (encoders.context, context), (encoders.action, action)
    wanted = getattr(model, "feature_names_in_", None)
    count = getattr(model, "n_features_in_", None)
    if wanted is None and all(encoder is None or encoder.holds_numbers for encoder, _ in parts):
        own = [x if e is None else e.own_numbers(x).reshape(rows, -1) for e, x in parts]
        return own[0] if count == own[0].shape[1] else np.hstack(own)
    from cpcjax._tables.frames import as_frame

    table = encoders.context.decode(context) if encoders.context else {}
    if wanted is not None or count != len(table):
        table |= encoders.action.decode(action) if encoders.action else {}
    wanted = list(table if wanted is None else wanted)
    if missing := [name for name in wanted if name not in table]:
        raise ValueError(f"the predictor needs the columns {missing}: give History named columns")
    return as_frame({name: table[name] for name in wanted})
