"""Exclusions as people type them: in the units' columns `exclude_NAME`, or after a flag."""

import re
from functools import partial

from cpcjax._inputs.space import Range
from cpcjax._tables import columns
from cpcjax._tables.cells import Cell
from cpcjax._tables.columns import BadCellError
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.grids import Raw
from cpcjax._tables.pages import Page
from cpcjax._tables.spelling import name_key, read_boolean, read_number
from cpcjax._trial.design import Design
from cpcjax._trial.excluding import Excluded, read_excluded


def read_values(cell: Raw, column: ColumnEncoder) -> list[Cell | Range]:
    """One value or several, of which a number may be a range. A level may hold a comma itself."""
    if column.kind == "text":
        levels = list(column.values or column.levels)
        find = columns.level_finder(levels, is_closed=True)
        for parts in ([cell], re.split("[;|]", str(cell)), re.split("[;|,]", str(cell))):
            if None not in (found := [find(x) for x in parts if str(x).strip()]):
                return list(found)
        if columns.is_blank(cell):
            return []
        raise BadCellError(f"use one of {levels[:20]}, or several with ; between them")
    if isinstance(cell, int | float):
        return [cell]
    texts = re.split("[;|]", str(cell))
    return [_number_or_range(x.strip()) for x in texts if not columns.is_blank(x)]


def _number_or_range(text: str) -> Cell | Range:
    if (truth := read_boolean(text)) is not None:
        return truth
    ends = [read_number(x.strip().replace(",", "."), ".") for x in text.split("..")]
    if len(ends) == 1 and ends[0] is not None and not re.search(r",\d{3}$", text):
        return ends[0]
    if len(ends) == 2 and ends[0] is not None and ends[1] is not None and ends[0] < ends[1]:
        return Range(ends[0], ends[1])
    raise BadCellError(
        "give a plain number, a range such as 40..60, or several with ; between them"
    )


def column_names(encoder: Encoder) -> list[str]:
    return [f"exclude_{name}" for name in encoder.names]


def read_columns(page: Page, design: Design) -> list[Excluded | None]:
    """What each unit's own columns leave out. Bad cells join the page's faults."""
    encoder = design.action_encoder
    names = column_names(encoder)
    for name in page.cells:  # Passing over a misspelt one would offer what must not be given.
        is_known = name in names or name in design.context_encoder.names
        if is_known or not re.search(r"exclud|exclusion|\bexcl\b", key := name_key(name)):
            continue
        if re.match(r"exclude\b", key) or not all(map(columns.is_blank, page.cells[name])):
            raise ValueError(
                f"{page.name} has the column {name!r}, which names no column of the actions: call "
                f"it one of {names}, or if it excludes nothing, rename or drop it"
            )

    def read(column: ColumnEncoder, cell: Raw) -> Excluded | None:
        values = read_values(cell, column)
        try:
            return read_excluded({column.name: values}, design) if values else None
        except ValueError as error:
            raise BadCellError(str(error)) from None

    found: list[Excluded | None] = [None] * len(page.rows)
    for name, column in zip(names, encoder.columns, strict=True):
        if name in page.cells:
            more = columns.each(page, name, repr(name), partial(read, column))
            found = [y if x is None else x.plus(y) for x, y in zip(found, more, strict=True)]
    return found
