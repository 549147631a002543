"""Which proposal each row of a returned sheet belongs to, after a spreadsheet has had its way."""

import re
from collections import defaultdict
from collections.abc import Sequence

from cpcjax._messages import InputError
from cpcjax._tables import columns
from cpcjax._tables.columns import could_become
from cpcjax._tables.encoder import level_of
from cpcjax._tables.grids import Raw, Unreadable
from cpcjax._tables.pages import Page, quoted
from cpcjax._tables.read import Cell
from cpcjax._tables.spelling import evenly_spaced, read_boolean, read_number, tidy
from cpcjax._trial import sheets
from cpcjax._trial.reading import Reader
from cpcjax._trial.sheets import CODE
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.record import Record


def holds_only_awaited(page: Page, id: str, record: Record) -> bool:
    """Whether every row has the very id of an awaited proposal, and its code or none."""
    codes = page.cells.get(CODE, [None] * len(page.rows))
    found = [record.now.awaited.get(str(cell)) for cell in page.cells[id]]
    return all(
        ask is not None and code in (None, ask.sheet and ask.sheet["code"])
        for ask, code in zip(found, codes, strict=True)
    )


def find_codes(page: Page, asks: Sequence[Ask]) -> list[Ask | None]:
    """The proposal that each row's code stands for. A sheet of another trial is refused here."""
    known = {x.sheet["code"]: x for x in asks if x.sheet}
    cells = page.cells.get(CODE, [None] * len(page.rows))
    codes = [None if columns.is_blank(x) else tidy(str(x)).casefold() for x in cells]
    strange = [place for place, code in enumerate(codes) if code and code not in known]
    if strange and not any(code in known for code in codes):
        raise ValueError(
            f"{page.name if page.is_file else 'the sheet'} comes from another trial, as this one "
            f"never gave out its {CODE} {quoted(cells[strange[0]])}: tell it to the trial that it "
            "was asked of. Nothing was stored."
        )
    for place in strange:
        page.fault(
            place,
            f"{CODE!r} is not one of this trial's",
            "if the row comes from another trial, drop it, and otherwise restore the code",
        )
    return [known.get(code) for code in codes]


def find_rows(
    page: Page, name: str, by_code: list[Ask | None], asks: Sequence[Ask], record: Record
) -> list[Ask | None]:
    """Each row's proposal, or None where its id is a bad cell."""
    cells: Sequence[Raw] = page.cells[name] if page.is_file else sheets.read_ids(page, name)
    finder, found = _Finder(asks, record, cells if page.is_file else None), []
    rows: dict[int, int] = {}
    for place, (cell, coded) in enumerate(zip(cells, by_code, strict=True)):
        ask = None
        try:
            if cell is not None or page.is_file:
                ask = finder.find(cell, coded, name)
            if ask is not None and (first := rows.setdefault(ask.number, place)) != place:
                twice = f"id {ask.id!r} is there twice, also in row {page.rows[first]}"
                raise InputError(twice, "keep one of the rows")
            if ask is not None and coded is not None and ask is not coded:
                raise InputError(
                    f"id {ask.id!r} has the {CODE} of id {coded.id!r}",
                    "restore the row, as one column may have been sorted without the others",
                )
        except InputError as error:
            page.fault(place, error.found, error.cure)
            ask = None
        found.append(ask)
    return found


def find_cut_row(page: Page, asked: Sequence[Ask | None]) -> None:
    """A CSV file that was cut short in mid-number would give 1 for 19.4. It loses the code too,
    since that comes after the results."""
    if page.separator and asked and asked[-1] and asked[-1].sheet and CODE in page.cells:
        *earlier, last = page.cells[CODE]
        if last is None and None not in earlier:
            page.fault(
                -1,
                f"{CODE!r} is empty, so the file may have been cut short",
                "copy the file again, or restore the row's code",
            )


def find_changed_contexts(page: Page, asked: Sequence[Ask | None], reader: Reader) -> None:
    """A context that is not the unit's own means that the rest of its row may not be either."""
    sent = [dict(x.sheet["cells"]) if x and x.sheet else {} for x in asked]
    for name in (x for x in reader.design.context_encoder.names if x in page.cells):
        for place, (cell, row) in enumerate(zip(page.cells[name], sent, strict=True)):
            if not _could_be(row.get(name), cell):
                page.fault(
                    place,
                    f"{name!r} is {quoted(cell)}, but this unit was asked with {quoted(row[name])}",
                    "restore the row, as a column may have been sorted without the others. A "
                    "context cannot be changed, so if only that cell was wrong, empty it",
                )


def _could_be(sent: Cell, cell: Raw) -> bool:
    """Whether the cell is the value that was sent, perhaps as a spreadsheet rounds or spells it."""
    if sent == cell or sent is None or columns.is_blank(cell) or isinstance(cell, Unreadable):
        return True
    shown = evenly_spaced(str(level_of(cell)))  # type: ignore[arg-type]
    if isinstance(sent, str):
        return shown.casefold() == evenly_spaced(sent).casefold() or could_become(sent, cell)
    readings = {x for mark in ".," if (x := read_number(shown, mark)) is not None}
    if not readings:  # such as TRUE in another language, or a percentage
        return read_boolean(shown) in (None, sent)
    decimals = len(re.split("[.,]", shown + ".")[1])
    return any(abs(x - sent) <= max(0.51 * 10.0**-decimals, 1e-5 * abs(sent)) for x in readings)


class _Finder:
    """Finds the proposal that an id stands for, after a spreadsheet may have changed it.

    The row's code settles any doubt. Without one, 7 serves for "007" if no other id could be meant.
    """

    def __init__(self, asks: Sequence[Ask], record: Record, in_file: Sequence[Raw] | None) -> None:
        self._awaited = record.now.awaited
        self._exact = {str(x.id): x for x in asks}
        self._spaced: dict[str, list[Ask]] = defaultdict(list)
        self._numbered: dict[int, list[Ask]] = defaultdict(list)
        for text, ask in self._exact.items():
            self._spaced[evenly_spaced(text)].append(ask)
            if re.fullmatch(r"\d{1,15}", text, re.ASCII):
                self._numbered[int(text)].append(ask)
        # A file whose ids still have their leading zeros has not been converted.
        self._trusts_text = in_file is None or any(re.match(r"0\d", str(x)) for x in in_file)

    def find(self, cell: Raw, coded: Ask | None, name: str) -> Ask:
        if cell is None or isinstance(cell, Unreadable):
            found = cell.found if cell else "empty"
            raise InputError(f"{name!r} is {found}", "fill in the unit's id, or drop the row")
        text = evenly_spaced(str(cell))
        if coded and (text == evenly_spaced(str(coded.id)) or could_become(str(coded.id), cell)):
            return coded
        number, alike = read_number(text.replace(",0", ".0", text.endswith(",0")), "."), []
        is_text = isinstance(cell, str) and self._trusts_text
        if number is not None and number.is_integer() and not is_text:
            alike = self._numbered.get(int(number), [])
            alike = [x for x in alike if x.id == number] or alike
            if len(alike) > 1 and (text in self._awaited or text not in self._exact):
                alike = [x for x in alike if str(x.id) in self._awaited] or alike
        if not alike:
            alike = self._spaced.get(text, [])
            alike = alike if len(alike) < 2 else [x for x in alike if x.id == cell] or alike
        if len(alike) > 1:
            ids = [x.id for x in alike]
            raise InputError(f"id {quoted(cell)} could be any of {ids}", "read the ids as text")
        if not alike:
            is_rounded = number is not None and abs(number) >= 1e11
            cure = f"a spreadsheet may have rounded it, so keep the {CODE} column or use .xlsx"
            raise InputError(
                f"id {quoted(cell)} was never asked",
                cure if is_rounded else "correct the id, or drop the row",
            )
        return alike[0]
