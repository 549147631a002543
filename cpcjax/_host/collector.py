"""A pause for Python's collector of reference cycles.

Tracing a program, or reading a long trial, makes many thousands of objects that stay alive. Every
so often the collector walks through all of the process's objects in search of cycles, and finds
next to none. That took a fifth of the time.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock, _holders, _was_enabled = threading.Lock(), 0, False


@contextmanager
def paused() -> Iterator[None]:
    """The collector is the process's, so the last caller out leaves it as the first found it."""
    global _holders, _was_enabled
    with _lock:
        if not _holders:
            _was_enabled = gc.isenabled()
            gc.disable()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders and _was_enabled:
                gc.enable()
