"""Tables as people hold them: pandas, polars and Arrow frames, series, dicts and lists of dicts."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Literal, NamedTuple

import numpy as np

from cpcjax._inputs.columns import as_mapping
from cpcjax._inputs.values import Data

Kind = Literal["real", "integer", "boolean", "text"]
Cell = str | float | int | bool | None


class Cells(NamedTuple):
    """One column: floats with NaN for a gap, or for text, strings with None."""

    values: np.ndarray
    kind: Kind
    dtype: str | None = None  # as pandas names it, if it is none of NumPy's
    categories: tuple[Cell, ...] = ()  # those declared, in order

    @property
    def gaps(self) -> np.ndarray:
        return (
            np.equal(self.values, np.array(None)) if self.kind == "text" else np.isnan(self.values)
        )


Table = dict[str, Cells]


def is_gap(cell: object) -> bool:
    is_nan = isinstance(cell, float | np.floating) and np.isnan(cell)
    return bool(
        is_nan
        or cell is None
        or cell is np.ma.masked
        or type(cell).__name__ in ("NAType", "NaTType")
    )


def _from_python(cells: list[Data], what: str) -> Cells:
    """The narrowest kind that holds every cell."""
    cells = [None if is_gap(x) else x.item() if hasattr(x, "item") else x for x in cells]
    for row, cell in enumerate(cells):
        if not (cell is None or isinstance(cell, str | Real) or type(cell).__name__ == "Decimal"):
            raise ValueError(
                f"{what} has {cell!r} in row {row}, which is neither text nor one of the real "
                "numbers: give dates as numbers of days"
            )
    known = [cell for cell in cells if cell is not None]
    if any(isinstance(cell, str) for cell in known):
        return Cells(np.array([x if x is None else str(x) for x in cells], object), "text")
    kind: Kind = "integer" if known and all(isinstance(x, Integral) for x in known) else "real"
    kind = "boolean" if known and all(isinstance(x, bool) for x in known) else kind
    return Cells(np.array([np.nan if x is None else float(x) for x in cells]), kind)


def _column(value: Data, what: str) -> Cells:
    import narwhals as nw

    series = nw.from_native(value, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        if np.ndim(value) > 1:
            raise ValueError(f"{what} must be one column, not shape {np.shape(value)}")
        if type(value) is np.ndarray and value.dtype.kind in "fiu":
            kind: Kind = "real" if value.dtype.kind == "f" else "integer"
            return Cells(np.atleast_1d(value).astype(float), kind)
        return _from_python(list(value) if np.ndim(value) else [value], what)
    is_pandas, dtype = hasattr(value, "iloc"), series.dtype
    if dtype.is_numeric() and not series.null_count():
        cells = Cells(series.to_numpy().astype(float), "integer" if dtype.is_integer() else "real")
    else:
        cells = _from_python(series.to_list(), what)
    if isinstance(dtype, nw.Categorical | nw.Enum):
        declared = value.cat.categories.tolist() if is_pandas else getattr(dtype, "categories", ())
        return cells._replace(dtype="category", categories=tuple(declared))
    return (
        cells._replace(dtype=str(value.dtype))
        if is_pandas and not isinstance(value.dtype, np.dtype)
        else cells
    )


def read_table(value: Data, what: str) -> Table | None:
    """The columns by name, or None if the value has no names. A row is a table of one row."""
    value = as_mapping(value)
    if isinstance(value, list | tuple) and value and all(isinstance(x, Mapping) for x in value):
        value = {name: [row.get(name) for row in value] for name in value[0]}
    if hasattr(value, "columns"):
        import narwhals as nw

        frame = nw.from_native(value, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            value = {name: frame.get_column(name).to_native() for name in frame.columns}
    elif isinstance(getattr(value, "name", None), str) and np.ndim(value) == 1:
        value = {value.name: value}
    if not isinstance(value, Mapping):
        return None
    table = {str(name): _column(column, f"{what} {name!r}") for name, column in value.items()}
    rows = max((len(cells.values) for cells in table.values()), default=0)
    if any(len(cells.values) not in (1, rows) for cells in table.values()):
        raise ValueError(f"{what} must be a dict of columns of one length")
    return {
        name: cells._replace(values=np.resize(cells.values, rows)) for name, cells in table.items()
    }


def count_rows(table: Table) -> int:
    return len(next(iter(table.values())).values) if table else 0


def as_python(cells: Cells) -> list[Cell]:
    """The cells in their own types, with None for a gap."""
    convert = {"real": float, "integer": round, "boolean": bool, "text": str}[cells.kind]
    pairs = zip(cells.values.tolist(), cells.gaps, strict=True)
    return [None if gap else convert(value) for value, gap in pairs]  # type: ignore[operator]
