"""Typed columns, read from tables as people hold them: pandas, polars and Arrow frames, series,
dicts and lists.

narwhals gives the three libraries one interface. Arguments here are `Any` because users may hand in
anything at all, and finding out what it is is this module's job.
"""

import datetime
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from cpcjax._messages import InputError

Cell = str | float | int | bool | None  # None is a gap
# "text" is any column whose values are labels and not amounts: words, codes made of digits, an
# unordered category, or a list of choices that mixes words with numbers.
Kind = Literal["real", "integer", "boolean", "text"]

LARGEST_EXACT = 2**53  # beyond this, a float cannot hold every whole number
CATEGORY, ORDERED_CATEGORY = "category", "ordered category"  # values of `Cells.dtype`
if TYPE_CHECKING:
    import narwhals

_DATES = np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta
DATE_CURE = "only text and real numbers can be used, so give dates as numbers, such as of days"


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


def is_gap(cell: object) -> bool:
    """Whether a cell is missing, in any of the ways in which Python, NumPy and pandas say so."""
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def is_date(cell: object) -> bool:
    """Whether a cell is a date, a time or a duration. NumPy would cast some of them to numbers."""
    return isinstance(cell, _DATES)


def as_mapping(row: Any) -> Any:
    """A pandas series that is indexed by names, as a dict. Anything else is returned as it is."""
    is_series = hasattr(row, "index") and hasattr(row, "to_dict") and np.ndim(row) == 1
    return row.to_dict() if is_series and any(isinstance(x, str) for x in row.index) else row


def named_columns(value: Any) -> list[tuple[str, Any]] | None:
    """The names and the unread columns of a frame or a dict. None for anything else."""
    if isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 2):
        return [(str(name), column) for name, column in value.items()]
    if hasattr(value, "collect"):
        raise ValueError("a lazy frame has no values yet: pass the result of its .collect()")
    # An Arrow table's `columns` are its values, and its names are in `column_names`.
    names = (
        value.column_names if hasattr(value, "column_names") else getattr(value, "columns", None)
    )
    return None if names is None else [(str(name), value[name]) for name in names]


def is_table(value: Any) -> bool:
    """Whether the value is a frame, a dict of columns or a list of rows that are dicts."""
    return _is_list_of_rows(value) or named_columns(value) is not None


def _is_list_of_rows(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return is_list and all(isinstance(row, Mapping) for row in value)


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of the columns of a frame or a dict, or a series' own name, if they are usable."""
    if (columns := named_columns(value)) is not None:
        names = tuple(name for name, _ in columns)
        return names if len(set(names)) == len(names) else None
    name = getattr(value, "name", None)
    return (name,) if name and isinstance(name, str) and np.ndim(value) == 1 else None


def count_unread_rows(value: Any) -> int:
    """How many rows `read_table` would find, without reading any of them."""

    def length(column: Any) -> int:
        is_one = isinstance(column, str) or getattr(column, "ndim", 1) == 0
        return 1 if is_one or not hasattr(column, "__len__") else len(column)

    if (columns := named_columns(value)) is not None:
        return max((length(column) for _, column in columns), default=0)
    return length(value)


def read_table(
    value: Any, what: str, read: Callable[[Any, str], Cells] | None = None
) -> Table | None:
    """The typed columns by name, or None if the value has no names.

    A dict of single values is one row, and a single value beside longer columns holds for each row.
    A series is one column, whatever its index. Where it may be a row, call `as_mapping` first.
    Each column is read by `read`, which is `read_column` by default.
    """
    if _is_list_of_rows(value):
        names = dict.fromkeys(name for row in value for name in row)
        value = {name: [row.get(name) for row in value] for name in names}
    if (columns := named_columns(value)) is None:
        if (own := column_names(value)) is None:
            return None
        columns = [(own[0], value)]
    table = {name: (read or read_column)(column, f"{what} {name!r}") for name, column in columns}
    if len(table) < len(columns):
        raise ValueError(f"{what} has two columns with the same name: rename one of them")
    lengths = {len(cells.values) for cells in table.values()}
    rows = max(lengths - {1}, default=1)
    if not lengths <= {1, rows}:
        raise ValueError(f"{what} must be a dict of columns of one length, not {sorted(lengths)}")
    return {
        name: cells if len(cells.values) == rows else cells.take(np.zeros(rows, int))
        for name, cells in table.items()
    }


def read_by_position(value: Any, names: Sequence[str], what: str) -> Table:
    """One row, or rows, whose columns have no names and come in the order of `names`."""
    if len(names) == 1 and as_series(value) is not None:
        return {names[0]: read_column(value, what)}
    cells = np.asanyarray(value) if hasattr(value, "dtype") else np.array(value, object)
    is_one_column = len(names) == 1 and cells.size == max(cells.shape, default=1)
    if not is_one_column and cells.shape[-1:] != (len(names),):
        raise ValueError(f"{what} must be a dict or a table with the columns {list(names)}")
    columns = cells.reshape(-1, len(names)).T
    return {x: read_column(c, f"{what} {x!r}") for x, c in zip(names, columns, strict=True)}


def read_any(value: Any, part: str, what: str) -> Table | None:
    """`read_table`, or for text that has no names a table with `numbered` columns.

    None means that the value has neither names nor text, so it is an array of numbers or nothing.
    """
    if (table := read_table(value, what)) is not None:
        return table
    if as_series(value) is not None:
        cells = read_column(value, what)
        return {part: cells} if cells.kind == "text" else None
    if getattr(getattr(value, "dtype", None), "kind", "O") not in "OUT":
        return None
    given = np.array(value, object)
    if given.ndim > 2 or not any(isinstance(cell, str) for cell in given.flat):
        return None
    return read_by_position(given, numbered(part, given.shape[1] if given.ndim == 2 else 1), what)


def numbered(part: str, count: int) -> tuple[str, ...]:
    """Names for columns that have none: "action" alone, or "action_0", "action_1" and so on."""
    return (part,) if count == 1 else tuple(f"{part}_{i}" for i in range(count))


def as_series(value: Any) -> "narwhals.Series[Any] | None":
    """A pandas, polars or Arrow column behind narwhals' interface. None for anything else."""
    if not (hasattr(value, "to_list") or hasattr(value, "to_pylist")):
        return None
    import narwhals

    if (arrow := sys.modules.get("pyarrow")) and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    elif (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.Categorical):
        value = pandas.Series(value)
    series = narwhals.from_native(value, series_only=True, pass_through=True)
    return series if isinstance(series, narwhals.Series) else None


def read_column(value: Any, what: str) -> Cells:
    """A series, an array, a list or a single value, as a typed column."""
    if isinstance(value, Cells):
        return value
    if (series := as_series(value)) is not None:
        return _from_series(series, what)
    if hasattr(value, "__array__") and not np.ma.is_masked(value):
        value = np.atleast_1d(np.asarray(value))
    elif isinstance(value, str) or not hasattr(value, "__len__") or value is np.ma.masked:
        value = [value]
    if getattr(value, "ndim", 1) > 1:
        raise ValueError(f"{what} must be one column, not shape {value.shape}")
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return _from_array(value)
    return _from_python(list(value), what)


def _from_array(values: np.ndarray) -> Cells:
    kinds: dict[str, Kind] = {"f": "real", "i": "integer", "u": "integer", "b": "boolean"}
    return Cells(values.copy(), kinds[values.dtype.kind])


def _from_series(series: "narwhals.Series[Any]", what: str) -> Cells:
    """Numbers with no gap are taken as an array. All else is read value by value, as `to_numpy`
    would turn whole numbers with a gap into floats."""
    import narwhals

    dtype, native = series.dtype, series.to_native()
    is_number = dtype.is_integer() or dtype.is_float() or dtype == narwhals.Boolean
    array = np.asarray(series.to_numpy()) if is_number and not series.null_count() else None
    if array is not None and array.dtype.kind in "fiub":
        cells = _from_array(array)
    else:
        cells = _from_python(series.to_list(), what)
    if not isinstance(dtype, narwhals.Categorical | narwhals.Enum):
        is_extension = hasattr(native, "iloc") and not isinstance(native.dtype, np.dtype)
        return cells._replace(dtype=str(native.dtype)) if is_extension else cells
    own_type = getattr(native, "dtype", None) or native.type
    declared = getattr(own_type if hasattr(native, "iloc") else dtype, "categories", ())
    is_ordered = getattr(getattr(own_type, "pyarrow_dtype", own_type), "ordered", False)
    if not is_ordered and cells.kind in ("real", "integer") and len(cells.values):
        # Sites 101 and 205 are labels. Stages 1 < 2 < 3, which are ordered, stay numbers.
        cells = Cells(np.array(cells.tolist(), object), "text")
    categories = tuple(as_cell(x, row, what) for row, x in enumerate(declared))
    return cells._replace(dtype=ORDERED_CATEGORY if is_ordered else CATEGORY, categories=categories)


def as_cell(value: Any, row: int, what: str) -> Cell:
    """One value as plain Python. Dates come first, since NumPy's durations count as integers."""
    if is_gap(value):
        return None
    if is_date(value) or type(value).__name__ == "Period":
        raise InputError(f"{what} is {value!r}", DATE_CURE, row)
    if type(value).__name__ == "Interval":  # a band from `pandas.cut`
        return str(value)
    if getattr(value, "shape", None) == ():
        value = value.item()
        return as_cell(value, row, what)
    if isinstance(value, str | bool):
        return value if isinstance(value, bool) else str(value)
    if isinstance(value, Integral):
        return int(value)
    if type(value).__name__ == "Decimal":  # with no decimal places, it may be a long id
        return int(value) if value.as_tuple().exponent == 0 else as_cell(float(value), row, what)
    if isinstance(value, Real):
        return float(value)
    raise InputError(
        f"{what} is {value!r}", "a cell must hold text or one of the real numbers", row
    )


def _from_python(values: list[Any], what: str) -> Cells:
    """The narrowest kind that holds every value."""
    if not set(map(type, values)) <= {str, int, bool, type(None)}:
        values = [as_cell(value, row, what) for row, value in enumerate(values)]
    types = set(map(type, values)) - {type(None)}
    if str in types:
        return Cells(np.array(values, object), "text")
    if types and float not in types:
        return Cells(np.array(values, object), "boolean" if types == {bool} else "integer")
    if bool in types:
        return Cells(np.array(values, object), "real")
    # In a list such as [1, 0.5] the 1 comes back as a whole number, which some programs tell apart.
    is_mixed = int in types and not any(type(x) is float and x.is_integer() for x in values)
    return Cells(np.array(values, float), "integer" if is_mixed else "real")
