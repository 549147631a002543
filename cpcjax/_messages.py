"""Errors and warnings. Each names a cause and a cure, in the terms of whoever will read it."""

import contextlib
import inspect
import warnings
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = Path(__file__).parent
in_the_command = ContextVar("in_the_command", default=False)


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
