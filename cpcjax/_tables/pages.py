"""Finding the table in a file or a frame: its header, the columns that are wanted, and its rows.

A file may have a title above its header, a row of units below it, empty rows, and the header again
further down. Names are matched without regard to capitals and spacing.
"""

import datetime
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpcjax._messages import warn
from cpcjax._tables import read, spelling
from cpcjax._tables.grids import Grid, Raw, read_grids
from cpcjax._tables.read import Cells
from cpcjax._tables.spelling import name_key, tidy

MOST_LINES = 500
FEW_ROWS = 3  # If more rows than this have the very same fault, they share a line.
HEADER_SEARCH = 50  # rows that are looked through for the header
_UNIT = re.compile(r"\(.*\)|\[.*\]|%|units?:?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)


class TableError(ValueError):
    """A table has bad cells. The message may have many lines, one for each."""


def describe_rows(rows: Sequence[int]) -> str:
    """Such as "row 4" or "rows 2, 5-9"."""
    runs = [[x for _, x in run] for _, run in groupby(enumerate(rows), lambda x: x[1] - x[0])]
    parts = (str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
    return f"row{'s' * (len(rows) > 1)} {', '.join(parts)}"


def quoted(cell: object) -> str:
    """A cell for a message: short, and with nothing that a terminal would act on."""
    text = repr(cell) if isinstance(cell, str | int | float) else str(cell)
    return "empty" if cell is None else text if len(text) <= 80 else f"{text[:77]}..."


class Faults:
    """What is wrong with a table, by row. A file's rows count as in a spreadsheet, from 1, and a
    frame's count from 0."""

    def __init__(self, name: str, is_file: bool, has_rows: bool = True) -> None:
        self._name, self._is_file, self._has_rows = name, is_file, has_rows
        self._rows: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._rows.values()))

    def add(self, row: int, found: str, cure: str) -> None:
        """Note a fault. `found` names the column and says what it holds."""
        self._rows.setdefault(f"{found}: {cure}", []).append(row)

    def place(self, *rows: int) -> str:
        if not self._has_rows:
            return self._name
        where = describe_rows(rows)
        return f"{self._name}, {where}" if self._is_file else f"{where} of the {self._name}"

    def refuse(self) -> None:
        """Raise one error for all the faults, if there are any."""
        lines = sorted(
            (group, fault)
            for fault, rows in self._rows.items()
            for group in ([sorted(rows)] if len(rows) > FEW_ROWS else [[row] for row in rows])
        )
        if len(lines) == 1:
            raise TableError(f"{self.place(*lines[0][0])}: {lines[0][1]}. Nothing was stored.")
        if lines:
            shown = [f"  {self.place(*rows)}: {fault}" for rows, fault in lines[:MOST_LINES]]
            if rest := sum(len(rows) for rows, _ in lines[MOST_LINES:]):
                shown.append(f"  and {rest:,} more, from row {lines[MOST_LINES][0][0]} on")
            raise TableError(
                "\n".join([f"{len(self):,} cells need mending. Nothing was stored.", *shown])
            )


class NoRowsError(ValueError):
    """A file has the right header, and nothing below it."""


class MissingColumnsError(ValueError):
    """A table lacks the columns `names`."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Page:
    """A table whose cells have not been interpreted yet. `columns` does that.

    Attributes:
        name: The file's path, or what the frame is.
        cells: Every named column, in order. Those that were asked for have the caller's spelling.
            A file's text is tidy, and a frame's is as it was given. An empty cell is None.
        rows: Each row's number, as the user would count it.
        wanted: The columns that were asked for and found.
        faults: Where the bad cells are collected.
        is_file: Whether the cells have been through a spreadsheet, for all we know.
        separator: That of a CSV file.
        merged: The column and the row of each cell that was merged with the one above it.
        labels: The columns that hold text, whatever it looks like.
    """

    name: str
    cells: dict[str, list[Raw]]
    rows: list[int]
    wanted: tuple[str, ...]
    faults: Faults
    is_file: bool = False
    separator: str | None = None
    merged: Collection[tuple[str, int]] = ()
    labels: Collection[str] = ()

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the wanted columns of numbers show. A label, such as "2,4" among
        the names of isomers, shows nothing."""
        found: set[str] = set()
        for name in set(self.wanted).difference(self.labels):
            texts = {x for x in self.cells[name] if isinstance(x, str) and not spelling.is_gap(x)}
            if 2 * sum(map(spelling.is_number, texts)) > len(texts):
                found |= spelling.decimal_marks(texts)
        return found

    def take(self, places: Sequence[int]) -> "Page":
        """The rows at these places. Their faults still join this page's."""
        cells = {name: [column[i] for i in places] for name, column in self.cells.items()}
        return replace(self, cells=cells, rows=[self.rows[i] for i in places])

    def aside(self) -> "Page":
        """The same page for a first look, whose faults are not kept."""
        return replace(self, faults=Faults(self.name, self.is_file))

    def fault(self, place: int, found: str, cure: str) -> None:
        self.faults.add(self.rows[place], found, cure)

    def require(self, names: Sequence[str]) -> None:
        """Refuse a table that lacks one of these columns."""
        _require(self.name, names, list(self.cells))


def _require(what: str, names: Sequence[str], found: Sequence[str]) -> None:
    if missing := [name for name in names if name not in found]:
        has = ", ".join(map(quoted, [name for name in found if name][:30]))
        raise MissingColumnsError(
            f"{what} lacks {missing}: it needs the columns {list(names)}, and has {has}", missing
        )


def _named(what: str, header: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The header with the wanted names in the caller's spelling, and with no name twice."""
    by_key = {name_key(name): name for name in wanted}
    names: dict[str, None] = {}
    for place, given in enumerate(header):
        name = given if given in wanted else by_key.get(name_key(given), given) if given else ""
        if name in names and name in wanted:
            raise ValueError(f"{what} has two columns called {name!r}: rename or drop one of them")
        names[f"{name} {place + 1}" if name in names or not name else name] = None
    return [name if given else "" for name, given in zip(names, header, strict=True)]


def page_of(frame: Any, what: str, needed: Sequence[str], optional: Sequence[str] = ()) -> Page:
    """The page of a data frame, a dict of columns or a list of rows."""
    table = read.read_table(read.as_mapping(frame), what, _any_column)
    if table is None:
        raise ValueError(
            f"{what} must be a data frame, a dict of columns, or the path of a CSV or .xlsx file"
        )
    wanted = [*needed, *optional]
    # A frame's names are deliberate, so an exact one leaves its lookalikes as other columns.
    names = _named(what, list(table), [name for name in wanted if name not in table])
    cells = {name: x.tolist() for name, x in zip(names, table.values(), strict=True) if name}
    _require(what, needed, list(cells))
    rows = list(range(len(next(iter(cells.values()), []))))
    found = tuple(name for name in wanted if name in cells)
    return Page(what, cells, rows, found, Faults(what, is_file=False))  # type: ignore[arg-type]


def _any_column(value: Any, what: str) -> Cells:
    """`read_column`, for a column that may hold dates or anything else."""
    with suppress(ValueError):
        return read.read_column(value, what)
    if (series := read.as_series(value)) is not None:
        value = series.to_list()
    values = list(value) if hasattr(value, "__len__") else [value]
    return Cells(np.fromiter(map(as_raw, values), object, len(values)), "text")


def as_raw(value: Any) -> Raw:
    """Any value as a plain one. What is neither text, a number nor a date becomes text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.char}8[us]").item()
    if read.is_gap(value):
        return None
    if isinstance(value, datetime.datetime):
        return datetime.datetime.combine(value.date(), value.timetz())  # in place of pandas' own
    if read.is_date(value):
        return value
    with suppress(ValueError):
        return read.as_cell(value, 0, "")
    return str(value)


class _Header(NamedTuple):
    """The row of a grid that is most like the header."""

    matches: int  # how many of the wanted names it has
    number: int
    names: list[str]
    grid: Grid


def _best_header(grid: Grid, wanted: set[str]) -> _Header:
    best = _Header(0, 0, [], grid)
    # Split at the wrong separator, a good file may seem to have an open quotation.
    with suppress(*[ValueError] * (grid.separator is not None)):
        for number, row in enumerate(islice(grid.rows(), HEADER_SEARCH), start=1):
            names = ["" if cell is None else tidy(str(cell)) for cell in row]
            matches = len(wanted.intersection(map(name_key, names)))
            if (matches, 0 if matches else sum(map(bool, names))) > (best.matches, len(best.names)):
                best = _Header(matches, number, names, grid)
    return best


def _find_header(path: Path, needed: Sequence[str], optional: Sequence[str]) -> _Header:
    wanted = set(map(name_key, [*needed, *optional]))
    headers = [_best_header(grid, wanted) for grid in read_grids(path)]
    best = max(headers, key=lambda x: (x.matches, len(x.names)), default=None)
    if best is None or not best.matches:
        has = ", ".join(map(quoted, list(filter(None, best.names))[:30])) if best else ""
        raise MissingColumnsError(
            f"{path} has no header with the columns {list(needed or optional)}: "
            + (f"check the names, as its widest row at the top is {has}" if has else "it is empty"),
            needed,
        )
    titles = [x.grid.title for x in headers if x.grid.title and x.matches == best.matches]
    if len(titles) > 1 and set(map(name_key, needed)) <= set(map(name_key, best.names)):
        raise ValueError(
            f"{path} has such a table in each of the worksheets {titles}: name one, as in "
            f"{f'{path}#{titles[0]}'!r}"
        )
    return best


def open_page(
    path: Path, needed: Sequence[str], optional: Sequence[str] = (), most_rows: int | None = None
) -> Page:
    """The table in a CSV file or a workbook that has the `needed` columns. One of more than
    `most_rows` is refused before the rest of it is read."""
    header, wanted = _find_header(path, needed, optional), [*needed, *optional]
    names, faults = _named(str(path), header.names, wanted), Faults(str(path), is_file=True)
    _require(str(path), needed, names)
    merged: set[tuple[str, int]] = set()
    body = _unmerged(_body(header, names, faults), header.grid, names, merged)
    rows = dict(islice(body, most_rows and most_rows + 2))
    if most_rows and len(rows) > most_rows + 1:  # one may be a row of units
        raise ValueError(f"{path} has more than {most_rows:,} rows: pass it in parts")
    cells = {name: [row[i] for row in rows.values()] for i, name in enumerate(names) if name}
    found = tuple(name for name in wanted if name in cells)
    page = Page(str(path), cells, list(rows), found, faults, True, header.grid.separator, merged)
    page = without_units(page)
    if hidden := [row for row in page.rows if row in header.grid.hidden]:
        more = " and others" * (len(hidden) > 20)
        warn(
            f"{faults.place(*hidden[:20])}{more}: a row that is hidden or filtered out is read all "
            "the same, so delete any that should not count"
        )
    if not page.rows:
        faults.refuse()
        raise NoRowsError(f"{path} has no rows below its header: fill them in, or save it again")
    return page


def _body(header: _Header, names: list[str], faults: Faults) -> Iterator[tuple[int, list[Raw]]]:
    """The rows that hold data, by their numbers, with a cell for each name."""
    width, separator = len(names), header.grid.separator
    end = max(i for i, name in enumerate(names) if name) + 1
    again = [name or None for name in header.names[:end]]
    for number, given in islice(enumerate(header.grid.rows(), start=1), header.number, None):
        row: list[Raw] = [(tidy(x) or None) if isinstance(x, str) else x for x in given]
        row += [None] * (width - len(row))
        filled = [x for x, name in zip(row, names, strict=False) if name and x is not None]
        if not filled or row[:end] == again or _is_rule(filled, width):
            continue
        # A separator inside a cell pushes the row's last cells out, and the others aside.
        is_pushed = separator == "," and str((row[end:] or [""])[0]).isdecimal()
        if is_pushed or (separator and any(x is not None for x in row[width:])):
            faults.add(
                number,
                "there are more cells than the header has names",
                f"name the last column, or put quotes around any cell that holds {separator!r}",
            )
        else:
            yield number, row[:width]


def _unmerged(
    body: Iterator[tuple[int, list[Raw]]],
    grid: Grid,
    names: list[str],
    filled: set[tuple[str, int]],
) -> Iterator[tuple[int, list[Raw]]]:
    """A merged cell holds for each of its rows, though a workbook stores it only in the first.
    The others are noted in `filled`."""
    above: dict[int, tuple[int, Raw]] = {}  # by column: the last row and the value
    for number, row in body:
        for place in range(len(row) if grid.merged else 0):
            if last := grid.merged.get((number, place)):
                above[place] = last, row[place]
            elif place in above and number <= above[place][0] and above[place][1] is not None:
                row[place] = above[place][1]
                filled.add((names[place], number))
        yield number, row


def _is_rule(filled: Sequence[Raw], width: int) -> bool:
    """Whether a row is decoration. A dash alone may be a level, unless other cells are empty."""
    if not isinstance(filled[0], str) or filled[0][0] not in "-=:`":
        return False
    is_dashes = set(filled) == {"-"} and 1 < len(filled) < width
    text = "".join(map(str, filled))
    is_line = not text.strip("-=: ") and ("---" in text or "===" in text)
    return (
        is_dashes or is_line or bool(re.fullmatch(r"```\w*", text))
    )  # the fence of a pasted table


def holds_number(cell: Raw) -> bool:
    return spelling.is_number(cell) if isinstance(cell, str) else isinstance(cell, int | float)


def without_units(page: Page, is_strict: bool = True) -> Page:
    """Drop a first row that gives units: it has no number, and words only above numbers.

    Args:
        is_strict: Whether it takes one more sign, since a first candidate may be "none": brackets
            around a word, or an empty cell above a label.
    """
    pairs = [(x[0], x[1]) for x in page.cells.values() if len(x) > 1]
    words = [(a, b) for a, b in pairs if a is not None and not spelling.is_gap(str(a))]
    marked = [a for a, _ in words if _UNIT.fullmatch(str(a))]
    if not any(holds_number(b) for _, b in pairs) or any(
        holds_number(a) or not (holds_number(b) or a in marked) for a, b in words
    ):
        return page
    lacks_label = any(a in (None, "-") and b is not None and not holds_number(b) for a, b in pairs)
    if is_strict and words and not (marked or lacks_label):
        return page
    if words:
        listed = ", ".join(quoted(a) for a, _ in words)
        warn(f"{page.faults.place(page.rows[0])}: {listed} is taken for a row of units")
    return page.take(range(1, len(page.rows)))


def find_summaries(page: Page, names: Sequence[str] | None = None) -> None:
    """Note each row that is labelled as a total or a mean, unless many rows share such a label.

    Args:
        names: The columns in which a word such as "mean" is suspect. "Total" is in any.
    """
    labelled = {
        place: (name, cell)
        for name, column in page.cells.items()
        for place, cell in enumerate(column)
        if isinstance(cell, str) and _SUMMARY.fullmatch(cell)
    }
    if len(labelled) > max(3, len(page.rows) / 50):
        return
    for place, (name, label) in labelled.items():
        is_last = place >= len(page.rows) - len(labelled) and (names is None or name in names)
        if is_last or "total" in label.casefold():
            page.fault(
                place, f"{name!r} is {label!r}, which marks a total or summary", "drop the row"
            )
