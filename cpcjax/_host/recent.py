"""The compiled programs that this process keeps at hand, as many as it has room for.

A program holds hundreds to thousands of memory mappings, by the version of XLA, and XLA crashes
when a process has used up the 65,530 that Linux allows by default.
"""

import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

MOST = 96
FEWEST = 10  # more than a trial takes turns with, so that none is compiled again at every step
CROWDED = 30_000  # mappings

Made = TypeVar("Made")
_programs: dict[Hashable, Any] = {}  # the one used longest ago is first
_lock = threading.RLock()


def remembered(make: Callable[..., Made]) -> Callable[..., Made]:
    """Cache a function that makes a program. All such functions share the room."""

    @functools.wraps(make)
    def recall(*arguments: Hashable) -> Made:
        key = make, arguments
        with _lock:
            program = _programs.pop(key, None)
            if program is None:
                _make_room()
                program = make(*arguments)
            _programs[key] = program
            return program

    return recall


def forget(keep: int = 0) -> None:
    """Drop all but the `keep` programs used last."""
    with _lock:
        for key in list(_programs)[: max(len(_programs) - keep, 0)]:
            del _programs[key]


def _make_room() -> None:
    forget(keep=MOST - 1)
    if _mappings() > CROWDED:
        forget(keep=FEWEST)
        jax.clear_caches()  # they hold on to the dropped programs too
        gc.collect()


def _mappings() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return 0
