"""Reading named numeric columns from a CSV file, however it was saved."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from cpcjax._host.files import decode
from cpcjax._inputs.history import ends_in_a_total

MOST_BYTES = 256 * 2**20
HEADER_SEARCH = 20  # lines of title above the header, at most
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)


def read_columns(path: Path, names: list[str]) -> np.ndarray:
    """(rows, names). The header is the first line that holds every name, in any case.

    The last name is the outcome's.
    """
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{path} is over {MOST_BYTES >> 20} MB: keep only the columns that you need"
        )
    text, wanted = decode(path.read_bytes()), [name.casefold() for name in names]
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        for _, row in zip(range(HEADER_SEARCH), reader, strict=False):
            header = [cell.strip().casefold() for cell in row]
            if not set(wanted) <= set(header):
                continue
            if any(header.count(name) > 1 for name in wanted):
                raise ValueError(f"{path} has two columns of one name among {names}: rename one")
            numbered = enumerate(reader, start=reader.line_num + 1)
            rows = {line: row for line, row in numbered if any(cell.strip() for cell in row)}
            _refuse_summary_rows(path, rows)
            table = _numbers(
                path, rows, {n: header.index(n.casefold()) for n in names}, len(header)
            )
            if ends_in_a_total(table[:, -1]):
                raise ValueError(
                    f"{path}, line {max(rows)}: {names[-1]} is the sum of the rows above, so this "
                    "is a total and not a unit: drop the row"
                )
            return table
    raise ValueError(
        f"{path} has no header with the columns {names}: see --context, --action, --outcome"
    )


def _refuse_summary_rows(path: Path, rows: dict[int, list[str]]) -> None:
    """A label that many rows share is a category, and no summary."""
    labelled = {
        line: cell.strip()
        for line, row in rows.items()
        for cell in row
        if _SUMMARY.fullmatch(cell.strip())
    }
    for line, label in labelled.items():
        is_rare = len(labelled) <= max(3, len(rows) / 50)
        if is_rare and ("total" in label.casefold() or line > max(rows) - len(labelled)):
            raise ValueError(
                f"{path}, line {line}: {label!r} marks a total or summary, not a unit: drop it"
            )


def _numbers(
    path: Path, rows: dict[int, list[str]], columns: dict[str, int], width: int
) -> np.ndarray:
    """A comma is a decimal mark only if some cell shows that it cannot be a thousands mark."""
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    cells = [row[i].strip() for row in rows.values() for i in columns.values() if i < len(row)]
    decimal_comma = any(re.fullmatch(r"[-+]?\d+,(\d{1,2}|\d{4,})", cell) for cell in cells)
    table = []
    for line, row in rows.items():
        if any(cell.strip() for cell in row[width:]):
            raise ValueError(f"{path}, line {line}: more cells than the header has: mend the line")
        for name, index in columns.items():
            cell = row[index].strip() if index < len(row) else ""
            try:
                value = float(cell.replace(".", "?").replace(",", ".") if decimal_comma else cell)
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                raise ValueError(
                    f"{path}, line {line}: {name} is {cell!r}, which is not a plain finite number: "
                    "mend it, or drop the row"
                )
            table.append(value)
    return np.reshape(table, (len(rows), len(columns)))
