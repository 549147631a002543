"""Compiled programs on disk. Whatever goes wrong with them costs time, and nothing else.

A program's name is a hash of everything that decided it, so a stale one is never found. Its file
holds a checksum, one line of JSON, and then the executable.
"""

import functools
import hashlib
import importlib
import json
import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import jax

from cpcjax._host import cache_folder
from cpcjax._host.codec import Json
from cpcjax._host.files import write_atomically
from cpcjax._version import __version__

FORMAT_VERSION = 1
MOST_BYTES = 500e6  # beyond this, the programs that were used longest ago are removed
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
    if (folder := cache_folder.private_part("programs")) is None:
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
    if (folder := cache_folder.private_part("programs")) is None:
        return
    content = json.dumps(notes | {"format_version": FORMAT_VERSION}).encode() + b"\n" + code
    with suppress(OSError):
        write_atomically(folder / name, _checksum(name, content) + content)
    cache_folder.trim(folder, MOST_BYTES, _is_program)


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
    folder = cache_folder.private_part("compiled")
    if folder is not None:
        entry = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
        cache_folder.trim(folder, MOST_BYTES, lambda path: bool(entry.fullmatch(path.name)))
    return folder
