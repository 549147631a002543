"""Numbers, actions and lists in words, for the plan, the status and the report alike."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

LONGEST = 200  # characters of a user's text that are shown
WIDTH = 96  # of a line in a terminal


def number(value: float, digits: int = 3) -> str:
    """Rounded to this many significant digits, but never within the whole part."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "-∞"
    is_long = 10**digits - 0.5 <= abs(value) < 1e12
    return f"{value:,.0f}" if is_long else f"{value + 0.0:,.{digits}g}"


def change(value: float) -> str:
    return f"{number(abs(value))} {'less' if value < 0 else 'more'}"


def amount(name: str) -> str:
    """A name that can follow "more" or "less"."""
    return f"of {name}" if name.startswith("the ") else name


def between(one: float, other: float) -> str:
    """Two changes, as in "1 to 2 less" or "1 less to 2 more"."""
    if one * other > 0:
        near, far = sorted((one, other), key=abs)
        return f"{number(abs(near))} to {change(far)}"
    return f"{change(min(one, other))} to {change(max(one, other))}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def text(cell: object, digits: int = 6) -> str:
    """A user's value, with nothing in it that a terminal would act on. A very long one is cut."""
    shown = (
        "missing"
        if cell is None
        else f"{cell:.{digits}g}"
        if isinstance(cell, float)
        else str(cell)
    )
    shown = shown if len(shown) <= LONGEST else shown[:LONGEST] + "…"
    return shown if shown.isprintable() else repr(shown)


def action(row: Mapping[str, object], digits: int = 6) -> str:
    """Whoever is to copy an action needs more `digits` than one who only reads it."""
    return ", ".join(f"{text(name)} = {text(cell, digits)}" for name, cell in row.items())


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few, as in "a, b and c"."""
    every = list(items)
    shown = [text(item) for item in every[:most]]
    shown += [f"{len(every) - most:,} more"] * (len(every) > most)
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def sentence(clause: str) -> str:
    return clause[:1].upper() + clause[1:].removesuffix(".") + "."


def some_ids(ids: Sequence[object]) -> str:
    return ", ".join(map(repr, ids[:5])) + ", ..." * (len(ids) > 5)


def fill(line: str) -> str:
    """A paragraph for a terminal. One that is indented goes on with twice the indent."""
    indent = "    " * line.startswith(" ")
    return textwrap.fill(
        line, WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
