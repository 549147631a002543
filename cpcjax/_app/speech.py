"""What the commands for a live trial say: above all, what to do next."""

import os
import re
import shlex
from pathlib import Path

from cpcjax._guard.confirmation import wording
from cpcjax._step.api import Missing
from cpcjax._trial import confirming, sheets, words
from cpcjax._trial.store.record import Record
from cpcjax._trial.words import counted, fill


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
    if verdict and (why := wording.dead_end(verdict)):
        return (
            f"keep the baseline, and write the report. More rounds will not help: {why}.",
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
    rounds = len({x.sheet["code"].split("-")[0] for x in sheets.asks_of(record) if x.sheet})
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
