"""What the commands for a live trial write and say: new files, and above all what to do next."""

import math
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cpcjax import _messages as words
from cpcjax._guard.confirmation.verdict import dead_end
from cpcjax._host.files import write_new
from cpcjax._inputs.settings import MAX_STEPS
from cpcjax._messages import counted, fill
from cpcjax._step.api import Missing
from cpcjax._tables import write
from cpcjax._tables.pages import as_raw
from cpcjax._trial import confirming, opening, sheets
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


def say(text: str, indent: str = "") -> None:
    """Print paragraphs, one to a line of `text`."""
    for line in text.splitlines():
        print(fill(indent + line))


def command(name: str, *parts: object) -> str:
    """A line that the user can paste."""

    def quote(word: str) -> str:
        if os.name != "nt":
            return shlex.quote(word)
        return f'"{word}"' if re.search(r"[^\w./\\:=-]", word) else word

    return " ".join(["cpcjax", name, *(quote(str(part)) for part in parts)])


def say_next(what: str, *lines: str) -> None:
    print()
    say(f"Next: {what}")
    for line in lines:
        print(f"  {line}")


def is_frozen(record: Record) -> bool:
    """Whether a confirmation has begun."""
    comparison = record.guard.comparison
    return comparison is not None and record.now.issued >= int(comparison.start)


def next_step(
    record: Record, path: Path, sheet: Path | None = None, missing: Missing = "worst"
) -> tuple[str, ...]:
    """What to do now: a sentence, and the commands for it. `sheet` has just been written."""
    design, now = record.design, record.now
    option = ["--missing", missing] * (missing != "worst")
    left, report = design.settings.steps - now.issued, command("report", path, *option)
    if now.pending is not None:
        return ("a proposal that was asked with no id is pending. Tell it from Python.",)
    is_new_sheet = sheet is not None and bool(now.awaited)
    verdict = (
        confirming.verdict(record, missing) if is_frozen(record) and not is_new_sheet else None
    )
    decision = verdict and verdict.decision
    if decision == "adopt":
        apply = command("recommend", path, "UNITS", "--out", "actions.xlsx", *option)
        return (
            "the policy can be adopted. Write the report, and apply it to new units.",
            report,
            apply,
        )
    if decision == "reject":
        return "keep the baseline, and write the report.", report
    if now.awaited:
        names = " and ".join(map(repr, sheets.result_names(record.reader)))
        tell, which = command("tell", path, sheet or "SHEET"), counted(len(now.awaited), "unit")
        return (f"fill in {names} for the {which} still awaited, and tell the sheet.", tell)
    if verdict and (why := dead_end(verdict)):
        return (
            f"keep the baseline, and write the report. More rounds will not help: {why}.",
            report,
        )
    if verdict and verdict._caveats.may_extend and (not left or verdict._caveats.is_blocked):
        needed = min(float(verdict.steps_needed), MAX_STEPS - design.settings.steps)
        if math.isfinite(verdict.steps_needed) and needed:
            size = design.settings.batch
            more = command("extend", path, "--steps", math.ceil(needed / size) * size)
            return "add steps to reach an answer, or stop here and write the report.", more, report
    if not left and not verdict and record.guard.may_extend:
        more = command("extend", path, "--steps", design.settings.steps)
        return (
            "all steps are taken. Add more to go on or to confirm, or write the report.",
            more,
            report,
        )
    if not left:
        return (
            "all steps are taken, so write the report. To go on, start another trial with "
            f"--earlier {path}.",
            report,
        )
    has_units = design.context_encoder.names or record.reader.usual is None
    units = ["UNITS"] if has_units else ["--count", min(design.settings.batch, left)]
    rounds = len({x.round for x in sheets.asks_of(record) if x.sheet})
    ask = command("ask", path, *units, "--out", f"round{rounds + 1}.xlsx")
    what = f"ask for more units; {counted(left, 'step')} can still be taken."
    if not now.issued:
        what = "ask for the first round."
    if has_units:
        columns = [sheets.id_name(record.events), *design.context_encoder.names]
        if record.reader.usual is None:
            columns += [sheets.BASELINE + name for name in design.action_encoder.names]
        listed = ", ".join(map(words.text, columns))
        what += f" UNITS is a file with a row for each unit, and the columns {listed}."
    if decision is not None or not now.steps:
        return what, ask
    return f"{what} Or, to end with a verdict, confirm first.", ask, command("confirm", path)


def say_what_is_next(
    record: Record, path: Path, sheet: Path | None = None, missing: Missing = "worst"
) -> None:
    say_next(*next_step(record, path, sheet, missing))
