"""The folder that holds downloads and compiled programs: private to its user, and bounded.

A compiled program is machine code, so whoever can write to this folder can run code as its user.
"""

import functools
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from cpcjax._host.files import as_path
from cpcjax._warn import warn

PRIVATE = 0o700


def location() -> Path:
    """`CPCJAX_CACHE`, or else the user's usual cache folder. It may not exist yet."""
    return as_path(os.environ.get("CPCJAX_CACHE") or platformdirs.user_cache_dir("cpcjax"))


def private_part(name: str) -> Path | None:
    """A subfolder that only this user can write to, made if need be. None if there can be none.

    A folder that others could write to is not repaired, because they may have done so already.
    """
    root = location()
    try:
        for folder in (root, root / name):
            folder.mkdir(PRIVATE, parents=True, exist_ok=True)
            if _others_can_write(folder):
                _warn_once(folder)
                return None
        folder.chmod(PRIVATE)  # the files inside then need no care of their own
    except OSError:
        return None
    return folder


def _others_can_write(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows, the user's profile is private already
        return False
    status = folder.stat()
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@functools.cache
def _warn_once(folder: Path) -> None:
    warn(
        f"other users can write to {folder}, so cpcjax keeps nothing there and compiles its "
        "programs each time. Set CPCJAX_CACHE to a new folder of your own."
    )


def trim(folder: Path, most_bytes: float, is_ours: Callable[[Path], bool]) -> None:
    """Delete our oldest files until the rest fit. Other files are never touched."""
    files = []
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):  # another process may be trimming too
                status = path.lstat()
                if stat.S_ISREG(status.st_mode) and is_ours(path):
                    files.append((status.st_mtime, status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with suppress(OSError):
                path.unlink()
