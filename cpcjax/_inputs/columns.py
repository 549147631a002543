"""Labels: columns are matched by name, and the rows of pandas objects by their index."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.values import Data, is_concrete, numbers
from cpcjax._warn import warn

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
    columns = align(**{name: value[labels[name]] for name in names})
    arrays = [numbers(column, what) for column in columns.values()]
    return np.stack(arrays, axis=-1) if is_concrete(arrays) else jnp.stack(arrays, axis=-1)


def reorder(array: Data, found: Labels, wanted: Labels, what: str) -> Data:
    """The columns of `array`, which are called `found`, as `wanted`."""
    if found is None or wanted is None or found == wanted or len(wanted) == len(found) == 1:
        return array
    return in_order(dict(zip(found, array.reshape(len(array), -1).T, strict=True)), wanted, what)


def by_name(value: Data, names: Labels, what: str) -> Data:
    """`in_order` if the value has all of these names. Otherwise it is read by position."""
    labels = column_names(as_mapping(value))
    return in_order(value, names, what) if names and labels and {*names} <= {*labels} else value


def align(**columns: Data) -> dict[str, Data]:
    """The same columns, with their rows paired by label where pandas objects share an index.

    Indexes with other labels are left alone: one of them has just been reset.
    """
    indexed = {name: x for name, x in columns.items() if hasattr(x, "reindex")}
    for name, column in indexed.items():
        lead, index = next(
            (other, x.index)
            for other, x in indexed.items()
            if x is column or (len(x) == len(column) and x.index.isin(column.index).all())
        )
        if column.index.equals(index):
            continue
        how = "label" if index.is_unique else "position"
        warn(
            f"{name} and {lead} have the same index in another order, so their rows are paired by "
            f"{how}: sort both alike, or pass .to_numpy() to pair them by position"
        )
        columns[name] = column.reindex(index) if index.is_unique else column
    return columns
