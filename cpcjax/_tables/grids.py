"""From a file's bytes to rows of cells: CSV in all its spellings, and Excel workbooks.

Nothing is interpreted here. A CSV file gives text, and a workbook gives what its cells hold.
"""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

from cpcjax._messages import warn
from cpcjax._tables.read import Cell
from cpcjax._tables.spelling import decode, has_another_alphabet

MOST_BYTES = 256 * 2**20  # of a CSV file, or of a workbook once it is unpacked
MOST_PACKED_BYTES = 32 * 2**20
MOST_CELLS = 20_000_000  # of a worksheet, empty ones included
SEPARATORS = ",;\t|"
_END = "\x1a"  # a last line that is added to the text, and that an open quotation would swallow
_SAVE_AGAIN = "open it in a spreadsheet, and save it as .xlsx or as CSV"
RECALCULATE = "recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it"
# Built-in formats for East Asian and Thai dates, which openpyxl takes for plain numbers.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"SQLite format 3": "a database, such as a trial",
    b"%PDF": "a PDF file",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed with gzip",
}


class Unreadable(NamedTuple):
    """A cell of a workbook that has no value to read. It is an error only if it is needed."""

    found: str
    cure: str


class CalculatedZero(int):
    """The value of a formula, which may stand in for one that was never calculated."""


Moment = datetime.date | datetime.time | datetime.timedelta
Raw = Cell | Moment | Unreadable


class Grid(NamedTuple):
    """One way to see a file as rows: a worksheet, or its text split at one separator.

    Attributes:
        rows: Starts the rows afresh, with empty ones too, so that they count as in a spreadsheet.
        separator: That of a CSV file.
        title: That of a worksheet.
        merged: The last row of each merged cell, by its first row and its column's place.
        hidden: The rows that a worksheet does not show.
    """

    rows: Callable[[], Iterator[list[Raw]]]
    separator: str | None = None
    title: str | None = None
    merged: Mapping[tuple[int, int], int] = {}
    hidden: frozenset[int] = frozenset()


def read_grids(path: Path) -> list[Grid]:
    """The file's grids, by its content and not its name. BOOK.xlsx#TITLE names one worksheet."""
    title = None
    if (named := re.fullmatch(r"(.+\.xls[xm])#(.+)", str(path), re.I)) and not path.exists():
        path, title = Path(named[1]), named[2]
    content = _content(path)
    if not content.startswith(b"PK\x03\x04"):
        return _from_text(path, content)
    grids = _from_workbook(path, content, with_hidden=title is not None)
    if title is None or (found := [x for x in grids if str(x.title).lower() == title.lower()]):
        return grids if title is None else found
    raise ValueError(f"{path} has no worksheet {title!r}: choose from {[x.title for x in grids]}")


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.read(16)
            most = MOST_PACKED_BYTES if start.startswith(b"PK\x03\x04") else MOST_BYTES
            # A pipe has no size, so its length shows only as it is read.
            if path.stat().st_size > most or len(content := start + file.read(most)) > most:
                raise ValueError(
                    f"{path} is over the limit of {most >> 20} MB: keep only the rows and columns "
                    "that you need"
                )
    except OSError as error:
        raise type(error)(f"could not read {path} ({error.strerror}): check the path") from None
    for signature, what in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"{path} is {what}: give a table that is saved as .xlsx or as CSV")
    return content


def _from_text(path: Path, content: bytes) -> list[Grid]:
    text = decode(content).rstrip("\x1a\0")
    if not text.strip():
        raise ValueError(f"{path} is empty: save the table again")
    if has_another_alphabet(content):
        warn(
            f"{path} is not UTF-8, and seems to hold another alphabet than the Western one, so its "
            "text may be garbled: save it as CSV UTF-8, or as .xlsx"
        )
    separators = SEPARATORS
    if told := re.match(r'"?sep=(.)"?[,;\t]*[\r\n]\n?', text):  # Excel hides this line
        text, separators = text[told.end() :], told[1]
    elif re.fullmatch(r"[^,;\t|\r\n]*[\r\n][-+\d,\s]*", text):  # one column, with decimal commas
        separators = ";"
    return [Grid(partial(_split, path, text, x), separator=x) for x in separators]


def _split(path: Path, text: str, separator: str) -> Iterator[list[Raw]]:
    lines = chain((x[0] for x in re.finditer(r"[^\r\n]*(\r\n|\r|\n)|[^\r\n]+", text)), [_END])
    number = 0
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            number += 1
            if any(
                _swallows_a_row(cell, separator) for cell in row if "\n" in cell or "\r" in cell
            ):
                raise ValueError(
                    f'{path}, row {number}: a lone " mark joins this row to a later one: write out '
                    "what the ditto marks stand for"
                )
            yield row  # type: ignore[misc]
    except csv.Error:  # a cell of more than 128 KB
        pass
    raise ValueError(
        f"{path}, row {number + 1}: a quotation mark is never closed, or a cell is far too long: "
        "mend that row"
    )


def _swallows_a_row(cell: str, separator: str) -> bool:
    """Whether a cell of several lines is what lies between two cells that hold only a " mark."""
    edges, inside = f"{separator}\r\n", cell.strip(" ")
    return separator in cell and inside[0] in edges and inside[-1] in edges


@contextmanager
def _reading_a_workbook(path: Path) -> Iterator[None]:
    """openpyxl raises errors of any type for a damaged file, and warns of parts that we skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or is not an .xlsx workbook ({error}): {_SAVE_AGAIN}"
        ) from None


def _from_workbook(path: Path, content: bytes, with_hidden: bool) -> list[Grid]:
    with _reading_a_workbook(path):
        archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile never unpacks more than the size that a part declares.
    if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MOST_BYTES >> 20} MB once it is unpacked: keep only the "
            "worksheets, rows and columns that you need"
        )
    import openpyxl

    has_formulas = is_uncalculated = False
    layouts = {}
    with _reading_a_workbook(path):
        for name in (x for x in archive.namelist() if x.endswith((".xml", ".rels"))):
            with archive.open(name) as file:
                part = file.read(archive.getinfo(name).file_size)
            if b"<!ENTITY" in part.replace(b"\0", b""):  # which could unpack to any size
                raise ValueError("it defines XML entities")
            if b'"http://purl.oclc.org/ooxml/spreadsheetml/main"' in part[:2000]:
                raise ValueError("it was saved as Strict Open XML")
            layouts[name] = _layout(part)
            has_formulas |= bool(re.search(rb"[<:]f[ >/]", part))
            is_uncalculated |= bool(re.search(rb'fullCalcOnLoad="(1|true)"', part))
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        values = load(io.BytesIO(content), data_only=True)
        formulas = load(io.BytesIO(content)) if has_formulas else None
    return [
        Grid(
            partial(_worksheet, path, sheet, formulas and formulas[sheet.title], is_uncalculated),
            None,
            sheet.title,
            *layouts.get(sheet._worksheet_path, ()),
        )
        for sheet in values.worksheets
        if with_hidden or sheet.sheet_state == "visible"
    ]


def _layout(part: bytes) -> tuple[dict[tuple[int, int], int], frozenset[int]]:
    """`Grid.merged` and `hidden`, which openpyxl does not show when it reads row by row."""
    from openpyxl.utils import column_index_from_string as column_of

    areas = re.findall(rb'mergeCell\s+ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', part)
    merged = {
        (int(top), column_of(x.decode()) - 1): int(end) for x, top, end in areas if top != end
    }
    rows = (
        re.findall(rb'[<:]row\s[^>]*?\bhidden="(?:1|true)"[^>]*>', part)
        if b"hidden" in part
        else []
    )
    return merged, frozenset(int(x) for row in rows for x in re.findall(rb'\sr="(\d+)"', row))


def _worksheet(
    path: Path, values: Any, formulas: Any, is_uncalculated: bool
) -> Iterator[list[Raw]]:
    """openpyxl shows either a cell's saved value or its formula, so two readings go in step."""

    def rows_of(sheet: Any) -> Iterator[tuple[Any, ...]]:
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut rows off.
        return iter(sheet.iter_rows())

    rows = zip(rows_of(values), rows_of(formulas) if formulas else repeat(()), strict=False)
    count = 0
    while count <= MOST_CELLS:
        with _reading_a_workbook(path):
            if (pair := next(rows, None)) is None:
                return
            row = list(map(_shown, pair[0]))
        for i in (i for i, cell in enumerate(pair[1]) if cell.data_type == "f"):
            # A program that cannot calculate saves nothing, or a 0 and a request to calculate.
            is_unsaved = row[i] is None and pair[0][i].data_type not in ("str", "s")
            if is_unsaved or (is_uncalculated and row[i] == 0):
                row[i] = Unreadable("a formula with no saved value", RECALCULATE)
            elif row[i] == 0 and row[i] is not False:
                row[i] = CalculatedZero()
        count += max(len(row), 10)
        yield row
    raise ValueError(
        f"{path} is over the limit of {MOST_CELLS:,} cells in a worksheet: copy the table alone "
        "into a new workbook"
    )


def _shown(cell: Any) -> Raw:
    """The cell's value. Where its format changes the meaning, it is the text that the user sees."""
    value = cell.value
    if type(value) in (int, float) and cell.style_array.numFmtId in _LOCAL_DATES:
        value = datetime.datetime(1899, 12, 30) + datetime.timedelta(days=min(abs(value), 1e6))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) not in (int, float):
        return value
    if "%" in (shape := re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format)):
        return f"{100 * value:.12g}%"
    if re.fullmatch("00+", shape) and value == int(value) >= 0:
        return f"{int(value):0{len(shape)}}"
    return value
