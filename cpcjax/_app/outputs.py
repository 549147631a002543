"""What the commands write: changes to a trial, and new files that never replace another."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cpcjax._host.files import write_new
from cpcjax._tables import write
from cpcjax._tables.pages import as_raw
from cpcjax._trial import opening
from cpcjax._trial.store.journal import TrialFileError
from cpcjax._trial.store.record import Record

if TYPE_CHECKING:
    import pandas

ATTEMPTS = 20  # Each one that fails means that another command has succeeded.
_Done = TypeVar("_Done")


def change(path: Path, act: Callable[[Record], _Done]) -> tuple[Record, _Done]:
    """Open the trial and act on it, in one transaction. If another command writes first, nothing
    is stored, and the action is checked and worked out again from the trial as it then is."""
    for _ in range(ATTEMPTS - 1):
        record = opening.load(path)
        try:
            return record, act(record)
        except TrialFileError:
            if record.journal is None or not record.journal.has_changed():
                raise
    record = opening.load(path)
    return record, act(record)


def check_new_table(path: Path) -> None:
    """Refuse a place where a table could not be written, before anything is stored."""
    if os.path.lexists(path):
        raise ValueError(
            f"{path} exists and may hold results, so it is left alone: choose another --out"
        )
    if path.suffix.lower() not in write.SUFFIXES:
        raise ValueError(f"--out is {path}: choose a name that ends in .xlsx, .csv or .tsv")
    if max(len(os.fsencode(part)) for part in path.parts) > 255:
        raise ValueError("the name after --out is too long for a file: choose a shorter one")
    folder = next(x for x in path.absolute().parents if x.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} is not a folder that you can write in: choose another --out")


def write_table(columns: write.Columns, path: Path) -> None:
    """Write a new file, whole or not at all."""
    try:
        write_new(path, write.to_bytes(columns, path.suffix))
    except OSError as error:
        raise OSError(f"could not write {path} ({error.strerror}): choose another --out") from None


def columns_of(frame: "pandas.DataFrame") -> write.Columns:
    return {str(name): list(map(as_raw, column.tolist())) for name, column in frame.items()}
