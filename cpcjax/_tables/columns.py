"""Interpreting a page's cells: as numbers, as known levels, as ids, or as whatever they show.

A bad cell joins the page's faults and reads as a gap, so that the reading goes on to find the rest.
What could be read in two ways is a bad cell.
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

import numpy as np

from cpcjax._messages import warn
from cpcjax._tables import spelling
from cpcjax._tables.encoder import ColumnEncoder, Encoder, level_of
from cpcjax._tables.grids import RECALCULATE, CalculatedZero, Raw, Unreadable
from cpcjax._tables.pages import Page, describe_rows, holds_number, quoted
from cpcjax._tables.read import DATE_CURE, Cell, is_date, read_column
from cpcjax._tables.spelling import EXCEL_DIGITS, evenly_spaced, is_gap, read_number, tidy

_CODE = re.compile(rf"0\d+|\d{{{EXCEL_DIGITS + 1},}}")  # such as 007, or too long to be an amount
_ERROR = re.compile(r"#[¡¿]?([^\W\d_]{3,}(/0)?[!?]|##+)|Err:5\d\d")  # in any language
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T]\d\d?:.*)?")
_ROUNDED = re.compile(
    r"\d([.,]\d+)?E\+(1[1-9]|[2-9]\d)"
)  # how Excel saves a long number in a CSV file
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NUMBER_CURE = "this column takes real numbers, so correct the value"
_Found = TypeVar("_Found")


class BadCellError(ValueError):
    """Raised with the cure, by a function that `each` applies."""


def each(page: Page, name: str, label: str, read: Callable[[Raw], _Found]) -> list[_Found | None]:
    """`read` of every cell that is not empty. It is called once for each different value."""
    known: dict[tuple[type, Raw], _Found] = {}
    found: list[_Found | None] = [None] * len(page.rows)
    for place, cell in enumerate(page.cells[name]):
        if isinstance(cell, Unreadable):
            page.fault(place, f"{label} is {cell.found}", cell.cure)
        elif page.is_file and isinstance(cell, str) and _ERROR.fullmatch(cell):
            page.fault(place, f"{label} is the spreadsheet error {cell}", "correct the cell")
        elif cell is not None:
            try:
                if (key := (type(cell), cell)) not in known:
                    known[key] = read(cell)
                found[place] = known[key]
            except BadCellError as cure:
                page.fault(place, f"{label} is {quoted(cell)}", str(cure))
    return found


def is_blank(cell: Raw) -> bool:
    """Whether a cell is empty, or says that its value is missing."""
    return cell is None or (isinstance(cell, str) and is_gap(tidy(cell)))


def require_filled(page: Page, name: str, values: list[Cell], label: str | None = None) -> None:
    """Note each of the column's values that is missing, and is not a bad cell already."""
    for place, (cell, value) in enumerate(zip(page.cells[name], values, strict=True)):
        if value is None and is_blank(cell):
            found = "missing" if cell is None else f"missing ({quoted(cell)})"
            page.fault(place, f"{label or repr(name)} is {found}", "fill it in, or drop the row")


def numbers(
    page: Page, name: str, label: str | None = None, by_hand: bool = False, cure: str = NUMBER_CURE
) -> list[Cell]:
    """The column as numbers, with None for a gap.

    Its decimal mark is the one that its own cells show, or else the one that the page shows. 1,877
    is a fraction if that mark is the comma. Reading it as thousands takes more: a mistake would be
    a thousandfold, so a number of that size must stand beside it, or the other mark be decimal.

    Args:
        by_hand: Whether people typed this column into a file that a program wrote. They may have
            used another mark than the rest of the page, so only the size counts.
        cure: For a cell that is no number.
    """
    texts = {tidy(x) for x in page.cells[name] if isinstance(x, str)}
    readings = {text: {read_number(text, mark) for mark in ".,"} - {None} for text in texts}
    own = spelling.decimal_marks(texts)
    marks = own or (page.marks if texts else set())
    sure = [x for found in readings.values() if len(found) == 1 for x in found if x is not None]
    sure += [x for x in page.cells[name] if isinstance(x, int | float)]
    largest, usual = max(map(abs, sure), default=0), np.median(np.abs(sure or [0]).astype(float))

    def doubtful(text: str) -> float | None:
        sign, other = (",", ".") if "," in text else (".", ",")
        is_usual = sign == "." and marks != {","} and (marks or page.separator != ";")
        fraction, whole = read_number(text, sign), read_number(text, other)
        fits = abs(whole or 0) <= 30 * largest
        if marks == {sign} or is_usual:
            if own or not fits or 30 * abs(fraction or 0) >= usual:  # as 1.020 is not, beside 990
                return fraction
        elif (fits and (marks or sign == ",")) or (marks == {other} and not by_hand):
            return whole
        raise BadCellError(
            f"the {'comma' if sign == ',' else 'point'} could mark thousands or decimals, so write "
            f"{text.replace(sign, '')} or {text}0"
        )

    def read(cell: Raw) -> Cell:
        if is_date(cell) or (isinstance(cell, str) and _DATE.fullmatch(cell)):
            raise BadCellError(DATE_CURE)
        if not isinstance(cell, str):
            return cell  # type: ignore[return-value]
        if is_gap(text := tidy(cell)):
            return None
        if (truth := spelling.read_boolean(text)) is not None:
            return truth
        if not readings[text]:
            is_share = text.endswith("%") and spelling.is_number(text[:-1].strip())
            raise BadCellError("write the number with no % sign" if is_share else cure)
        if len(readings[text]) > 1:
            return doubtful(text)
        if len(own) > 1 and read_number(text, ".") is None:
            raise BadCellError("other cells of this column have a decimal point, so use one mark")
        is_long = text.isdecimal() and EXCEL_DIGITS < len(text) < 40
        return int(text) if is_long else next(iter(readings[text]))

    found = each(page, name, label or repr(name), read)
    return _narrowed(found) if page.is_file else found


def results(page: Page, name: str, is_yes_or_no: bool = True, by_hand: bool = False) -> list[Cell]:
    """`numbers`, for a column in which each unit has a measurement of its own.

    Args:
        is_yes_or_no: False if the quantity is known to take other values than 0 and 1.
    """
    found = numbers(page, name, by_hand=by_hand)
    is_yes_or_no &= all(x in (None, 0, 1) for x in found)
    filled = [x for x in page.cells[name] if x is not None]
    is_stale = len(filled) > 2 and all(isinstance(x, CalculatedZero) for x in filled)
    for place, (row, cell) in enumerate(zip(page.rows, page.cells[name], strict=True)):
        if (name, row) in page.merged:
            page.fault(place, f"{name!r} is merged with the row above", "give each unit its own")
        elif is_stale and cell is not None:
            cure = f"{RECALCULATE}. If they really are 0, type that in"
            page.fault(place, f"{name!r} is a formula, and all of those give 0", cure)
        elif not is_yes_or_no and isinstance(cell, bool | str) and _is_truth(cell):
            page.fault(place, f"{name!r} is {quoted(cell)}", NUMBER_CURE)
    return found


def _is_truth(cell: Raw) -> bool:
    return spelling.read_boolean(tidy(str(cell))) is not None


def warn_of_percentages(page: Page, name: str) -> None:
    """In a context, amounts that were formatted as percentages would pass for levels."""
    shown = {str(x) for x in page.cells[name] if not is_blank(x)}
    if all(x.endswith("%") and spelling.is_number(x[:-1].strip()) for x in shown):
        warn(
            f"{page.name} has percentages in {name!r}, and each counts as a label of its own. If "
            f"they are amounts, write them with no % sign. If they are labels, add --text {name}"
        )


def _narrowed(values: list[Cell]) -> list[Cell]:
    """A file cannot tell 40 from 40.0, so a column of whole numbers is one of integers."""
    if all(x.is_integer() and abs(x) < 2**53 for x in values if isinstance(x, float)):
        return [int(x) if isinstance(x, float) else x for x in values]
    return [float(x) if isinstance(x, int) else x for x in values]


def _as_label(cell: Raw) -> str:
    """A file's cell as text, alike whether the file is CSV or a workbook."""
    if isinstance(cell, int | float) and abs(cell) >= 10**EXCEL_DIGITS:
        raise BadCellError(
            f"a spreadsheet keeps only {EXCEL_DIGITS} digits of a number, so format the column as "
            "text and enter it again"
        )
    return str(cell) if is_date(cell) else str(level_of(cell))  # type: ignore[arg-type]


def ids(page: Page, name: str) -> list[Cell]:
    """A file's ids: whole numbers if all of them are plainly that, and otherwise text."""

    def read(cell: Raw) -> str:
        if _ROUNDED.fullmatch(text := _as_label(cell)):
            raise BadCellError(
                "a spreadsheet has rounded this long number, so format the column as text and "
                "enter it again"
            )
        return text

    found = each(page, name, repr(name), read)
    if all(x is None or re.fullmatch(r"(0|[1-9]\d{0,30})([.,]0)?", x, re.ASCII) for x in found):
        return [None if x is None else int(re.split("[.,]", x)[0]) for x in found]
    return list(found)


def is_text(page: Page, name: str) -> bool:
    """A file has no types. A column is text unless most of it is numbers, or if some are codes."""
    distinct = {x for x in page.cells[name] if not is_blank(x) and not isinstance(x, Unreadable)}
    if all(spelling.read_boolean(str(x)) is not None for x in distinct):
        return False
    if all(is_date(x) or _DATE.fullmatch(str(x)) for x in distinct):
        return False  # It is refused as numbers are, with the cure for dates.
    return any(map(_is_code, distinct)) or 2 * sum(map(holds_number, distinct)) < len(distinct)


def _is_code(cell: Raw) -> bool:
    """A huge number that uses all its digits is a code that a spreadsheet took for a number."""
    if isinstance(cell, float):
        return abs(cell) >= 10**EXCEL_DIGITS and float(f"{cell:.12g}") != cell
    return bool(_CODE.fullmatch(str(cell)))


def labels(page: Page, name: str, may_lack: bool, known: Collection[Cell] = ()) -> list[Cell]:
    """A file's column as text. A level that is `known` gets that spelling.

    Args:
        may_lack: Whether "n/a" and the like are gaps. Otherwise they are levels like any other.
    """
    find = level_finder(known, is_closed=False)

    def read(cell: Raw) -> Cell:
        if (level := find(cell)) is not None:
            return level
        return None if may_lack and is_blank(cell) else _as_label(cell)

    found = each(page, name, repr(name), read)
    warn_of_lookalikes(page, name, found, known)
    return found


def warn_of_lookalikes(page: Page, name: str, cells: list[Cell], known: Iterable[Cell]) -> None:
    """Levels that differ only in case, spaces or a full stop are likely to be one, mistyped."""

    def key(level: Cell) -> str:
        return "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")

    seen = set(known := list(known))
    spellings = {key(level): level for level in known}
    for row, cell in zip(page.rows, cells, strict=True):
        if isinstance(cell, str) and cell not in seen:
            seen.add(cell)
            if (first := spellings.setdefault(key(cell), cell)) != cell:
                return warn(
                    f"{page.faults.place(row)}: {name} has both {first!r} and {cell!r}, which "
                    "count as two levels: if they are one, spell them alike"
                )


def could_become(text: str, cell: Raw) -> bool:
    """Whether a spreadsheet that took `text` for a number or a date could have saved it as `cell`.

    It turns 007 into 7, 1234567890123456789 into 1.23457E+18, and 3-4 into a day in March or April.
    """
    shown = str(cell)
    if (number := read_number(text, ".")) is not None:
        is_long = abs(number) >= 10**EXCEL_DIGITS
        if is_long and shown.isdecimal():
            return shown[: EXCEL_DIGITS - 1] == text[: EXCEL_DIGITS - 1] and (
                len(shown) == len(text) and not shown[EXCEL_DIGITS:].strip("0")
            )
        tolerance = 1e-5 if is_long or _ROUNDED.fullmatch(shown) else 0
        found = (read_number(shown, mark) for mark in ".,")
        return any(x is not None and math.isclose(x, number, rel_tol=tolerance) for x in found)
    if not re.fullmatch(r"\d{1,4}([-/.]\d{1,4}){1,2}", text, re.ASCII):
        return False
    parts = re.split(r"[-/. ]+", shown.casefold())
    months = {_MONTHS.index(x) + 1 for x in parts if x in _MONTHS}
    found_parts = months | {int(x) % 100 for x in parts if x.isdecimal()}
    is_day = bool(months) or len(parts) == 3
    return is_day and {int(x) % 100 for x in re.split("[-/.]", text)} <= found_parts


def level_finder(levels: Iterable[Cell], is_closed: bool) -> Callable[[Raw], Cell]:
    """A function from a cell to the one level that it stands for, or to None.

    A code matches no other code: "01" is not "001". A plain number does match, since that is how a
    spreadsheet hands a code back.

    Args:
        is_closed: Whether there can be no other level. Then capitals do not matter, and neither
            does a spreadsheet's rounding, as long as just one level could be meant.
    """
    levels = [x for x in levels if x is not None]
    exact = {level_of(x): x for x in levels}

    def key(cell: Raw) -> str:
        text = evenly_spaced(str(cell) if is_date(cell) else str(level_of(cell)))  # type: ignore[arg-type]
        return text.casefold() if is_closed or spelling.read_boolean(text) is not None else text

    alike = defaultdict(list)
    for level in levels:
        alike[key(level)].append(level)

    def find(cell: Raw) -> Cell:
        shown = tidy(cell) if isinstance(cell, str) else key(cell)
        if cell in exact or shown in exact:
            return exact[str(cell) if cell in exact else shown]
        found = alike.get(key(cell), [])
        is_exact = holds_number(cell) and len(shown) <= EXCEL_DIGITS and "e" not in shown.lower()
        if not found and not re.fullmatch(r"0\d+", shown) and (is_closed or is_exact):
            found = [x for x in levels if could_become(str(x), cell)]
        return found[0] if len(found) == 1 else None

    return find


def encoded(
    page: Page, encoder: Encoder, part: str, prefix: str = ""
) -> tuple[dict[str, list[Cell]], np.ndarray | None]:
    """The columns that a fitted encoder needs, in its types; and as floats, unless one is bad.

    Args:
        part: What to call the columns in a message.
        prefix: What stands before their names on the page.
    """
    before = len(page.faults)
    values = {
        column.name: _for_column(page, prefix + column.name, column, encoder, part)
        for column in encoder.columns
    }
    if len(page.faults) > before:
        return values, None
    table = {name: read_column(cells, name) for name, cells in values.items()}
    return values, encoder.encode(table, part) if table else np.zeros((len(page.rows), 0))


def _for_column(
    page: Page, name: str, column: ColumnEncoder, encoder: Encoder, part: str
) -> list[Cell]:
    label = f"{part} {name!r}"
    if column.kind != "text":
        found = numbers(page, name, label)
        for place, x in enumerate(found):
            if isinstance(x, int | float) and (math.isinf(x) or (column.log and x <= 0)):
                need = "finite and above 0, as its scale is logarithmic" if column.log else "finite"
                page.fault(place, f"{label} is {x}", f"it must be {need}")
    else:
        levels = [x for x in column.values or column.levels if x is not None]
        find = level_finder(levels, is_closed=not encoder.is_open)

        def read(cell: Raw) -> Cell:
            if is_date(cell) and not page.is_file:
                raise BadCellError(DATE_CURE)
            if encoder.is_open and not page.is_file:  # a frame's values are as the user meant them
                is_padded = isinstance(cell, str) and cell not in levels and tidy(cell) in levels
                return tidy(cell) if is_padded else cell  # type: ignore[return-value, arg-type]
            if (level := find(cell)) is not None:
                return level
            if encoder.is_open:
                return None if is_blank(cell) else _as_label(cell)
            raise BadCellError(f"use one of {levels[:20]}")

        found = each(page, name, label, read)
        if encoder.is_open and page.is_file:
            warn_of_lookalikes(page, name, found, levels)
    if not encoder.marks_unseen:
        is_empty = [x is None if column.kind == "text" else is_blank(x) for x in page.cells[name]]
        for place in np.flatnonzero(is_empty).tolist():
            page.fault(place, f"{label} is missing", "fill it in")
    return found


def warn_of_gaps(page: Page, columns: dict[str, list[Cell]]) -> None:
    """One warning for all the gaps in columns that may have them."""
    gaps = {
        name: [row for row, x in zip(page.rows, cells, strict=True) if x is None]
        for name, cells in columns.items()
    }
    parts = [
        f"{name} in {len(rows)} ({describe_rows(rows[:5])}{', ...' * (len(rows) > 5)})"
        for name, rows in gaps.items()
        if rows
    ]
    if parts:
        count = len(set().union(*gaps.values()))
        warn(f"{page.name} has gaps in {count} rows: {'; '.join(parts)}. They are used as they are")
