"""The folder of compiled programs. Whatever goes wrong with it costs time, and nothing else."""

import functools
import hashlib
import json
import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax

from cpcjax._host.codec import Json
from cpcjax._host.files import cache_folder, write_atomically
from cpcjax._version import __version__

FORMAT_VERSION = 1
MOST_BYTES = 500e6  # beyond this, the programs that were used longest ago are removed
_LIBRARIES = ("jax", "jaxlib", "tinygp", "equinox", "optax", "numpy", "scipy")


@functools.cache
def versions() -> dict[str, str]:
    """Of everything that a result depends on."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"cpcjax": __version__, "python": platform.python_version(), **libraries}


def _processor() -> str:
    """Machine code may use any instruction that this processor has."""
    with suppress(OSError, IndexError):
        return re.findall(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[0]
    return platform.node()


@functools.cache
def _installation() -> bytes:
    flags = os.environ.get("XLA_FLAGS")
    parts = FORMAT_VERSION, versions(), platform.machine(), _processor(), flags
    digest = hashlib.sha256(repr(parts).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def name_for(description: Json) -> str:
    """It changes with the description, the source, the libraries and the processor."""
    text = json.dumps([description, jax.device_count()])
    return hashlib.sha256(_installation() + text.encode()).hexdigest()


def _path(name: str) -> Path:
    return cache_folder() / "programs" / name


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> tuple[Json, bytes] | None:
    """The notes and the code that were stored under this name, if they are there and whole."""
    with suppress(OSError):
        stored = _path(name).read_bytes()
        if _checksum(name, stored[32:]) == stored[:32]:
            with suppress(OSError):
                os.utime(_path(name))
            notes, code = stored[32:].split(b"\n", 1)
            return json.loads(notes), code
    return None


def write(name: str, notes: Json, code: bytes) -> None:
    content = json.dumps(notes | {"format_version": FORMAT_VERSION}).encode() + b"\n" + code
    with suppress(OSError):
        write_atomically(_path(name), _checksum(name, content) + content)
        room = MOST_BYTES
        for path in sorted(_path(name).parent.iterdir(), key=os.path.getmtime, reverse=True):
            if (room := room - path.stat().st_size) < 0:
                path.unlink()
