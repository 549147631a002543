"""Small tools for files: atomic writes, the cache folder, and text as people save it."""

import codecs
import os
import re
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path, with ~ for the home folder, unless it exists only under a folder named ~."""
    literal, expanded = Path(path), Path(os.path.expanduser(path))
    return literal if literal.exists() and not expanded.exists() else expanded


def flush_to_disk(descriptor: int) -> None:
    """`fsync`, which on macOS leaves the data in the disk's own cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    return as_path(os.environ.get("CPCJAX_CACHE") or platformdirs.user_cache_dir("cpcjax"))


def partial_name(path: Path) -> Path:
    """A name beside `path` to build it under."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """A reader sees the whole file or none of it, even after a crash."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            flush_to_disk(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def decode(content: bytes) -> str:
    """UTF-8 or UTF-16, marked or not. Anything else is taken for Windows' Western code page."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    # Byte by byte, as a file that two programs have edited may hold both.
    text = content.decode("utf-8-sig", "surrogateescape")
    return re.sub(
        "[\udc80-\udcff]+",
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
        text,
    )


def refuse_newer(found: int, known: int, what: object) -> None:
    if found > known:
        raise ValueError(
            f"{what} has format version {found}, newer than {known}: upgrade cpcjax to open it"
        )
