"""The bad cells of one table, collected so that one message can list them all."""

from collections.abc import Sequence
from itertools import groupby

MOST_LINES = 500
FEW_ROWS = 3  # If more rows than this have the very same fault, they share a line.


class TableError(ValueError):
    """A table has bad cells. The message may have many lines, one for each."""


def describe_rows(rows: Sequence[int]) -> str:
    """Such as "row 4" or "rows 2, 5-9"."""
    runs = [[x for _, x in run] for _, run in groupby(enumerate(rows), lambda x: x[1] - x[0])]
    parts = (str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
    return f"row{'s' * (len(rows) > 1)} {', '.join(parts)}"


def quoted(cell: object) -> str:
    """A cell for a message: short, and with nothing that a terminal would act on."""
    text = repr(cell) if isinstance(cell, str | int | float) else str(cell)
    return "empty" if cell is None else text if len(text) <= 80 else f"{text[:77]}..."


class Faults:
    """What is wrong with a table, by row. A file's rows count as in a spreadsheet, from 1, and a
    frame's count from 0."""

    def __init__(self, name: str, is_file: bool, has_rows: bool = True) -> None:
        self._name, self._is_file, self._has_rows = name, is_file, has_rows
        self._rows: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._rows.values()))

    def add(self, row: int, found: str, cure: str) -> None:
        """Note a fault. `found` names the column and says what it holds."""
        self._rows.setdefault(f"{found}: {cure}", []).append(row)

    def place(self, *rows: int) -> str:
        if not self._has_rows:
            return self._name
        where = describe_rows(rows)
        return f"{self._name}, {where}" if self._is_file else f"{where} of the {self._name}"

    def refuse(self) -> None:
        """Raise one error for all the faults, if there are any."""
        lines = sorted(
            (group, fault)
            for fault, rows in self._rows.items()
            for group in ([sorted(rows)] if len(rows) > FEW_ROWS else [[row] for row in rows])
        )
        if len(lines) == 1:
            raise TableError(f"{self.place(*lines[0][0])}: {lines[0][1]}. Nothing was stored.")
        if lines:
            shown = [f"  {self.place(*rows)}: {fault}" for rows, fault in lines[:MOST_LINES]]
            if rest := sum(len(rows) for rows, _ in lines[MOST_LINES:]):
                shown.append(f"  and {rest:,} more, from row {lines[MOST_LINES][0][0]} on")
            raise TableError(
                "\n".join([f"{len(self):,} cells need mending. Nothing was stored.", *shown])
            )
