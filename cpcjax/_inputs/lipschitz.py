"""Lipschitz constants: from the user's names and units to the encoded columns of an action.

The guard takes an action for certain to be safe if Σ Lⱼ|aⱼ − bⱼ| ≤ ω, where b is the baseline's
action. Nothing checks that afterwards, so a constant that lands on the wrong column or scale would
void the guarantee in silence. Wherever the user has said nothing, the constant is therefore +∞.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.values import Data, Numbers, is_concrete, numbers
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import numbered

_Constant = Numbers | float


class Lipschitz(NamedTuple):
    """The user's statement that |Y(a) − Y(b)| ≤ Σ Lⱼ|aⱼ − bⱼ| for every unit.

    Attributes:
        constants: L for each constraint and each encoded column, in the user's own units. A row of
            NaN is a constraint with no constant. +∞ is a column in which any change is risky.
        is_log: The columns that hold the logarithm of the user's number.
    """

    constants: Float[Array, "k d"]
    is_log: Bool[Array, " d"]


def read_lipschitz(
    constraints: tuple[Constraint, ...], encoder: Encoder, dtype: DTypeLike
) -> Lipschitz | None:
    """The constants of all the constraints, or None if none of them has any."""
    stated = [None if c.lipschitz is None else _by_name(c.lipschitz, encoder) for c in constraints]
    if not (given := [x for x in stated if x is not None]):
        return None
    rows: list[list[_Constant]] = [[] for _ in stated]
    is_log: list[bool] = []
    for column in encoder.columns:
        # A constant under the label "log mg" is meant for the logarithm. The guard has one scale
        # for a column, so that label counts only if no constraint names the column itself.
        in_own_units = column.log and any(column.name in x for x in given)
        is_log += [in_own_units] * len(column.labels)
        for row, x in zip(rows, stated, strict=True):
            row += [np.nan] * len(column.labels) if x is None else _spread(x, column, in_own_units)
    xp = np if is_concrete(rows) else jnp
    return Lipschitz(xp.array(rows, dtype), xp.array(is_log))


def _spread(given: Mapping[str, _Constant], column: ColumnEncoder, own: bool) -> list[_Constant]:
    """One constant for each of the column's encoded columns.

    A change of level moves two 0/1 columns by 1 each, so each of them takes half of the constant.
    """
    if column.name in given:
        constant = given[column.name] / 2 if column.is_one_hot else given[column.name]
        return [constant] * len(column.labels)
    return [np.inf if own else given.get(label, np.inf) for label in column.labels]


def _by_name(given: Data, encoder: Encoder) -> dict[str, _Constant]:
    """One constraint's constants by the name of a column, or by the label of an encoded one."""
    names, labels = encoder.names, encoder.labels
    if not isinstance(given, Mapping):
        row = numbers(given, "lipschitz")
        if not row.ndim or row.size == 1 < len(names):
            return {c.name: row.reshape(()) for c in encoder.columns if not c.is_category}
        if row.size == len(names):
            return dict(zip(names, row.ravel(), strict=True))
        if row.size == len(labels):  # one for each level, and the others in the user's units
            keys = [x for c in encoder.columns for x in (c.labels if c.is_one_hot else [c.name])]
            return dict(zip(keys, row.ravel(), strict=True))
        raise ValueError(
            f"lipschitz must be one number, or {len(names)} with one for each action column in "
            f"{list(names)}, or a dict by those names"
        )
    found: dict[str, _Constant] = {}
    for key, value in given.items():
        if (constant := numbers(value, f"lipschitz {key!r}")).size != 1:
            raise ValueError(f"lipschitz {key!r} must be one number, not {value}")
        found[str(key)] = constant.reshape(())
    unknown = [key for key in found if key not in (*names, *labels)]
    # A single column with no name of its own takes any. Beside "mg", "grams" is another unit.
    if unknown and len(found) == 1 and names == numbered("action", 1):
        return {names[0]: found[unknown[0]]}
    if unknown and not ({*names} <= {*found} or {*labels} <= {*found}):
        raise ValueError(
            f"lipschitz names {unknown}, but the action's columns are {list(names)}: use those"
        )
    return found
