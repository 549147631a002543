"""Labels: columns are matched by name, and the rows of pandas objects by their index."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.values import Data, is_concrete, numbers
from cpcjax._messages import warn
from cpcjax._tables.read import as_mapping, column_names, named_columns

Labels = tuple[str, ...] | None  # the names of some columns, in order, if they have any


class Names(NamedTuple):
    """What the columns are called. In a trial with text, these are the encoded columns' labels."""

    context: Labels = None
    action: Labels = None
    outcome: Labels = None


def in_order(value: Data, names: Labels, what: str) -> Data:
    """One row, or rows, in the order of `names`, if the value has named columns too."""
    value = as_mapping(value)
    if column_names(value) is None or (found := named_columns(value)) is None:
        return value
    labels = dict(found)
    if names is None:
        if isinstance(value, Mapping) and len(labels) > 1:
            raise ValueError(
                f"{what} has names, but the history has none: give its values in order"
            )
        names = tuple(labels)
    if missing := [name for name in names if name not in labels]:
        raise ValueError(f"{what} lacks {missing}: it needs the columns {list(names)}")
    columns = align(**{name: labels[name] for name in names})
    arrays = [numbers(column, f"{what} {name!r}") for name, column in columns.items()]
    return np.stack(arrays, axis=-1) if is_concrete(arrays) else jnp.stack(arrays, axis=-1)


def by_name(value: Data, names: Labels, what: str) -> Data:
    """`in_order` if the value has all of these names. Otherwise it is read by position."""
    labels = column_names(as_mapping(value))
    return in_order(value, names, what) if names and labels and {*names} <= {*labels} else value


def align(**columns: Data) -> dict[str, Data]:
    """The same columns, with their rows paired by label where pandas objects share an index.

    Indexes with different labels are left alone, since one of them has probably just been reset.
    """
    indexed = {name: x for name, x in columns.items() if hasattr(x, "iloc")}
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
