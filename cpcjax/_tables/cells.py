"""A column together with its type."""

import math
from typing import Literal, NamedTuple

import numpy as np

from cpcjax._messages import InputError

Cell = str | float | int | bool | None  # None is a gap
# "text" is any column whose values are labels and not amounts: words, codes made of digits, an
# unordered category, or a list of choices that mixes words with numbers.
Kind = Literal["real", "integer", "boolean", "text"]

LARGEST_EXACT = 2**53  # beyond this, a float cannot hold every whole number
CATEGORY, ORDERED_CATEGORY = "category", "ordered category"  # values of `Cells.dtype`


class Cells(NamedTuple):
    """One column.

    Attributes:
        values: An array of numbers with NaN for a gap, or of Python values with None for a gap.
            Text always takes the second form, and so do whole numbers that have gaps, and numbers
            with booleans among them.
        kind: What the values are.
        dtype: What pandas calls the column's type, if it is none of NumPy's.
        categories: The levels that a categorical column declares, in order.
    """

    values: np.ndarray
    kind: Kind
    dtype: str | None = None
    categories: tuple[Cell, ...] = ()

    @property
    def gaps(self) -> np.ndarray:
        """Whether each cell is empty."""
        if self.values.dtype == object:
            return np.equal(self.values, np.array(None))
        return np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Cells":
        """The cells in these rows."""
        return self._replace(values=self.values[rows])

    def tolist(self) -> list[Cell]:
        """The cells in their own types. A fraction among whole numbers stays a fraction."""
        cells = self.values.tolist()
        if self.values.dtype.kind != "f":
            return cells
        if self.kind == "integer":
            return [None if math.isnan(x) else int(x) if x.is_integer() else x for x in cells]
        if self.kind == "boolean":
            return [None if math.isnan(x) else bool(x) if x in (0, 1) else x for x in cells]
        return [None if math.isnan(x) else x for x in cells]

    def numbers(self, what: str) -> np.ndarray:
        """The cells as floats, with NaN for a gap. Text is accepted where it spells a number."""
        if self.values.dtype != object:
            return self.values.astype(float)
        found = [math.nan if cell is None else as_number(cell) for cell in self.values]
        if None in found:
            row = found.index(None)
            raise InputError(
                f"{what} is {self.values[row]!r}",
                "this column takes real numbers, so correct the value",
                row,
            )
        return np.array(found, float)


Table = dict[str, Cells]  # columns of one length, by name


def as_number(cell: str | float) -> float | None:
    """The number that a cell is or spells, or None. Whole numbers keep every digit."""
    if not isinstance(cell, str):
        return cell
    try:
        number = float(cell)
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    return int(cell) if cell.isdecimal() else number


def count_rows(table: Table) -> int:
    return len(next(iter(table.values())).values) if table else 0


def as_rows(table: Table) -> list[dict[str, Cell]]:
    """Each row as a dict, in the user's own types."""
    columns = [cells.tolist() for cells in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def as_matrix(table: Table, what: str) -> np.ndarray:
    """The columns side by side as floats: float32 if that holds them all, and otherwise float64."""
    matrix = np.column_stack([cells.numbers(f"{what} {name!r}") for name, cells in table.items()])
    is_single = np.result_type(*(cells.values.dtype for cells in table.values())) == np.float32
    return matrix.astype(np.float32) if is_single else matrix


def has_text(table: Table) -> bool:
    return any(cells.kind == "text" for cells in table.values())


def with_long_codes(table: Table) -> Table:
    """The table, with the columns that floats would spoil taken as labels.

    In an action, a whole number that is too long for a float can only be a code, and it has to come
    back digit for digit. True or False among numbers is a choice of its own, and not 1 or 0.
    """

    def is_spoiled(cells: Cells) -> bool:
        if cells.kind not in ("integer", "real"):
            return False
        if cells.values.dtype == object and bool in map(type, cells.values):
            return True
        sizes = abs(cells.numbers(""))
        return cells.kind == "integer" and bool(np.any((sizes >= LARGEST_EXACT) & (sizes < np.inf)))

    def convert(cells: Cells) -> Cells:
        if not is_spoiled(cells):
            return cells
        return cells._replace(values=np.array(cells.tolist(), object), kind="text")

    return {name: convert(cells) for name, cells in table.items()}
