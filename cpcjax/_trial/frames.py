"""Named columns, and users' own functions, which a trial calls on the host."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpcjax._core.values import as_mapping, numbers

Names = tuple[str, ...] | None


def in_order(value: Any, names: Names, what: str) -> Any:
    """One row, or rows, in the order of `names`, if the value has named columns too."""
    value = as_mapping(value)
    if not (hasattr(value, "columns") or isinstance(value, Mapping)):
        return value
    labels = {
        str(label): label for label in (value.columns if hasattr(value, "columns") else value)
    }
    if names is None:
        if isinstance(value, Mapping) and len(labels) > 1:
            raise ValueError(
                f"{what} has names, but the history has none: give its values in order"
            )
        names = tuple(labels)
    if missing := [name for name in names if name not in labels]:
        raise ValueError(f"{what} lacks {missing}: it needs the columns {list(names)}")
    return np.stack([numbers(none_as_nan(value[labels[name]]), what) for name in names], axis=-1)


def reorder(array: Any, found: Names, wanted: Names, what: str) -> Any:
    """The columns of `array`, which are called `found`, as `wanted`."""
    if found is None or wanted is None or found == wanted or len(wanted) == len(found) == 1:
        return array
    return in_order(dict(zip(found, array.reshape(len(array), -1).T, strict=True)), wanted, what)


def none_as_nan(value: Any) -> Any:
    """None and pandas' NA, alone or in a list, as NaN."""
    if isinstance(value, list | tuple):
        return [none_as_nan(item) for item in value]
    return np.nan if value is None or type(value).__name__ == "NAType" else value


def evaluate(
    name: str, function: Any, contexts: Any, actions: Any, names: tuple[Names, Names]
) -> np.ndarray:
    """A function of one row, or a fitted model, on every row: (rows, values)."""
    rows = len(actions)
    if hasattr(function, "predict"):
        values = function.predict(_model_inputs(function, contexts, actions, names))
    else:
        each = [None] * rows if contexts is None else contexts
        if name == "context_ratio":
            values = [function(context) for context in each]
        else:
            values = [function(*row) for row in zip(each, actions, strict=True)]
    return numbers(values, f"what {name} returns").astype(float).reshape(rows, -1)


def _model_inputs(model: Any, contexts: Any, actions: Any, names: tuple[Names, Names]) -> Any:
    """The columns that the model was fitted on: by name, or the context's and then the action's."""
    action = actions.reshape(len(actions), -1)
    context = action[:, :0] if contexts is None else contexts.reshape(len(actions), -1)
    wanted = getattr(model, "feature_names_in_", None)
    if wanted is None:
        only_context = getattr(model, "n_features_in_", None) == context.shape[1]
        return context if only_context else np.hstack([context, action])
    import pandas

    columns = dict(zip(names[0] or (), context.T, strict=False))
    columns |= dict(zip(names[1] or (), action.T, strict=False))
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"the predictor needs the columns {missing}: give History named columns")
    return pandas.DataFrame({name: columns[name] for name in wanted})
