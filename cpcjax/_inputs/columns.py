"""Named columns: those of data frames, series and dicts, which are matched by name."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cpcjax._inputs.values import Data, numbers

Labels = tuple[str, ...] | None  # the names of some columns, in order, if they have any


class Names(NamedTuple):
    """What the user calls the columns."""

    context: Labels = None
    action: Labels = None
    outcome: Labels = None


def column_names(value: Data) -> Labels:
    """The names of the columns of a data frame or a dict, or the name of a series."""
    if hasattr(value, "columns") or isinstance(value, Mapping):
        labels: Data = getattr(value, "columns", value)
        return tuple(str(name) for name in labels)
    name = getattr(value, "name", None)
    return (name,) if isinstance(name, str) and np.ndim(value) == 1 else None


def as_mapping(row: Data) -> Data:
    """A series that is indexed by names, as a dict. Anything else as it is."""
    is_series = hasattr(row, "index") and hasattr(row, "to_dict") and np.ndim(row) == 1
    return row.to_dict() if is_series and any(isinstance(x, str) for x in row.index) else row


def in_order(value: Data, names: Labels, what: str) -> Data:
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


def reorder(array: Data, found: Labels, wanted: Labels, what: str) -> Data:
    """The columns of `array`, which are called `found`, as `wanted`."""
    if found is None or wanted is None or found == wanted or len(wanted) == len(found) == 1:
        return array
    return in_order(dict(zip(found, array.reshape(len(array), -1).T, strict=True)), wanted, what)


def none_as_nan(value: Data) -> Data:
    """None and pandas' NA, alone or in a list, as NaN."""
    if isinstance(value, list | tuple):
        return [none_as_nan(item) for item in value]
    return np.nan if value is None or type(value).__name__ == "NAType" else value
