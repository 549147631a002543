"""Between a user's columns and the numbers inside. An encoding is fixed at the start, and stored.

A number stays as it is, or becomes its logarithm. Text gets a 0/1 column for each level. In a
context, a gap in text is 0 in all of them, a gap in numbers is the median with a 0/1 column beside
it, and bands such as "60-69" become their rank.
One last column marks a context with a level or a gap that the history never had.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpcjax._inputs.tables import Cell, Cells, Kind, Table, as_python, count_rows

MOST_LEVELS = 500  # of one column
MOST_WIDTH = 2000  # numbers in one encoded row
UNSEEN = "a level or gap that is new"
_BAND = re.compile(r"([<>≤≥]?=?) *(\d+(?:\.\d+)?) *(\+|(?:-|–|to) *\d+(?:\.\d+)?)?")


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    levels: tuple[str | None, ...] = ()
    unseen: tuple[str | None, ...] = ()  # levels that are declared, and that no row had
    typical: str | float | None = None  # stands in for a gap or a new level
    has_gaps: bool = False  # of numbers
    log: bool = False
    dtype: str | None = None
    categories: tuple[Cell, ...] = ()
    is_ranked: bool = False  # its levels are bands of a number, in order

    @property
    def labels(self) -> list[str]:
        if self.is_ranked:
            return [self.name, f"{self.name} is missing"][: 1 + (None in self.levels)]
        if self.kind == "text":
            return [f"{self.name} = {x}" for x in self.levels if x is not None]
        return [f"log {self.name}" if self.log else self.name, f"{self.name} is missing"][
            : 1 + self.has_gaps
        ]

    def _codes(self) -> np.ndarray:
        """A row of numbers for each level. A gap, if there is one, is the last."""
        size, width = len(self.levels), len(self.labels)
        if not self.is_ranked:
            return np.eye(size, width)
        is_gap = np.array([level is None for level in self.levels])
        ranks = np.where(is_gap, (size - 2) / 2, np.arange(size))
        return np.column_stack([ranks, is_gap])[:, :width]

    def encode(self, cells: Cells, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, and the rows whose value is new."""
        if self.kind == "text":
            place, given = {level: i for i, level in enumerate(self.levels)}, as_python(cells)
            index = np.array([place.get(x if x is None else str(x), -1) for x in given], int)
            is_new = (index < 0) | np.isin(index, [place[level] for level in self.unseen])
            index = np.where(index < 0, place[self.typical], index)  # type: ignore[index]
            return self._codes()[index], is_new
        values = _as_numbers(cells, what)
        if (bad := np.flatnonzero(np.isinf(values) | (self.log & (values <= 0)))).size:
            need = "finite and above 0, as its scale is logarithmic" if self.log else "finite"
            raise ValueError(f"{what} is {values[bad[0]]} in row {bad[0]}: it must be {need}")
        gaps = np.isnan(values)
        values = np.where(gaps, float(self.typical or 0), np.log(values) if self.log else values)
        return np.column_stack([values, gaps][: 1 + self.has_gaps]), gaps & (not self.has_gaps)

    def decode(self, numbers: np.ndarray) -> Cells:
        kind = self.kind
        if kind == "text":
            codes = self._codes()
            nearest = np.argmin(np.sum(codes**2, axis=1) - 2 * numbers @ codes.T, axis=1)
            values = np.array(self.levels, object)[nearest]
        else:
            values = numbers[:, 0]
            if self.log:  # the round trip costs the last digits
                values = np.array([float(f"{x:.13g}") for x in np.exp(values)])
            values = np.where(numbers[:, -1] > 0.5, np.nan, values) if self.has_gaps else values
            kind = "real" if np.any(values % 1 > 0) else kind  # a suggestion may lie between
        return Cells(values, kind, self.dtype if kind == self.kind else None, self.categories)


def _as_numbers(cells: Cells, what: str) -> np.ndarray:
    if cells.kind != "text":
        return cells.values
    for row, cell in enumerate(cells.values):
        if cell is not None and not _is_number(cell):
            raise ValueError(f"{what} is {cell!r} in row {row}, where a number is needed: mend it")
    return np.array([np.nan if cell is None else float(cell) for cell in cells.values])


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


@dataclass(frozen=True)
class Encoding:
    columns: tuple[Column, ...]
    is_open: bool  # a context's: a new level or gap is marked, where in an action it is refused

    @property
    def is_plain(self) -> bool:
        """Whether the numbers inside are the user's own."""
        return not any(c.kind == "text" or c.has_gaps or c.log for c in self.columns)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def marks_unseen(self) -> bool:
        return self.is_open and not self.is_plain

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the numbers inside."""
        return (*(x for c in self.columns for x in c.labels), *[UNSEEN] * self.marks_unseen)

    def encode(self, table: Table, what: str) -> np.ndarray:
        """(rows, numbers). Columns are matched by name."""
        if len(table) == len(self.columns) == 1:
            table = {self.names[0]: next(iter(table.values()))}
        refuse_other_columns(table, self.names, what)
        parts: list[np.ndarray] = []
        any_new = np.zeros(count_rows(table), bool)
        for column in self.columns:
            place, cells = f"{what} {column.name!r}", table[column.name]
            numbers, is_new = column.encode(cells, place)
            if is_new.any() and not self.marks_unseen:
                row = int(is_new.argmax())
                cure = f"use one of {list(column.levels)[:20]}" if column.levels else "fill it in"
                found = "missing" if cells.gaps[row] else repr(cells.values[row])
                raise ValueError(f"{place} is {found} in row {row}: {cure}")
            parts, any_new = [*parts, numbers], any_new | is_new
        return np.column_stack(parts + [any_new] * self.marks_unseen).astype(float)

    def decode(self, numbers: np.ndarray) -> Table:
        """A new level comes back as the typical one."""
        ends = np.cumsum([len(column.labels) for column in self.columns])
        parts = np.split(np.asarray(numbers, float).reshape(-1, len(self.labels)), ends, axis=1)
        return {c.name: c.decode(part) for c, part in zip(self.columns, parts, strict=False)}

    def rows(self, numbers: np.ndarray) -> list[dict[str, Cell]]:
        """Each row by name, in the user's own types."""
        columns = map(as_python, self.decode(numbers).values())
        return [dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True)]


def refuse_other_columns(
    table: Collection[str], names: Sequence[str], what: str, also: Collection[str] = ()
) -> None:
    if missing := [name for name in names if name not in table]:
        raise ValueError(f"{what} lacks {missing}: it needs the columns {list(names)}")
    if extra := [name for name in table if name not in names and name not in also]:
        raise ValueError(f"{what} also has {extra}: keep only the columns {[*names, *also]}")


def describe(table: Table) -> Encoding:
    """The plain encoding of a table that is known to hold numbers alone: just its types."""
    columns = (
        Column(name, "real")
        if x.kind == "text"
        else Column(name, x.kind, dtype=x.dtype, categories=x.categories)
        for name, x in table.items()
    )
    return Encoding(tuple(columns), is_open=False)


def fit(tables: Sequence[Table], what: str, is_open: bool, logs: Collection[str] = ()) -> Encoding:
    """An encoding for all of these tables. The first gives the columns, their order and types."""
    columns = []
    for name, first in tables[0].items():
        parts = [table[name] for table in tables if name in table]
        types = {"dtype": first.dtype, "categories": first.categories}
        if first.kind == "text":
            counts = Counter(x if x is None else str(x) for part in parts for x in as_python(part))
            if not is_open:
                counts.pop(None, None)
            _refuse_identifier(counts, first, f"{what} {name!r}", is_open)
            unseen = tuple(str(x) for x in first.categories if is_open and str(x) not in counts)
            found = [*counts, *unseen[: MOST_LEVELS - len(counts)]]
            ranks = _ranks(found) if is_open else {}
            levels = tuple(sorted(found, key=lambda x: (x is None, ranks.get(x, ()), x)))
            unseen, typical = (
                tuple(x for x in unseen if x in levels),
                max(levels, key=counts.__getitem__),
            )
            column = Column(name, "text", levels, unseen, typical, **types)  # type: ignore[arg-type]
            columns.append(replace(column, is_ranked=bool(ranks)))
        else:
            known, gaps = first.values[~first.gaps], is_open and bool(first.gaps.any())
            middle = float(np.median(known)) if len(known) and is_open else 0.0
            columns.append(Column(name, first.kind, (), (), middle, gaps, name in logs, **types))  # type: ignore[arg-type]
    encoding = Encoding(tuple(columns), is_open)
    if (width := len(encoding.labels)) > MOST_WIDTH:
        raise ValueError(
            f"{what} has {width:,} columns and levels, over the limit of {MOST_WIDTH:,}: drop some "
            "columns, or group their rare levels"
        )
    return encoding


def _ranks(levels: Sequence[str | None]) -> dict[str | None, tuple[float, int]]:
    """Where each level lies, if they are three or more bands of a number; otherwise nothing."""
    ranks: dict[str | None, tuple[float, int]] = {}
    for level in set(levels) - {None}:
        band = _BAND.fullmatch(str(level).strip())
        if band is None or not (band[1] or band[3]):
            return {}
        ranks[level] = float(band[2]), band[1][:1] not in ("<", "≤")
    return ranks if len(set(ranks.values())) == len(ranks) >= 3 else {}


def _refuse_identifier(counts: Counter[str | None], cells: Cells, what: str, is_open: bool) -> None:
    words = [x for x in counts if x is not None and not _is_number(x)]
    if words and len(counts) - len(words) > max(20, 4 * len(words)):
        _as_numbers(cells, what)  # numbers with a stray word, which this names
    if is_open and len(counts) > max(20, counts.total() / 2):
        raise ValueError(
            f"{what} has {len(counts):,} different values in {counts.total():,} rows, such as "
            f"{cells.values[0]!r} in row 0, so it is an identifier and no context: drop the column"
        )
    if len(counts) > MOST_LEVELS:
        raise ValueError(
            f"{what} has {len(counts):,} levels, over the limit of {MOST_LEVELS}: group some"
        )
