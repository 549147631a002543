"""Errors, warnings, and figures in words.

Each error names a cause and a cure, in the terms of whoever will read it. The plan, the status and
the report write numbers, actions and lists alike.
"""

import contextlib
import inspect
import math
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = Path(__file__).parent
in_the_command = ContextVar("in_the_command", default=False)
LONGEST = 200  # characters of a user's text that are shown
WIDTH = 96  # of a line in a terminal


class InputError(ValueError):
    """A value is wrong. The parts are kept apart, so that a caller can word the place its way.

    Attributes:
        found: What is wrong.
        cure: What to do about it.
        row: The value's place in its column, counted from 0, if it has one.
    """

    def __init__(self, found: str, cure: str, row: int | None = None) -> None:
        super().__init__(found, cure, row)
        self.found, self.cure, self.row = found, cure, row

    def __str__(self) -> str:
        return f"{self.found}{'' if self.row is None else f' in row {self.row}'}: {self.cure}"


def phrase(python: str, command: str) -> str:
    """The part of a message that names a function or a flag, for whichever the user is using."""
    return command if in_the_command.get() else python


def verb(name: str) -> str:
    """A method of `Trial`, or the command of the same name."""
    return phrase(name, f"cpcjax {name}")


def _is_ours(filename: str) -> bool:
    """The package's own code, or the wrapper that a context manager puts around it."""
    return Path(filename).is_relative_to(_PACKAGE) or filename == contextlib.__file__


def warn(message: str) -> None:
    """Warn at the user's own line, every time.

    By default Python shows a warning once for each line, so in a loop only the first unit would
    get one. With no registry it remembers nothing, and the user's own filters still apply.
    """
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and _is_ours(frame.f_code.co_filename):
        frame = frame.f_back
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__")
    warnings.warn_explicit(message, UserWarning, *place)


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


def for_a_figure(label: object) -> str:
    """matplotlib would read text between dollar signs as a formula."""
    return str(label).replace("$", r"\$")
