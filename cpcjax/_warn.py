"""Warnings that are never swallowed."""

import contextlib
import inspect
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parent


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
