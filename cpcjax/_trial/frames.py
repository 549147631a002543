"""pandas frames on the way out. Importing pandas is slow, so this module is imported on use."""

import re

import pandas

from cpcjax._inputs.tables import Table, as_python
from cpcjax._inputs.values import Data

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def as_text(cell: Data) -> Data:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_text(cell: Data) -> Data:
    """The inverse, for a sheet that comes back."""
    is_marked = isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell)
    return cell[1:] if is_marked else cell


class Sheet(pandas.DataFrame):
    """A data frame that holds users' text. It is written to a file as text, never as a formula."""

    @property
    def _constructor(self) -> type["Sheet"]:
        return Sheet

    def _inert(self) -> pandas.DataFrame:
        frame = pandas.DataFrame(self).copy()
        for i, dtype in enumerate(frame.dtypes):
            if dtype.kind == "O":
                frame.isetitem(i, frame.iloc[:, i].astype(object).map(as_text))
        return frame.rename(columns=as_text, index=as_text)

    def to_csv(self, *arguments: Data, **options: Data) -> Data:
        return self._inert().to_csv(*arguments, **options)

    def to_excel(self, *arguments: Data, **options: Data) -> Data:
        return self._inert().to_excel(*arguments, **options)


def as_frame(table: Table) -> pandas.DataFrame:
    """With the types that the user's own frame had."""
    columns = {}
    for name, cells in table.items():
        dtype: Data = cells.dtype
        if dtype == "category":
            dtype = pandas.CategoricalDtype(list(cells.categories) or None)
        values = [float("nan") if x is None and dtype is None else x for x in as_python(cells)]
        columns[name] = pandas.Series(values, dtype=dtype)
    return pandas.DataFrame(columns)
