"""The cells of a text file, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "n.a.", "nan", "null", "missing"}
_EXPONENT = r"([eE][-+]?\d+)?"


def tidy(cell: str) -> str:
    """Without padding, quotes or a spreadsheet's apostrophe, and with plain spaces and signs."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()
    return (
        cell.removeprefix("=").strip("\"'").strip() if cell.startswith(('="', '"', "'")) else cell
    )


def is_gap(cell: str) -> bool:
    return cell.casefold() in GAPS


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number.

    Thousands may be grouped by the other mark, a space or an apostrophe.
    """
    group = "[ '\u2019" + {".": ",", ",": "."}[mark] + "]"
    whole, point = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)", re.escape(mark)
    if not re.fullmatch(rf"[-+]?({whole}({point}\d*)?|{point}\d+){_EXPONENT}", cell, re.ASCII):
        return None
    value = float(re.sub(group, "", cell).replace(",", "."))
    return value if abs(value) < float("inf") else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal, as it is a number under that one alone."""
    found = set()
    for cell in {cell for cell in cells if "," in cell or "." in cell}:
        fitting = [mark for mark in ".," if read_number(cell, mark) is not None]
        found |= set(fitting) if len(fitting) == 1 else set()
    return found
