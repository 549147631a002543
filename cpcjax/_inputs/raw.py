"""A table of contexts or actions as the user gave it, in a form that can cross `jit`."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from cpcjax._inputs.values import Numbers
from cpcjax._tables.cells import Cell, Cells, Kind, Table
from cpcjax._tables.encoder import level_of


class ColumnType(NamedTuple):
    """All of a column but its rows. `levels` holds the distinct values of text, and see `Cells`."""

    name: str
    kind: Kind
    dtype: str | None
    categories: tuple[Cell, ...]
    levels: tuple[Cell, ...]


class RawTable(eqx.Module):
    """Typed columns that wait for a trial to fit its encoder to them.

    The rows are one array, so slicing a pytree that holds this table slices the table too.

    Attributes:
        cells: (rows, columns). A number is itself, and text is its place among the column's
            levels. None if the table holds nothing but numbers, which its owner has already.
        types: One for each column.
    """

    cells: Numbers | None
    types: tuple[ColumnType, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, table: Table) -> "RawTable":
        types, columns = [], []
        for name, cells in table.items():
            levels: tuple[Cell, ...] = ()
            if cells.kind == "text":
                levels = tuple(sorted(set(cells.tolist()), key=lambda x: str(level_of(x))))
                places = {level: i for i, level in enumerate(levels)}
                columns.append(np.array([places[cell] for cell in cells.tolist()], float))
            else:
                columns.append(cells.numbers(name))
            types.append(ColumnType(name, cells.kind, cells.dtype, cells.categories, levels))
        is_plain = not any(x.kind == "text" for x in types) and np.isfinite(columns).all()
        return cls(None if is_plain else np.column_stack(columns), tuple(types))

    def table(self, numbers: Numbers, names: tuple[str, ...]) -> Table:
        """The columns again. `numbers` and `names` are the owner's, for where `cells` is None."""
        if self.cells is not None:
            numbers, names = self.cells, tuple(x.name for x in self.types)
        types, table = {x.name: x for x in self.types}, {}
        columns = np.asarray(numbers, float).reshape(len(numbers), len(names)).T
        for name, values in zip(names, columns, strict=True):
            own = types[name]
            if own.kind == "text":
                values = np.array(own.levels, object)[values.astype(int)]
            table[name] = Cells(values, own.kind, own.dtype, own.categories)
        return table
