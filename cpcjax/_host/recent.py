"""The compiled programs that this process keeps at hand, as many as it has room for.

A program holds hundreds to thousands of memory mappings, depending on the version of XLA, and XLA
crashes when a process has used up the 65,530 that Linux allows by default. Only our own programs
are dropped to make room. JAX's caches belong to the host program, and are left alone.
"""

import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar, cast

MOST = 96
FEWEST = 10  # more than a trial takes turns with, so that none is compiled again at every step
CROWDED = 30_000  # mappings: under half of Linux's limit, which leaves room to compile

Made = TypeVar("Made")
_programs: dict[Hashable, object] = {}  # the one used longest ago is first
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
            return cast(Made, program)

    return recall


def forget(keep: int = 0) -> None:
    """Drop all but the `keep` programs used last."""
    with _lock:
        for key in list(_programs)[: max(len(_programs) - keep, 0)]:
            del _programs[key]


def _make_room() -> None:
    forget(keep=MOST - 1)
    if len(_programs) > FEWEST and _mappings() > CROWDED:
        forget(keep=FEWEST)
        gc.collect()  # a program is part of reference cycles, which keep its mappings alive


def _mappings() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return 0
