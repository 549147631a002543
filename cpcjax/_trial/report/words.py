"""Numbers and actions as a reader would write them."""

import math
from collections.abc import Iterable, Mapping

from cpcjax._tables.cells import Cell

LONGEST = 200  # characters of a user's text that are shown


def number(value: float, digits: int = 3) -> str:
    """Rounded to this many significant digits, but never within the whole part."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "-∞"
    is_long = 10**digits - 0.5 <= abs(value) < 1e12
    return f"{value:,.0f}" if is_long else f"{value + 0.0:,.{digits}g}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def text(cell: object) -> str:
    """A user's value. A very long one is cut, so that it cannot swell the page."""
    shown = "missing" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)
    return shown if len(shown) <= LONGEST else shown[:LONGEST] + "…"


def action(row: Mapping[str, Cell]) -> str:
    return ", ".join(f"{text(name)} = {text(cell)}" for name, cell in row.items())


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few, as in "a, b and c"."""
    every = list(items)
    shown = [text(item) for item in every[:most]]
    shown += [f"{len(every) - most:,} more"] * (len(every) > most)
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def sentence(clause: str) -> str:
    return clause[:1].upper() + clause[1:].removesuffix(".") + "."
