"""Between a user's columns and the floats inside. A trial fits one encoder, and stores it.

- A number stays as it is, or becomes its logarithm.
- Text gets a 0/1 column for each level (a one-hot encoding).
- In a context, a gap in text is 0 in all of those columns. A gap in numbers is the median, with a
  0/1 column beside it, and bands such as "60-69" become their rank.
- One last column marks a context that has a level or a gap which the history never had. The guard
  gives such a step no bound.

The fields of these two classes are part of a trial's file, so they keep their names.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from cpcjax._messages import InputError, warn
from cpcjax._tables.read import (
    CATEGORY,
    LARGEST_EXACT,
    Cell,
    Cells,
    Kind,
    Table,
    as_mapping,
    as_matrix,
    as_number,
    as_rows,
    count_rows,
    read_by_position,
    read_table,
)

UNSEEN = "a level or gap that is new"  # the label of the column that marks them
MOST_NUMBERS = 160_000_000  # in an encoded table. One run on more would be over the memory limit.
MOST_LEVELS = 500  # of one column
MOST_WIDTH = 2000  # floats in one encoded row
FEW_LEVELS = 20  # up to this many, text is never suspected of being an id or a column of numbers
_BAND = re.compile(r"([<>≤≥]?=?) *(\d+(?:\.\d+)?) *(\+|(?:-|–|to) *\d+(?:\.\d+)?)?")


def level_of(cell: Cell) -> str | None:
    """The text under which a level is known. 2 and 2.0 are one level, as in a spreadsheet."""
    if cell is None:
        return None
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


@dataclass(frozen=True)
class ColumnEncoder:
    """How one of the user's columns becomes one or more columns of floats.

    Attributes:
        name: The user's name for it.
        kind: What its values are.
        levels: Of text: each level as text. None, which stands for a gap, comes last.
        unseen: The levels that a category declares and that no row of the history had.
        typical: The level or the number that stands in for a gap or a new level.
        has_gaps: Of numbers: whether a second column marks the gaps.
        log: Whether the float is the logarithm of the user's number.
        dtype, categories: As in `Cells`, so that a user's model gets the types it was fitted on.
        is_ranked: Whether the levels are bands of a number, which are encoded by their rank.
        values: Each level as the user gave it, if any of them is not text.
    """

    name: str
    kind: Kind
    levels: tuple[str | None, ...] = ()
    unseen: tuple[str | None, ...] = ()
    typical: str | float | None = None
    has_gaps: bool = False
    log: bool = False
    dtype: str | None = None
    categories: tuple[Cell, ...] = ()
    is_ranked: bool = False
    values: tuple[Cell, ...] = ()

    @property
    def labels(self) -> list[str]:
        """A name for each encoded column."""
        if self.is_one_hot:
            return [f"{self.name} = {level}" for level in self.levels if level is not None]
        own = f"log {self.name}" if self.log else self.name
        return [own, f"{self.name} is missing"] if self.has_gaps or None in self.levels else [own]

    @property
    def is_one_hot(self) -> bool:
        return self.kind == "text" and not self.is_ranked

    @property
    def is_category(self) -> bool:
        """Whether a change in this column has no size, so that no slope can apply to it."""
        return self.kind in ("text", "boolean") or self.dtype == CATEGORY

    def find_levels(self, cells: Cells) -> np.ndarray:
        """Each cell's place among the levels, or −1.

        Text matches text only if it is spelled alike: "1" is not "001". A number also matches the
        one level that spells it, because a spreadsheet hands "001" back as 1.
        """
        places = {level: i for i, level in enumerate(self.levels)}
        spelled = [None if level is None else as_number(level) for level in self.levels]
        counts = Counter(spelled)
        by_number = {x: i for i, x in enumerate(spelled) if x is not None and counts[x] == 1}
        own = self.values or self.levels

        @lru_cache(maxsize=None, typed=True)
        def find(cell: Cell) -> int:
            if cell is None or level_of(cell) in places:
                return places.get(level_of(cell), -1)
            place = by_number.get(as_number(cell), -1)  # type: ignore[arg-type]
            return -1 if isinstance(cell, str) and isinstance(own[place], str) else place

        return np.array(list(map(find, cells.tolist())), int)

    def codes(self) -> np.ndarray:
        """A row of floats for each level. A gap among bands takes the middle rank."""
        size, width = len(self.levels), len(self.labels)
        if not self.is_ranked:
            return np.eye(size, width)
        is_gap = np.array([level is None for level in self.levels])
        ranks = np.where(is_gap, (size - 2) / 2, np.arange(size))
        return np.column_stack([ranks, is_gap])[:, :width]

    def encode(self, cells: Cells, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The floats, and whether each row holds a level or a gap that is new."""
        if self.kind == "text":
            index = self.find_levels(cells)
            is_new = (index < 0) | np.isin(index, [self.levels.index(x) for x in self.unseen])
            index = np.where(index < 0, self.levels.index(self.typical), index)
            return self.codes()[index], is_new
        values = cells.numbers(what)
        if (bad := np.flatnonzero(np.isinf(values) | (self.log & (values <= 0)))).size:
            need = "finite and above 0, as its scale is logarithmic" if self.log else "finite"
            raise InputError(f"{what} is {values[bad[0]]}", f"it must be {need}", int(bad[0]))
        gaps = np.isnan(values)
        values = np.where(gaps, float(self.typical or 0), np.log(values) if self.log else values)
        return np.column_stack([values, gaps][: 1 + self.has_gaps]), gaps & (not self.has_gaps)

    def decode(self, numbers: np.ndarray) -> Cells:
        """The inverse of `encode`. Floats that lie between levels give the nearest one."""
        if self.kind == "text":
            codes = self.codes()
            nearest = np.argmin(np.sum(codes**2, axis=1) - 2 * numbers @ codes.T, axis=1)
            values = np.array(self.values or self.levels, object)[nearest]
            return Cells(values, "text", self.dtype, self.categories)
        values = numbers[:, 0]
        if self.log:  # The way through the logarithm and back spoils the last few digits.
            values = np.array([float(f"{x:.13g}") for x in np.exp(values)])
        if self.has_gaps:
            values = np.where(numbers[:, -1] > 0.5, np.nan, values)
        # A suggestion may be a fraction where the candidates are whole numbers.
        fits_its_type = self.kind == "real" or not np.any(values % 1 > 0)
        return Cells(values, self.kind, self.dtype if fits_its_type else None, self.categories)


@dataclass(frozen=True)
class Encoder:
    """How the rows of a context or of an action become vectors of floats.

    Attributes:
        columns: One for each of the user's columns, in order.
        is_open: True for a context, in which a new level or gap is marked. An action refuses it.
        is_scalar: Whether the user gave the one column as a series, so that a row is one value.
    """

    columns: tuple[ColumnEncoder, ...]
    is_open: bool
    is_scalar: bool = False

    @classmethod
    def of_reals(cls, names: Sequence[str]) -> "Encoder":
        """The encoder that leaves columns with these names as they are."""
        return cls(tuple(ColumnEncoder(name, "real") for name in names), is_open=False)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the floats inside are the user's own numbers."""
        return not any(c.kind == "text" or c.has_gaps or c.log for c in self.columns)

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether a row is shown to the user as an array of numbers, and not as a dict.

        That is so for a plain encoder, and also where the only categories have numbers for levels.
        """
        levels = [x for c in self.columns for x in c.values or c.levels]
        are_numbers = all(isinstance(x, int | float) and abs(x) < LARGEST_EXACT for x in levels)
        return are_numbers and not any(c.has_gaps or c.log for c in self.columns)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the user's columns."""
        return tuple(column.name for column in self.columns)

    @property
    def marks_unseen(self) -> bool:
        return self.is_open and not self.is_plain

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each encoded column."""
        return (*(x for c in self.columns for x in c.labels), *[UNSEEN] * self.marks_unseen)

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """For each of the user's columns, the encoded columns that it becomes."""
        ends = np.cumsum([0, *(len(column.labels) for column in self.columns)]).tolist()
        return tuple(map(range, ends, ends[1:]))

    @property
    def one_hot_groups(self) -> tuple[tuple[int, ...], ...]:
        """The encoded columns that together form one category, for each category."""
        pairs = zip(self.columns, self.spans, strict=True)
        return tuple(tuple(span) for column, span in pairs if column.is_one_hot)

    def read(self, value: Any, what: str) -> Table:
        """One row or several, matched to these columns by name, or else by position.

        A pandas series that is indexed by text is one row, unless one column is all that is needed
        and the index lacks its name. The index then holds the ids of several units.
        """
        row = as_mapping(value)
        is_column = row is not value and len(self.columns) == 1 and self.names[0] not in row
        table = read_table(value if is_column else row, what)
        return self.match(
            read_by_position(value, self.names, what) if table is None else table, what
        )

    def match(self, table: Table, what: str) -> Table:
        """The table's columns in this order. A single column is the same whatever it is called."""
        if len(table) == len(self.columns) == 1:
            return dict(zip(self.names, table.values(), strict=True))
        refuse_other_columns(table, self.names, what, also=table if self.holds_numbers else ())
        return {name: table[name] for name in self.names}

    def with_levels(self, table: Table, what: str) -> "Encoder":
        """An action's encoder that also knows the table's levels. The new ones come last."""

        def widened(column: ColumnEncoder, cells: Cells) -> ColumnEncoder:
            if column.kind != "text":
                return column
            is_new = (column.find_levels(cells) < 0) & ~cells.gaps
            new = {level_of(cell): cell for cell in cells.take(is_new).tolist()}
            levels = (*column.levels, *new)
            values = (*(column.values or column.levels), *new.values())
            if len(levels) > MOST_LEVELS:
                raise ValueError(
                    f"{what} {column.name!r} would have {len(levels):,} levels, over the limit of "
                    f"{MOST_LEVELS}: add fewer"
                )
            declared = [x for x in new.values() if column.categories and x not in column.categories]
            return replace(
                column,
                levels=levels,
                values=() if values == levels else values,
                categories=(*column.categories, *declared),
            )

        columns = map(widened, self.columns, self.match(table, what).values())
        return _checked(replace(self, columns=tuple(columns)), what)

    def encode(self, table: Table, what: str) -> np.ndarray:
        """The table as float64, with a column for each of `labels`."""
        table = self.match(table, what)
        if (rows := count_rows(table)) * len(self.labels) > MOST_NUMBERS:
            raise ValueError(
                f"{what} has {rows:,} rows of {len(self.labels):,} columns and levels, which is "
                f"over the limit of {MOST_NUMBERS:,} numbers: use fewer rows, or group rare levels"
            )
        parts, any_new = [], np.zeros(count_rows(table), bool)
        for column, cells in zip(self.columns, table.values(), strict=True):
            place = f"{what} {column.name!r}"
            numbers, is_new = column.encode(cells, place)
            if is_new.any() and not self.marks_unseen:
                row, levels = int(is_new.argmax()), list(column.values or column.levels)
                found = "missing" if cells.gaps[row] else repr(cells.tolist()[row])
                cure = f"use one of {levels[:20]}" if levels else "fill it in"
                raise InputError(f"{place} is {found}", cure, row)
            parts.append(numbers)
            any_new |= is_new
        return np.column_stack(parts + [any_new] * self.marks_unseen).astype(float)

    def decode(self, numbers: np.ndarray) -> Table:
        """The inverse of `encode`. A new level comes back as the typical one."""
        numbers = np.asarray(numbers, float).reshape(-1, len(self.labels))
        pairs = zip(self.columns, self.spans, strict=True)
        return {c.name: c.decode(numbers[:, span.start : span.stop]) for c, span in pairs}

    def rows(self, numbers: np.ndarray) -> list[dict[str, Cell]]:
        """Each row by name, in the user's own types."""
        return as_rows(self.decode(numbers))

    def own_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """For an encoder that `holds_numbers`: rows of the user's numbers, in the user's shape."""
        if self.is_plain:
            return numbers
        own = as_matrix(self.decode(numbers), "")
        return own[:, 0] if self.is_scalar else own


def refuse_other_columns(
    table: Collection[str], names: Sequence[str], what: str, also: Collection[str] = ()
) -> None:
    """Refuse a table that lacks one of `names`, or has a column that is not in `also` either."""
    if missing := [name for name in names if name not in table]:
        raise ValueError(f"{what} lacks {missing}: it needs the columns {list(names)}")
    if extra := [name for name in table if name not in names and name not in also]:
        raise ValueError(f"{what} also has {extra}: keep only the columns {[*names, *also]}")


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
