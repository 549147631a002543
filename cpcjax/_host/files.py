"""Small tools for files: paths, atomic writes and format versions."""

import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path, with ~ for the home folder, unless it exists only under a folder named ~."""
    literal, expanded = Path(path), Path(os.path.expanduser(path))
    return literal if os.path.exists(literal) and not os.path.exists(expanded) else expanded


def flush_to_disk(descriptor: int) -> None:
    """`fsync`, which on macOS leaves the data in the disk's own cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def partial_name(path: Path) -> Path:
    """A name beside `path` to build it under, which is short however long that one is."""
    return path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.partial")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Write a file so that a reader sees all of it or none of it, even after a crash."""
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


def write_new(path: Path, content: bytes) -> None:
    """`write_atomically`, which raises `FileExistsError` in place of replacing a file."""
    partial = partial_name(path)
    try:
        write_atomically(partial, content)
        name_anew(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def name_anew(partial: Path, path: Path) -> None:
    """Give a finished file its name, and raise `FileExistsError` in place of replacing another."""
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without links: claim the name, then move onto the claim
        path.touch(exist_ok=False)
        partial.replace(path)


def refuse_newer(found: int, known: int, what: object) -> None:
    """Refuse a file that a later release wrote, as this one might misread it."""
    if found > known:
        raise ValueError(
            f"{what} has format version {found}, newer than {known}: upgrade cpcjax to open it"
        )
