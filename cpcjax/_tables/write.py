"""A table as the bytes of a CSV file or a workbook, in which users' text stays text."""

import csv
import datetime
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from cpcjax._tables.grids import Raw
from cpcjax._tables.spelling import as_plain_number, as_text, is_number

Columns = Mapping[str, Sequence[Raw]]
SUFFIXES = (".csv", ".tsv", ".xlsx")
_WIDEST = 40  # characters in a column of a workbook


def to_bytes(columns: Columns, suffix: str) -> bytes:
    """The file's content, in the format that goes with one of the `SUFFIXES`."""
    columns = {name: list(map(_plain, cells)) for name, cells in columns.items()}
    if suffix.lower() == ".xlsx":
        return _workbook(columns)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if suffix.lower() == ".tsv" else ",")
    writer.writerow(map(as_text, columns))
    writer.writerows(zip(*(map(_for_csv, cells) for cells in columns.values()), strict=True))
    # Without the mark, Excel takes UTF-8 for the local code page.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")


def _plain(cell: Raw) -> Raw:
    """NaN is a gap, and midnight is how a frame holds a date."""
    if isinstance(cell, datetime.datetime) and cell.timetz() == datetime.time():
        return cell.date()
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def _for_csv(cell: Raw) -> object:
    """A negative number is no formula, even where it is held as text."""
    return cell if isinstance(cell, str) and is_number(cell) else as_text(cell)


def is_fragile(cell: Raw) -> bool:
    """Whether a spreadsheet that opens a CSV file would change this id or level.

    CSV has no way to say that a cell is text which other programs also understand.
    """
    if isinstance(cell, int):
        return abs(cell) >= 10**11  # which is shown, and saved, as 1E+11
    if not isinstance(cell, str):
        return False
    if (number := as_plain_number(cell)) is not cell:
        return is_fragile(number)
    return is_number(cell) or bool(re.fullmatch(r"\d{1,4}([-/.:]\d{1,4}){1,2}", cell))


def _workbook(columns: Columns) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("cpcjax")
    sheet.freeze_panes = "A2"
    for place, (name, cells) in enumerate(columns.items(), start=1):
        width = max(len(str(x)) for x in (name, *cells[:200]))
        sheet.column_dimensions[get_column_letter(place)].width = min(max(width, 8), _WIDEST) + 2

    def as_cell(value: Raw) -> Any:
        if not _must_be_text(value):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        # The format keeps it text when someone edits the cell, too.
        cell.data_type, cell.number_format = "s", "@"
        return cell

    for row in (list(columns), *zip(*columns.values(), strict=True)):
        sheet.append(list(map(as_cell, row)))
    book.save(content := io.BytesIO())
    return content.getvalue()


def _must_be_text(value: Raw) -> bool:
    """Text, and what Excel has no other place for: long numbers, infinity and time zones."""
    if isinstance(value, datetime.datetime | datetime.time):
        return value.tzinfo is not None
    if isinstance(value, float):
        return not math.isfinite(value)
    return isinstance(value, str) or (isinstance(value, int) and is_fragile(value))
