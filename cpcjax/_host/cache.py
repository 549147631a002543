"""Compiled programs on disk. Whatever goes wrong with them costs time, and nothing else.

A program's name is a hash of everything that decided it, so a stale one is never found. Its file
holds a checksum, one line of JSON, and then the executable. That is machine code, so whoever can
write to the folder can run code as its user, and a folder that is not private is never used.
"""

import functools
import hashlib
import importlib
import json
import os
import platform
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

from cpcjax._host.codec import Json
from cpcjax._host.files import as_path, write_atomically
from cpcjax._messages import warn
from cpcjax._version import __version__

FORMAT_VERSION = 1
MOST_BYTES = 500e6  # beyond this, the programs that were used longest ago are removed
PRIVATE = 0o700
_CHECKSUM_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "tinygp", "equinox", "optax", "numpy", "scipy")
_PACKAGE = Path(__file__).parents[1]


def _source_stamps() -> dict[Path, tuple[int, ...]] | None:
    """The size and times of each source file, which any edit changes. None if one is unreadable."""
    try:
        found = {path: path.stat() for path in sorted(_PACKAGE.rglob("*.py"))}
    except OSError:
        return None
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


# Both may change while the process runs, and it goes on with what it read first.
_STAMPS_AT_IMPORT = _source_stamps()
_FLAGS_AT_IMPORT = os.environ.get("XLA_FLAGS")


@functools.cache
def versions() -> dict[str, str]:
    """The version of everything that a result depends on, as loaded and not as now installed."""
    libraries = {name: importlib.import_module(name).__version__ for name in _LIBRARIES}
    return {"cpcjax": __version__, "python": platform.python_version(), **libraries}


def _processor() -> str:
    """The processor's instruction sets, any of which the machine code may use."""
    with suppress(OSError, IndexError):
        return re.findall(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[0]
    return platform.node()


@functools.cache
def _installation() -> bytes:
    """A hash of the package's source, its libraries' versions and the processor."""
    parts = FORMAT_VERSION, versions(), platform.machine(), _processor()
    digest = hashlib.sha256(repr(parts).encode())
    for source in _STAMPS_AT_IMPORT or ():
        digest.update(source.read_bytes())
    return digest.digest()


def name_for(description: Json) -> str | None:
    """The name to store a program under, or None away from a single CPU process.

    It is also None once the source has changed on disk, as after `git pull`. The process then runs
    the old code, or after a reload a mixture, and the files describe neither.
    """
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    try:
        installation = _installation()
    except OSError:
        return None
    if not _STAMPS_AT_IMPORT or _source_stamps() != _STAMPS_AT_IMPORT:
        return None
    flags = _FLAGS_AT_IMPORT, os.environ.get("XLA_FLAGS")
    text = json.dumps([description, flags, jax.device_count()])
    return hashlib.sha256(installation + text.encode()).hexdigest()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> tuple[Json, bytes] | None:
    """The notes and the code that were stored under this name, if they are there and whole."""
    if (folder := private_part("programs")) is None:
        return None
    with suppress(OSError):
        stored = (folder / name).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if _checksum(name, content) == checksum:
            with suppress(OSError):
                os.utime(folder / name)  # a program that is in use is the last to be removed
            notes, code = content.split(b"\n", 1)
            return json.loads(notes), code
    return None


def write(name: str, notes: Json, code: bytes) -> None:
    """Store a program, and remove old ones to make room for it."""
    if (folder := private_part("programs")) is None:
        return
    content = json.dumps(notes | {"format_version": FORMAT_VERSION}).encode() + b"\n" + code
    with suppress(OSError):
        write_atomically(folder / name, _checksum(name, content) + content)
    trim(folder, MOST_BYTES, _is_program)


def _is_program(path: Path) -> bool:
    """Whether some release of cpcjax wrote this file, going by its name and its line of notes."""
    if not re.fullmatch("[0-9a-f]{64}", path.name):
        return False
    with path.open("rb") as file:
        file.seek(_CHECKSUM_BYTES)
        notes = file.readline(2**20)
    return notes.startswith(b"{") and b'"format_version": ' in notes


def folder_for_jax() -> Path | None:
    """A private folder for JAX's own compilation cache, trimmed to the same size as ours."""
    folder = private_part("compiled")
    if folder is not None:
        entry = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
        trim(folder, MOST_BYTES, lambda path: bool(entry.fullmatch(path.name)))
    return folder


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
