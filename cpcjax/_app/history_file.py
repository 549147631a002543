"""Reading named columns from a CSV file, however it was saved."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from cpcjax._host.cells import decimal_marks, is_gap, read_number, tidy
from cpcjax._host.files import decode
from cpcjax._inputs.history import ends_in_a_total
from cpcjax._warn import warn

MOST_BYTES = 256 * 2**20
HEADER_SEARCH = 20  # lines of title above the header, at most
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)

Rows = dict[int, list[str]]  # by line


def read_columns(path: Path, names: list[str], may_lack: list[str]) -> dict[str, np.ndarray]:
    """Each column as numbers with NaN for a gap, or as text with None.

    The last name is the outcome's. Only the columns in `may_lack` can have gaps.
    """
    header, rows, delimiter = _find_table(path, names)
    _refuse_summary_rows(path, rows)
    for line, row in rows.items():
        if any(row[len(header) :]):
            raise ValueError(f"{path}, line {line}: more cells than the header has: mend the line")
    places = [header.index(_key(name)) for name in names]
    rows = {line: [(row + [""] * len(header))[i] for i in places] for line, row in rows.items()}
    rows = _without_units(path, rows)
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    _report_gaps(path, rows, names, may_lack)
    marks = decimal_marks(cell for row in rows.values() for cell in row)
    columns = {
        name: _column(
            path,
            name,
            {line: row[i] for line, row in rows.items()},
            marks,
            delimiter,
            name == names[-1],
        )
        for i, name in enumerate(names)
    }
    if ends_in_a_total(columns[names[-1]]):
        raise ValueError(
            f"{path}, line {max(rows)}: {names[-1]} is the sum of the rows above, so this is a "
            "total and not a unit: drop the row"
        )
    return columns


def _key(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def _find_table(path: Path, names: list[str]) -> tuple[list[str], Rows, str]:
    """The header is the first line that holds every name, in any case. Its repeats are dropped."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{path} is over {MOST_BYTES >> 20} MB: keep only the columns that you need"
        )
    text, wanted = decode(path.read_bytes()).rstrip("\x1a\0"), list(map(_key, names))
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        for _, row in zip(range(HEADER_SEARCH), reader, strict=False):
            header = list(map(_key, row))
            if not set(wanted) <= set(header):
                continue
            if any(header.count(name) > 1 for name in wanted):
                raise ValueError(f"{path} has two columns of one name among {names}: rename one")
            numbered = ((reader.line_num, list(map(tidy, row))) for row in reader)
            rows = {line: cells for line, cells in numbered if "".join(cells).strip("-")}
            first = header.index(wanted[-1])
            is_header = [n for n, x in rows.items() if x[first:] and _key(x[first]) == wanted[-1]]
            return header, {n: x for n, x in rows.items() if n not in is_header}, delimiter
    raise ValueError(
        f"{path} has no header with the columns {names}: see --context, --action, --outcome"
    )


def _refuse_summary_rows(path: Path, rows: dict[int, list[str]]) -> None:
    """A label that many rows share is a category, and no summary."""
    labelled = {
        line: cell for line, row in rows.items() for cell in row if _SUMMARY.fullmatch(cell)
    }
    for line, label in labelled.items():
        is_rare = len(labelled) <= max(3, len(rows) / 50)
        if is_rare and ("total" in label.casefold() or line > max(rows) - len(labelled)):
            raise ValueError(
                f"{path}, line {line}: {label!r} marks a total or summary, not a unit: drop it"
            )


def _is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")


def _without_units(path: Path, rows: Rows) -> Rows:
    """A first row with words and no number, above one with numbers, holds the units."""
    lines = list(rows)[:2]
    if len(lines) < 2:
        return rows
    first, second = (rows[line] for line in lines)
    has_unit = any(not is_gap(a) and _is_number(b) for a, b in zip(first, second, strict=True))
    if not has_unit or any(map(_is_number, first)):
        return rows
    warn(f"{path}, line {lines[0]}: {', '.join(filter(None, first))} is taken for a row of units")
    return {line: row for line, row in rows.items() if line != lines[0]}


def _report_gaps(path: Path, rows: Rows, names: list[str], may_lack: list[str]) -> None:
    """One message for all of them."""
    gaps = {name: [n for n, row in rows.items() if is_gap(row[i])] for i, name in enumerate(names)}
    parts = [
        f"{name} in {len(lines)} (line {str(lines[:5])[1:-1]}{', ...' * (len(lines) > 5)})"
        for name, lines in gaps.items()
        if lines
    ]
    found = f"{path} has gaps in {len(set().union(*gaps.values()))} rows: {'; '.join(parts)}"
    if any(lines and name not in may_lack for name, lines in gaps.items()):
        raise ValueError(f"{found}. Only the context may have gaps: fill in or drop the others")
    if parts:
        warn(f"{found}. They are used as they are")


def _warn_of_lookalikes(path: Path, name: str, cells: dict[int, str]) -> None:
    """Levels that differ only in case, spaces or a full stop are likely to be one, mistyped."""
    spellings: dict[str, str] = {}
    for line, cell in cells.items():
        first = spellings.setdefault("".join(cell.casefold().split()).rstrip("."), cell)
        if first != cell:
            return warn(
                f"{path}, line {line}: {name} has both {first!r} and {cell!r}, which count as two "
                "levels: if they are one, spell them alike"
            )


def _column(
    path: Path, name: str, cells: dict[int, str], marks: set[str], delimiter: str, is_outcome: bool
) -> np.ndarray:
    """A column is text unless most of it is numbers. Its decimal mark is the one that its own cells
    show, or else the file's."""
    known = {line: cell for line, cell in cells.items() if not is_gap(cell)}
    distinct = set(known.values())
    if not is_outcome and 2 * sum(map(_is_number, distinct)) < len(distinct):
        _warn_of_lookalikes(path, name, known)
        return np.array([known.get(line) for line in cells], object)
    marks = decimal_marks(distinct) or marks
    if not marks and (commas := [line for line, cell in known.items() if "," in cell]):
        # Beside whole hundreds, or in a file that commas divide, 1,877 is no fraction.
        plain = [cell.lstrip("-+") for cell in distinct if "," not in cell]
        if delimiter != "," and not any(len(cell) >= 3 and cell.isdecimal() for cell in plain):
            raise ValueError(
                f"{path}, line {commas[0]}: {name} is {cells[commas[0]]!r}, where the comma could "
                "mark thousands or decimals: save the numbers with no separator of thousands"
            )
    values = {cell: read_number(cell, "," if marks == {","} else ".") for cell in distinct}
    for line, cell in known.items():
        if values[cell] is None:
            raise ValueError(
                f"{path}, line {line}: {name} is {cell!r}, which is not a plain finite number like "
                "the others: mend it, or drop the row"
            )
    return np.array([values.get(cell, np.nan) for cell in cells.values()], float)
