"""Making a trial's record, and opening one that is stored."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpcjax._host import codec
from cpcjax._host.process import collector_paused
from cpcjax._inputs.history import History
from cpcjax._inputs.settings import Settings
from cpcjax._messages import phrase, warn
from cpcjax._trial import confirming, earlier
from cpcjax._trial.design import Design
from cpcjax._trial.functions import NO_FUNCTIONS, Functions
from cpcjax._trial.store import formats, recognition
from cpcjax._trial.store.events import Event
from cpcjax._trial.store.journal import Journal, TrialFileError
from cpcjax._trial.store.record import Record


def create(
    design: Design,
    functions: Functions = NO_FUNCTIONS,
    runs: History | Record | None = None,
    path: Path | None = None,
) -> Record:
    """A trial with no step yet. Earlier `runs` give its search a start, and `path` is its file."""
    if isinstance(runs, Record):
        design = replace(design, earlier=earlier.encode(earlier.from_record(runs), design))
    elif isinstance(runs, History):
        design = replace(design, earlier=earlier.encode(earlier.from_history(runs, design), design))
    elif runs is not None:
        raise ValueError(
            "earlier must be a cpcjax.History(context=..., action=..., outcome=...) or a Trial: "
            "open a stored one with Trial.load"
        )
    record = Record(design, functions, [], None)
    if (stated := design.lipschitz) and np.isinf(stated.constants).all(axis=1).any():
        name = design.action_encoder.names[0]
        warn(
            "lipschitz applies to none of the action's columns, since a change of category has no "
            "size. To say what any change of one can cost, name it: "
            + phrase(f"lipschitz={{{name!r}: ...}}", f"--lipschitz {name}=L")
        )
    if path is not None:
        record.journal = Journal.create(path, formats.design_entry(design, record.guard))
    return record


@collector_paused()
def load(
    path: Path, functions: Functions = NO_FUNCTIONS, settings: Settings | None = None
) -> Record:
    """The stored trial. The user's functions are checked against the values that it holds."""
    journal = Journal(path)
    first, *rest = journal.read()
    design = formats.read_design(first, settings)
    recognition.check_functions(design, functions, codec.decode(first["samples"]))
    record = resume(
        design, functions, [formats.read_event(x, design, functions) for x in rest], journal
    )
    if formats.misapplied_lipschitz(design) is not None:
        warn(formats.explain_misapplied(design, is_waiting=bool(record.now.waiting)))
    if record.has_moved:
        warn(confirming.MOVED)
    return record


def resume(
    design: Design, functions: Functions, past: Sequence[Event], journal: Journal | None
) -> Record:
    """The trial after these events, which another process or release may have worked out."""
    record = Record(design, functions, past, journal)
    record.has_moved = confirming.has_moved(record)
    return record


def latest(record: Record) -> Record:
    """The record to read from: this one, or a newer one if another writer has been at work.

    This one stays as it is, and so stays barred from writing. If it caught up, a result that was
    meant for its own pending proposal could be told for the other writer's.
    """
    known = record.newer or record
    if known.journal is None or not known.journal.path.exists():
        return known
    journal = Journal(known.journal.path)
    try:
        if not known.journal.has_changed():
            return known
        entries = journal.read()
    except TrialFileError as error:
        warn(f"{error}. What you see here is the trial as this program last knew it.")
        return known
    if journal.first_crc != known.journal.first_crc:
        raise TrialFileError(f"{journal.path} now holds another trial: open it with Trial.load")
    newer = record.detached()
    newer.journal = journal
    newer.take_up([formats.read_event(x, record.first, record.functions) for x in entries[1:]])
    newer.has_moved, record.newer = confirming.has_moved(newer), newer
    return newer
