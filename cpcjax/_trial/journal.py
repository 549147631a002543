"""A trial's file: an append-only list of JSON entries in SQLite."""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from cpcjax._host.codec import Json
from cpcjax._host.files import flush_to_disk, partial_name, refuse_newer

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"CPCJ", "big")
_TABLE = (
    "CREATE TABLE entries (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL)"
)


class TrialFileError(OSError):
    """A trial's file could not be created, read or written. The file is as it was before."""


class Journal:
    """No lock is held between calls. A writer that has fallen behind is found out as it appends.

    Each entry's checksum continues from the one before, so it vouches for all of them.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.count, self.crc = path.absolute(), 0, 0

    @classmethod
    def create(cls, path: Path, first: Json) -> "Journal":
        """Build the file under another name, then link it into place, which never overwrites."""
        refuse_existing(path)
        journal = cls(partial_name(path))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with journal._connect("create the trial", "rwc") as connection:
                connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                connection.execute(_TABLE)
            journal.append(first)
            _publish(journal.path, path)
        except OSError as error:
            raise TrialFileError(f"could not create a trial at {path}: {error}") from None
        finally:
            if journal.path.exists():
                journal.path.unlink()
        journal.path = path.absolute()
        return journal

    @contextmanager
    def _connect(self, purpose: str, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        try:
            uri = f"{file_uri(self.path)}?mode={mode}"
            with closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute(
                    "PRAGMA fullfsync = ON"
                )  # macOS's fsync stops at the disk's cache
                yield connection
        except sqlite3.OperationalError as error:
            raise TrialFileError(
                f"could not {purpose} at {self.path} ({error}); nothing was changed: check the "
                "disk, the permissions and other programs that have it open, then try again"
            ) from None
        except sqlite3.DatabaseError as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, why: str) -> TrialFileError:
        return TrialFileError(
            f"{self.path} is damaged or not a trial ({why}): restore it from a copy"
        )

    def append(self, *entries: Json) -> None:
        """On return the entries are on disk. On an error, none is."""
        rows, crc = [], self.crc
        for number, entry in enumerate(entries, start=self.count + 1):
            text = json.dumps(entry, allow_nan=False)
            rows.append((number, text, crc := zlib.crc32(text.encode(), crc)))
        with self._connect("write to the trial") as connection:
            connection.execute("BEGIN IMMEDIATE")
            last = connection.execute(
                "SELECT number, crc FROM entries ORDER BY number DESC LIMIT 1"
            )
            if (last.fetchone() or (0, 0)) != (self.count, self.crc):
                raise TrialFileError(
                    f"another writer has changed {self.path} since it was opened here; nothing "
                    "was written: use Trial.load to go on from the file"
                )
            connection.executemany("INSERT INTO entries VALUES (?, ?, ?)", rows)
            # An older file's entries stay as they are, so its upgrade is part of this transaction.
            if connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            connection.execute("COMMIT")
        self.count, self.crc = self.count + len(rows), crc

    def read(self) -> list[Json]:
        """Every entry, checked."""
        if not self.path.is_file():
            raise TrialFileError(f"there is no trial at {self.path}: check the path")
        with self._connect("read the trial") as connection:
            connection.execute("BEGIN")

            def pragma(name: str) -> Json:
                return connection.execute(f"PRAGMA {name}").fetchone()[0]

            if pragma("application_id") != APPLICATION_ID:
                raise self._damaged("it does not start as a trial does")
            try:
                refuse_newer(pragma("user_version"), FORMAT_VERSION, self.path)
            except ValueError as error:
                raise TrialFileError(str(error)) from None
            whole = self.path.stat().st_size >= pragma("page_count") * pragma("page_size")
            if not whole or pragma("integrity_check") != "ok":
                raise self._damaged("it is cut short or corrupt")
            rows = connection.execute(
                "SELECT CAST(json AS BLOB), crc FROM entries ORDER BY number"
            ).fetchall()
        for text, crc in rows:
            self.count, self.crc = self.count + 1, zlib.crc32(text, self.crc)
            if crc != self.crc:
                raise self._damaged(f"entry {self.count} fails its checksum")
        if not rows:
            raise self._damaged("it is empty")
        return [json.loads(text) for text, _ in rows]


def file_uri(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so a Windows share is written file:////server/share."""
    if path.drive.startswith("\\\\"):
        return f"file://{quote(path.as_posix())}"
    return f"file://{'/' * bool(path.drive)}{quote(os.fsencode(path.as_posix()), safe='/:')}"


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise TrialFileError(
            f"{path} already exists: open it with Trial.load, or choose another path"
        )


def _publish(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without links: claim the name, then move onto the claim
        path.touch(exist_ok=False)
        partial.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            flush_to_disk(folder)
        finally:
            os.close(folder)
