"""Columns as the user gave them: typed once, not yet encoded, and able to cross `jit`."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.values import Data, Labels, Numbers, finite, is_concrete
from cpcjax._messages import warn
from cpcjax._tables.cells import Cell, Cells, Kind, Table, as_matrix, as_number, with_long_codes
from cpcjax._tables.encoder import level_of, refuse_other_columns
from cpcjax._tables.read import column_names, is_table, named_columns, numbered, read_any

Part = Literal["context", "action"]  # the two parts of a row that may hold text


class ColumnType(NamedTuple):
    """All of a column but its rows. `levels` holds the distinct values of text, and see `Cells`."""

    name: str
    kind: Kind = "real"
    dtype: str | None = None
    categories: tuple[Cell, ...] = ()
    levels: tuple[Cell, ...] = ()
    has_gaps: bool = False


class Given(eqx.Module):
    """The contexts, the actions or the outcomes of some rows.

    The rows are one array, so slicing a pytree that holds this table slices the table too.

    Attributes:
        cells: Of shape (rows,) or (rows, columns). A number is itself, and text is its place among
            its column's levels.
        types: One for each column. An array of numbers has none.
    """

    cells: Numbers
    types: tuple[ColumnType, ...] = eqx.field(static=True, default=())

    @classmethod
    def of_numbers(cls, value: Data, what: str) -> "Given":
        """Finite numbers, with their names if they have any."""
        names = column_names(value) or ()
        return cls(read_columns(value, what, most_axes=2), tuple(map(ColumnType, names)))

    @classmethod
    def read(cls, value: Data, part: Part, what: str) -> "Given":
        """Contexts or actions, which may hold text and gaps if their values are known."""
        has_twin_names = column_names(value) is None and named_columns(value) is not None
        table = None if has_twin_names or not is_concrete(value) else read_any(value, part, what)
        if not table:
            return cls.of_numbers(value, what)
        table, types = with_long_codes(table) if part == "action" else dict(table), []
        for name, cells in table.items():
            levels: tuple[Cell, ...] = ()
            if cells.kind == "text":
                levels = tuple(
                    sorted(set(values := cells.tolist()), key=lambda x: str(level_of(x)))
                )
                places = {level: float(i) for i, level in enumerate(levels)}
                table[name] = Cells(np.array(list(map(places.get, values))), "real")
            has_gaps = not np.isfinite(table[name].numbers(name)).all()
            types.append(
                ColumnType(name, cells.kind, cells.dtype, cells.categories, levels, has_gaps)
            )
        matrix = as_matrix(table, what)
        return cls(matrix if is_table(value) or np.ndim(value) == 2 else matrix[:, 0], tuple(types))

    @property
    def names(self) -> Labels:
        return tuple(column.name for column in self.types) or None

    def table(self, part: str) -> Table:
        """The columns in their own types. Those of an array are numbered."""
        columns = np.asarray(self.cells, float).reshape(len(self.cells), self.width).T
        types, table = self.types or map(ColumnType, numbered(part, len(columns))), {}
        for own, values in zip(types, columns, strict=True):
            if own.kind == "text":
                values = np.array(own.levels, object)[values.astype(int)]
            table[own.name] = Cells(values, own.kind, own.dtype, own.categories)
        return table

    @property
    def width(self) -> int:
        return math.prod(self.cells.shape[1:])

    def spelled(self) -> Numbers | None:
        """The numbers that the cells are or spell, or None if there is a word or a gap."""
        amounts = [[x if x is None else as_number(x) for x in own.levels] for own in self.types]
        if any(own.has_gaps for own in self.types) or any(None in levels for levels in amounts):
            return None
        if not any(amounts):
            return self.cells
        xp = np if is_concrete(self.cells) else jnp
        columns = [
            xp.array(levels, float)[column.astype(int)] if levels else column
            for levels, column in zip(amounts, self.cells.reshape(-1, len(amounts)).T, strict=True)
        ]
        return xp.stack(columns, axis=1).reshape(self.cells.shape)

    def numbers(self, what: str) -> Numbers:
        """For the pure functions: refuse words and gaps, and warn of codes in digits."""
        if (found := self.spelled()) is None:
            raise ValueError(
                f"{what} has text or a missing value, which only a Trial reads: use a Trial, or "
                "give real numbers alone"
            )
        if codes := [column.name for column in self.types if column.kind == "text"]:
            warn(
                f"{what} has text or a category in {codes}, and it is read as numbers here, so a "
                "new code will pass for a familiar one. Use a Trial, which reads it as labels, or "
                "convert it to numbers yourself if it holds amounts."
            )
        return found

    def in_order(self, wanted: Labels, what: str, strict: bool = False) -> "Given":
        """The columns that are `wanted`, in that order. If there are other names in their place,
        they are refused if `strict`, and otherwise read by position."""
        if not (names := self.names) or not wanted or len(names) == len(wanted) == 1:
            return self
        if strict:
            refuse_other_columns(names, wanted, what, also=names)
        if names == wanted or not {*wanted} <= {*names}:
            return self
        places = [names.index(name) for name in wanted]
        return Given(self.cells[:, np.array(places)], tuple(self.types[i] for i in places))


def read_columns(value: Data, what: str, most_axes: int) -> Numbers:
    """One column, or with `most_axes` 2 several, as finite floats."""
    if isinstance(value, Mapping):
        columns = [finite(column, f"{what} {key!r}") for key, column in value.items()]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise ValueError(f"{what} must be a dict of columns of one length")
        value = np.stack(columns, axis=1) if is_concrete(columns) else jnp.stack(columns, axis=1)
    array = finite(value, what)
    if not 1 <= array.ndim <= most_axes:
        shapes = "(n,)" if most_axes == 1 else "(n,) or (n, columns)"
        raise ValueError(f"{what} must have shape {shapes}, not {array.shape}")
    return array
