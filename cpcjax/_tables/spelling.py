"""Text, names and numbers, as people and spreadsheets write them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from typing import TypeVar

GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "n.a.", "nan", "null", "missing"}
GAPS |= {"#nv", "#n/b", "#n/d", "#i/t", "#н/д"}  # what Excel calls #N/A in other languages
EXCEL_DIGITS = 15  # Excel rounds a number to this many
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\0\u200b\ufeff"
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_KEPT_AS_TEXT = re.compile(r"""="([^"]*)"|'(\d[\d.,]*)""")  # two ways to stop Excel's conversions
# Full-width forms and odd spaces. NFKC would do, but it also turns 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord(odd): ord(plain) for odd, plain in zip("\u2212\xa0\u202f\u2009", "-   ", strict=True)
}
_Value = TypeVar("_Value")


def decode(content: bytes) -> str:
    """Read text as UTF-8, UTF-16 or UTF-32, and any other bytes as Windows' Western code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    # Byte by byte, as a file that two programs have edited may hold both.
    text = content.decode("utf-8-sig", "surrogateescape")
    return re.sub(
        "[\udc80-\udcff]+",
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
        text,
    )


def has_another_alphabet(content: bytes) -> bool:
    """Whether `decode` would garble the text. Western words seldom have four accents in a row, and
    never the bytes with which Japanese syllables begin."""
    if content.isascii() or b"\0" in content[:4] or content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return False
    text = content.decode("utf-8", "surrogateescape")
    return bool(re.search("[\udc80-\udcff]{4}|[\udc81-\udc83\udc8d\udc8f\udc90]", text))


def as_text(cell: _Value) -> _Value | str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def tidy(cell: str) -> str:
    """The text that was meant: with no padding, and nothing that only kept it text in a sheet.

    This undoes `as_text`. Accents are composed, since macOS stores them apart from their letters.
    """
    if cell.isascii() and cell.isalnum():
        return cell
    cell = cell.replace("_x000D_", "")  # how a workbook spells the start of a line break
    cell = unicodedata.normalize("NFC", cell.strip(_PADDING))
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:].strip()
    return kept[kept.lastindex or 0] if (kept := _KEPT_AS_TEXT.fullmatch(cell)) else cell


def evenly_spaced(cell: str) -> str:
    """Tidy text with single spaces. Two ids or levels that agree in this form look the same."""
    return " ".join(tidy(cell).split())


def name_key(name: str) -> str:
    """A column's name without regard to capitals, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", tidy(name)).casefold()).strip()


def is_gap(cell: str) -> bool:
    """Whether a tidied cell is one of the usual ways to write that a value is missing."""
    return cell.casefold() in GAPS and cell != "Na"  # which is sodium


def read_boolean(cell: str) -> bool | None:
    return {"true": True, "false": False}.get(cell.casefold())


def _number(mark: str, other: str) -> tuple[re.Pattern[str], dict[int, str | None]]:
    groups, point = f" '\u2019{other}", re.escape(mark)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)"
    pattern = rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
    return re.compile(pattern, re.ASCII), {ord(mark): ".", **dict.fromkeys(map(ord, groups))}


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no finite number.

    Thousands may be grouped by the other mark, a space or an apostrophe.
    """
    (pattern, plain), cell = _NUMBERS[mark], cell if cell.isascii() else cell.translate(_PLAIN)
    if not pattern.fullmatch(cell):
        return None
    value = float(cell.translate(plain))
    return value if abs(value) < float("inf") else None


def is_number(cell: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal, as it is a number under that one alone."""
    found = set()
    for cell in {cell for cell in cells if "," in cell or "." in cell}:
        fitting = [mark for mark in ".," if read_number(cell, mark) is not None]
        found |= set(fitting) if len(fitting) == 1 else set()
    return found


def as_plain_number(cell: _Value) -> _Value | int | float:
    """The number, if text is just how Python writes it and Excel would keep it. Else the cell."""
    if not isinstance(cell, str) or len(cell) > EXCEL_DIGITS:
        return cell
    if re.fullmatch(r"0|-?[1-9]\d*", cell, re.ASCII):
        return int(cell)
    is_decimal = re.fullmatch(r"-?\d+\.\d+", cell, re.ASCII) and repr(float(cell)) == cell
    return float(cell) if is_decimal else cell
