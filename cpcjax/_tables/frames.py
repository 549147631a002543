"""pandas frames on the way out. Importing pandas is slow, so this module is imported on use."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pandas

from cpcjax._tables.read import CATEGORY, LARGEST_EXACT, ORDERED_CATEGORY, Cell, Cells, Table
from cpcjax._tables.spelling import EXCEL_DIGITS, as_text

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def _for_excel(cell: object) -> object:
    """What a workbook has no place for is written as text: a long id, which Excel would round, and
    a time with its zone. Control characters become spaces."""
    if (isinstance(cell, int) and abs(cell) >= 10**EXCEL_DIGITS) or getattr(cell, "tzinfo", None):
        return str(cell)
    return as_text(_CONTROL.sub(" ", cell) if isinstance(cell, str) else cell)


def _converted(table: Any, convert: Callable[[Any], Any]) -> pandas.DataFrame:
    """A plain frame with every label and cell converted, however the text is stored."""
    frame = pandas.DataFrame(table).copy()
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fcbmM" or getattr(dtype, "tz", None):
            cells = [convert(cell) for cell in frame.iloc[:, i].astype(object)]
            frame.isetitem(i, pandas.Series(cells, frame.index, object).array)
    frame = frame.rename(columns=convert, index=convert)
    return frame.rename_axis(index=convert, columns=convert)


class _WrittenAsText:
    """Users' text is written to a file as text, never as a formula."""

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        return _converted(self, as_text).to_csv(*arguments, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> Any:
        return _converted(self, _for_excel).to_excel(*arguments, **options)


class Sheet(_WrittenAsText, pandas.DataFrame):
    """A data frame that holds users' text."""

    _constructor = property(lambda self: Sheet)
    _constructor_sliced = property(lambda self: SheetColumn)


class SheetColumn(_WrittenAsText, pandas.Series):
    """A column or a row of a `Sheet`."""

    _constructor = property(lambda self: SheetColumn)
    _constructor_expanddim = property(lambda self: Sheet)


def as_column(cells: Sequence[Cell]) -> pandas.Series:
    """A column in which every value stays as it is. Left to itself, pandas would round long whole
    numbers that have a gap or a fraction among them."""
    is_long = any(isinstance(x, int) and abs(x) >= LARGEST_EXACT for x in cells)
    if is_long and not all(isinstance(x, int) for x in cells):
        return pandas.Series(cells, dtype=object)
    return pandas.Series([float("nan") if x is None else x for x in cells])


def as_frame(table: Table) -> pandas.DataFrame:
    """The table with the types that the user's own frame had, for a model that was fitted on it."""
    return pandas.DataFrame({name: _in_its_type(cells) for name, cells in table.items()})


def _in_its_type(cells: Cells) -> pandas.Series:
    values = cells.tolist()
    if cells.dtype in (CATEGORY, ORDERED_CATEGORY):
        # A level of the history or of `safe_actions` need not be one that the candidates declare.
        levels = dict.fromkeys(x for x in (*cells.categories, *values) if x is not None)
        dtype = pandas.CategoricalDtype(
            list(levels) if cells.categories else None, cells.dtype == ORDERED_CATEGORY
        )
        return pandas.Series(values, dtype=dtype)
    if cells.dtype is not None:
        with suppress(TypeError, ValueError, NotImplementedError):  # Not every name can be parsed.
            return pandas.Series(values, dtype=cells.dtype)
    return as_column(values)


class Estimates(Sheet):
    """A frame in which a column `NAME_ci` holds the half-widths of the intervals around `NAME`."""

    _constructor = property(lambda self: Estimates)

    def cells(self) -> pandas.DataFrame:
        """As text, with each mean and its interval in one cell."""
        shown = {}
        for name, values in self.items():
            if f"{name}_ci" in self:
                shown[name] = list(map(_plus_or_minus, values, self[f"{name}_ci"]))
            elif not (str(name).endswith("_ci") and str(name)[:-3] in self):
                shown[name] = [f"{x:g}" if isinstance(x, float) else str(x) for x in values]
        return pandas.DataFrame(shown, self.index)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """With no options, a table that needs no other package."""
        if buf is not None or options:
            return self.cells().to_markdown(buf, **{"index": False} | options)
        columns = [[str(name), *cells] for name, cells in self.cells().items()]
        columns = [[re.sub(r"[|*<`\\]", r"\\\g<0>", x) for x in column] for column in columns]
        padded = [[x.rjust(max(map(len, column))) for x in column] for column in columns]
        rows = zip(*([x[0], "-" * (len(x[0]) - 1) + ":", *x[1:]] for x in padded), strict=True)
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """A table for the package booktabs, with its text escaped."""
        cells = self.cells().rename(columns=_for_latex).map(_for_latex)
        return cells.to_latex(
            buf, **{"index": False, "column_format": "r" * cells.shape[1]} | options
        )


def _plus_or_minus(mean: float, half: float) -> str:
    """With the decimal places that give the interval two digits."""
    size = half if 0 < half < math.inf else abs(mean) / 10
    places = min(max(1 - math.floor(math.log10(size)), 0), 8) if 0 < size < math.inf else 0
    return f"{mean:z.{places}f}" + f" ± {half:.{places}f}" * (0 < half < math.inf)


def _for_latex(text: object) -> str:
    special = {
        "\\": r"\textbackslash{}",
        "~": r"\~{}",
        "^": r"\^{}",
        "±": r"$\pm$",
        "<": "$<$",
        ">": "$>$",
    }
    escaped = re.sub(r"[\\~^±<>&%$#_{}]", lambda x: special.get(x[0], f"\\{x[0]}"), str(text))
    return re.sub(r"^-(?=\d)", "$-$", escaped)
