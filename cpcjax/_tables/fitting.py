"""Choosing each column's encoding from its type and its values."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpcjax._messages import warn
from cpcjax._tables.cells import Cells, Table, as_number
from cpcjax._tables.encoder import ColumnEncoder, Encoder, level_of

MOST_LEVELS = 500  # of one column
MOST_WIDTH = 2000  # floats in one encoded row
FEW_LEVELS = 20  # up to this many, text is never suspected of being an id or a column of numbers
_BAND = re.compile(r"([<>≤≥]?=?) *(\d+(?:\.\d+)?) *(\+|(?:-|–|to) *\d+(?:\.\d+)?)?")


def fit_contexts(table: Table, what: str) -> Encoder:
    """The encoder for contexts like these. Gaps are allowed, and a new level will be marked."""
    columns = [_fit_column(name, cells, what, is_open=True) for name, cells in table.items()]
    return _checked(Encoder(tuple(columns), is_open=True), what)


def fit_actions(
    table: Table, what: str, others: Sequence[Table] = (), logs: Collection[str] = ()
) -> Encoder:
    """The encoder for these actions, whose table gives the columns, their order and their types.

    Args:
        others: Further actions, such as the history's, whose levels an action may also take.
        logs: The columns that are searched on a logarithmic scale.
    """
    columns = []
    for name, cells in table.items():
        column = _fit_column(name, cells, what, is_open=False)
        for other in (x[name] for x in others if name in x and column.kind == "text"):
            if (is_new := (column.find_levels(other) < 0) & ~other.gaps).any():
                more = np.array(other.take(is_new).tolist(), object)
                cells = cells._replace(values=np.concatenate([cells.values, more]))
                column = _fit_column(name, cells, what, is_open=False)
        columns.append(replace(column, log=name in logs))
    return _checked(Encoder(tuple(columns), is_open=False), what)


def _checked(encoder: Encoder, what: str) -> Encoder:
    if (width := len(encoder.labels)) > MOST_WIDTH:
        raise ValueError(
            f"{what} has {width:,} columns and levels, over the limit of {MOST_WIDTH:,}: drop some "
            "columns, or group their rare levels"
        )
    return encoder


def _fit_column(name: str, cells: Cells, what: str, is_open: bool) -> ColumnEncoder:
    what = f"{what} {name!r}"
    if cells.kind == "text":
        given = cells.tolist()
        counts: Counter[Any] = Counter(
            given if set(map(type, given)) <= {str} else map(level_of, given)
        )
        if not is_open:
            del counts[None]
        if not _are_amounts(counts, cells, what, is_open):
            return _fit_levels(name, cells, counts, is_open)
        cells = Cells(cells.numbers(what), "real")
    known = cells.numbers(what)[~cells.gaps]
    return ColumnEncoder(
        name,
        cells.kind,
        typical=float(np.median(known)) if is_open and len(known) else 0.0,
        has_gaps=is_open and len(known) < len(cells.values),
        dtype=cells.dtype,
        categories=cells.categories,
    )


def _fit_levels(
    name: str, cells: Cells, counts: Counter[str | None], is_open: bool
) -> ColumnEncoder:
    """Levels are sorted, so that the order of the rows does not matter."""
    given = [*cells.tolist(), *cells.categories]
    distinct = dict.fromkeys(zip(map(type, given), given, strict=True))
    own = {level_of(cell): cell for _, cell in reversed(distinct)}
    declared = [level_of(cell) for cell in cells.categories] if is_open else []
    unseen = [level for level in declared if level not in counts][: MOST_LEVELS - len(counts)]
    ranks = _ranks([*counts, *unseen]) if is_open else {}
    levels = tuple(sorted([*counts, *unseen], key=lambda x: (x is None, ranks.get(x, ()), x)))
    values = tuple(own[level] for level in levels)
    return ColumnEncoder(
        name,
        "text",
        levels=levels,
        unseen=tuple(unseen),
        typical=max(levels, key=counts.__getitem__, default=None),
        dtype=cells.dtype,
        categories=cells.categories,
        is_ranked=bool(ranks),
        values=() if values == levels else values,
    )


def _ranks(levels: Sequence[str | None]) -> dict[str | None, tuple[float, int]]:
    """Where each level lies, if they are three or more bands of a number, and otherwise nothing.

    A band is placed by its first number, and "<50" comes before "50-69".
    """
    ranks: dict[str | None, tuple[float, int]] = {}
    for level in set(levels) - {None}:
        band = _BAND.fullmatch(str(level).strip())
        if band is None or not (band[1] or band[3]):
            return {}
        ranks[level] = float(band[2]), band[1][:1] not in ("<", "≤")
    return ranks if len(set(ranks.values())) == len(ranks) >= 3 else {}


def _are_amounts(counts: Counter[str | None], cells: Cells, what: str, is_open: bool) -> bool:
    """Whether text has too many values to be levels, and all of them spell numbers.

    A file that was read entirely as text gives such columns. Other text that cannot be levels is
    refused: an id, which is new in most rows, or numbers with a stray word among them.
    """
    words = [level for level in counts if level is not None and as_number(level) is None]
    if words and len(counts) - len(words) > max(FEW_LEVELS, 4 * len(words)):
        cells.numbers(what)  # This raises, and names the stray word and its row.
    is_id = is_open and len(counts) > max(FEW_LEVELS, counts.total() / 2)
    if not is_id and len(counts) <= MOST_LEVELS:
        return False
    if not words:
        warn(
            f"{what} is text or a category, but its {len(counts):,} different values are too many "
            "to be levels, so they are read as numbers. If they are amounts, convert the column to "
            "numbers. If they are codes or ids, group them or drop the column."
        )
        return True
    if is_id:
        raise ValueError(
            f"{what} has {len(counts):,} different values in {counts.total():,} rows, such as "
            f"{cells.values[0]!r} in row 0, so it is an identifier and says nothing about the next "
            "unit: drop the column"
        )
    raise ValueError(
        f"{what} has {len(counts):,} levels, over the limit of {MOST_LEVELS}: group the rare ones"
    )
