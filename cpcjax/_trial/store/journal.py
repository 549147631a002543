"""A trial's file: a list of JSON entries in SQLite, to which entries are only ever appended.

While SQLite writes, it keeps what it needs to undo the write in a second file, NAME-journal. If the
writer is killed, the next reader uses that file to repair the trial. A plain copy that is made in
between lacks it and may be damaged, which is why `backup` copies through SQLite.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from urllib.parse import quote

from cpcjax._host.codec import Json
from cpcjax._host.files import flush_to_disk, name_anew, partial_name, refuse_newer
from cpcjax._messages import phrase, warn

FORMAT_VERSION = 4
APPLICATION_ID = int.from_bytes(b"CPCJ", "big")
_STRICT_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)
_TABLE = (
    "CREATE TABLE entries (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL)"
)
_SNAPSHOT_TABLE = "CREATE TABLE IF NOT EXISTS snapshot (number INTEGER, crc INTEGER, state BLOB)"


class TrialFileError(OSError):
    """A trial's file could not be created, read or written. The file is as it was before."""


class Journal:
    """No lock is held between calls. A writer that has fallen behind is found out as it appends.

    Each entry's checksum continues from the one before, so the last one stands for all of them.
    `count` and `crc` are those of the entries that this object has read or written.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.count, self.crc = path.absolute(), 0, 0
        self.first_crc = 0  # that of the design, which tells one trial from another

    @classmethod
    def create(cls, path: Path, first: Json) -> "Journal":
        """A new file with one entry."""
        with _new_file(path, "create a trial") as partial:
            journal = cls(partial)
            with journal._connect("create the trial", "rwc") as connection:
                connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                connection.execute(_TABLE)
            journal.append(first)
        journal.path, journal.first_crc = path.absolute(), journal.crc
        return journal

    @contextmanager
    def _connect(self, purpose: str, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """A connection for one call. SQLite's errors become ones that say what to do."""
        try:
            uri = f"{file_uri(self.path)}?mode={mode}"
            with closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                # On macOS a plain fsync leaves the data in the disk's own cache.
                connection.execute("PRAGMA fullfsync = ON")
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
            f"{self.path} is damaged or not a trial ({why}): restore it from a backup, and first "
            f"delete {_undo_file(self.path).name} if that exists. If it is a copy, and a file "
            "whose name ends in -journal lies beside the original, copy the original with "
            + phrase("Trial.load(original).backup(path).", "cpcjax backup.")
        )

    def fallen_behind(self) -> TrialFileError:
        """The error for a writer that has not seen all of the file."""
        return TrialFileError(
            f"another writer has changed {self.path} since it was opened here, so nothing was "
            "written: open it again with Trial.load, and go on from there"
        )

    def has_changed(self) -> bool:
        """Whether the file now holds other entries than those that this object knows."""
        with self._connect("read the trial") as connection:
            return self._has_changed(connection)

    def _has_changed(self, connection: sqlite3.Connection) -> bool:
        last = connection.execute("SELECT number, crc FROM entries ORDER BY number DESC LIMIT 1")
        return (last.fetchone() or (0, 0)) != (self.count, self.crc)

    def backup(self, path: Path) -> None:
        """Copy the file as it is between two writes, and check the copy before it gets its name."""
        with _new_file(path, "back the trial up") as partial:
            copy = Journal(partial)
            with (
                self._connect("read the trial") as source,
                copy._connect("write the backup", "rwc") as target,
            ):
                # Unlike `backup`, which would wait for ever, a read gives up on a locked file.
                source.execute("BEGIN")
                self._has_changed(source)
                source.backup(target)
            copy.read()

    def append(self, *entries: Json, snapshot: bytes | None = None) -> None:
        """On return the entries are on disk. On an error, none is.

        A `snapshot` of the state that they lead to replaces the one before.
        """
        rows, crc = [], self.crc
        for number, entry in enumerate(entries, start=self.count + 1):
            text = _STRICT_JSON.encode(entry)
            rows.append((number, text, crc := zlib.crc32(text.encode(), crc)))
        with self._connect("write to the trial") as connection:
            connection.execute("BEGIN IMMEDIATE")
            if self._has_changed(connection):
                raise self.fallen_behind()
            connection.executemany("INSERT INTO entries VALUES (?, ?, ?)", rows)
            if snapshot is not None:
                connection.execute(_SNAPSHOT_TABLE)
                connection.execute("DELETE FROM snapshot")
                last = self.count + len(rows), crc, snapshot
                connection.execute("INSERT INTO snapshot VALUES (?, ?, ?)", last)
            # An older file's entries stay as they are, so its upgrade is part of this transaction.
            if connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            connection.execute("COMMIT")
        self.count, self.crc = self.count + len(rows), crc

    def read(self) -> list[Json]:
        """Every entry, checked.

        SQLite first undoes an unfinished write, and cannot tell if the file has been replaced by a
        backup since. So a file that is whole as it lies is copied first, and the copy is kept if
        the repair took anything away.
        """
        if not os.path.isfile(self.path):
            raise TrialFileError(f"there is no trial at {self.path}: check the path")
        if not os.path.exists(_undo_file(self.path)) or (copy := self._as_it_lies()) is None:
            return self._read()
        try:
            entries = self._read()
        except TrialFileError:
            warn(self._keep(copy))
            raise
        if copy.count > self.count or (copy.count == self.count and copy.crc != self.crc):
            warn(self._keep(copy))
        copy.path.unlink(missing_ok=True)
        return entries

    def _as_it_lies(self) -> "Journal | None":
        """A copy of the file with no repair, unless that is damaged."""
        copy = Journal(partial_name(self.path))
        try:
            with (
                self._connect("read the trial", "ro&immutable=1") as source,
                copy._connect("copy the trial", "rwc") as target,
            ):
                source.backup(target)
            copy._read()
        except TrialFileError:
            copy.path.unlink(missing_ok=True)
            return None
        return copy

    def _keep(self, copy: "Journal") -> str:
        kept = copy.path.replace(f"{self.path}.before-repair-{copy.crc:08x}")
        return (
            f"a writer that was killed had left {_undo_file(self.path).name}, and that has now "
            f"undone part of {self.path}. The file as it was before is kept as {kept}. If you had "
            "restored a backup, put that file in the trial's place. Otherwise only the command "
            "that was killed is undone, and you can delete that file"
        )

    def _read(self) -> list[Json]:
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
        self.first_crc = rows[0][1]
        return [json.loads(text) for text, _ in rows]

    def read_snapshot(self) -> tuple[int, bytes] | None:
        """A snapshot of entries that this object knows, and how many they are, if there is one."""
        with suppress(TrialFileError), self._connect("read the trial") as connection:
            return connection.execute(
                "SELECT number, CAST(state AS BLOB) FROM snapshot JOIN entries USING (number, crc) "
                "WHERE state NOT NULL AND number <= :count "
                "AND :crc = (SELECT crc FROM entries WHERE number = :count)",
                {"count": self.count, "crc": self.crc},
            ).fetchone()
        return None


def file_uri(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so a Windows share is written file:////server/share."""
    if path.drive.startswith("\\\\"):
        return f"file://{quote(path.as_posix())}"
    return f"file://{'/' * bool(path.drive)}{quote(os.fsencode(path.as_posix()), safe='/:')}"


def refuse_existing(path: Path) -> None:
    """A trial's file is never overwritten."""
    if os.path.lexists(path):
        cure = phrase("open it with Trial.load", "go on with it")
        raise TrialFileError(f"{path} already exists: {cure}, or choose another path")
    if os.path.lexists(undo := _undo_file(path)):
        raise TrialFileError(
            f"{undo} is left from a trial whose writer was killed, and would damage a new file at "
            f"{path}. If you moved that trial, move this file with it. If you deleted the trial, "
            "delete this file too"
        )


def _undo_file(path: Path) -> Path:
    return Path(f"{path}-journal")


@contextmanager
def _new_file(path: Path, purpose: str) -> Iterator[Path]:
    """A name under which to build a file that then becomes `path`, whole or not at all."""
    refuse_existing(path)
    partial = partial_name(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        _publish(partial, path)
    except OSError as error:
        raise TrialFileError(f"could not {purpose} at {path}: {error}") from None
    finally:
        if os.path.exists(partial):
            partial.unlink()


def _publish(partial: Path, path: Path) -> None:
    """Link the file into place, which never overwrites, and flush the folder to disk."""
    name_anew(partial, path)
    with suppress(OSError):  # As SQLite does, since not every system can flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            flush_to_disk(folder)
        finally:
            os.close(folder)
