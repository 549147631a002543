"""What the commands for a live trial say: above all, what to do next."""

import os
import re
import shlex
import textwrap
from collections.abc import Mapping
from pathlib import Path

from cpcjax._guard.confirmation import wording
from cpcjax._step.api import Missing
from cpcjax._trial import batches
from cpcjax._trial.trial import Trial

WIDTH = 96
# The library's cures name its Python. Here is each one's form on the command line.
_FLAGS = {
    r"open it with Trial\.load, or choose another path": "go on with it, or choose another name",
    r"open the original with Trial\.load and copy it with trial\.backup\(path\)": (
        "copy the original with cpcjax backup"
    ),
    r"pass the same( settings)? to Trial\.load.*": "this trial can be run only from Python",
    r"in\s+Weights\(baseline_action=\.\.\.\)": "with --baseline",
    r"Constraint\(average=True,\s+limits=\.\.\.\)": "--average with --limits",
    r"limits=\(low, high\)": "--limits LOW HIGH",
    r"with baseline_action=\.\.\.": "with --baseline or in the units' columns baseline_COLUMN",
    r"effects\(\) or recommend\(\) gives": "cpcjax status lists",
    r"cpcjax\.Range\(low, high\)": "LOW..HIGH",
    r"lipschitz=\{'(.*)': \.\.\.\}": r"--lipschitz \1=L",
    r"\bcall (confirm|tell)\b": r"run cpcjax \1",
    r"\buse (correct|recommend)\b": r"use cpcjax \1",
    r'missing="random"': "--missing random",
    r"with trial\.correct\(id=\.\.\.\)": "with cpcjax correct",
}


def in_flags(message: str) -> str:
    """The library's message, with its cure in the command's terms."""
    for python, flags in _FLAGS.items():
        message = re.sub(python, flags, message)
    return message


def say(text: str, indent: str = "") -> None:
    """Print paragraphs, one to a line of `text`."""
    for line in in_flags(text).splitlines():
        margins = {"initial_indent": indent, "subsequent_indent": 2 * indent}
        print(textwrap.fill(line, WIDTH, break_on_hyphens=False, break_long_words=False, **margins))  # type: ignore[arg-type]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shown(cell: object) -> str:
    """A user's value, with nothing in it that a terminal would act on."""
    text = f"{cell:.10g}" if isinstance(cell, float) else str(cell)
    return text if text.isprintable() else repr(text)


def in_words(action: Mapping[str, object]) -> str:
    return ", ".join(f"{shown(name)} = {shown(cell)}" for name, cell in action.items())


def command(name: str, *words: object) -> str:
    """A line that the user can paste."""

    def quote(word: str) -> str:
        if os.name != "nt":
            return shlex.quote(word)
        return f'"{word}"' if re.search(r"[^\w./\\:=-]", word) else word

    return " ".join(["cpcjax", name, *(quote(str(word)) for word in words)])


def say_next(what: str, *lines: str) -> None:
    print()
    say(f"Next: {what}")
    for line in lines:
        print(f"  {line}")


def is_frozen(trial: Trial) -> bool:
    """Whether a confirmation has begun."""
    now = trial._record.now
    comparison = now.state.guard.comparison
    return comparison is not None and now.issued >= int(comparison.start)


def next_step(
    trial: Trial, path: Path, sheet: Path | None = None, missing: Missing = "worst"
) -> tuple[str, ...]:
    """What to do now: a sentence, and the commands for it. `sheet` has just been written."""
    record = trial._record
    design, now = record.design, record.now
    option = ["--missing", missing] * (missing != "worst")
    left, report = design.settings.steps - now.issued, command("report", path, *option)
    if now.pending is not None:
        return ("a proposal that was asked with no id is pending. Tell it from Python.",)
    is_new_sheet = sheet is not None and bool(now.awaited)
    verdict = trial.verdict(missing=missing) if is_frozen(trial) and not is_new_sheet else None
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
        names = " and ".join(map(repr, batches.result_names(record.reader)))
        tell, which = command("tell", path, sheet or "SHEET"), count(len(now.awaited), "unit")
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
    rounds = len({x.sheet["code"].split("-")[0] for x in batches.asks_of(record) if x.sheet})
    ask = command("ask", path, *units, "--out", f"round{rounds + 1}.xlsx")
    what = f"ask for more units; {count(left, 'step')} can still be taken."
    if not now.issued:
        what = "ask for the first round."
    if has_units:
        columns = [batches.id_name(record.events), *design.context_encoder.names]
        if record.reader.usual is None:
            columns += [batches.BASELINE + name for name in design.action_encoder.names]
        listed = ", ".join(map(shown, columns))
        what += f" UNITS is a file with a row for each unit, and the columns {listed}."
    if decision is not None or not now.steps:
        return what, ask
    return f"{what} Or, to end with a verdict, confirm first.", ask, command("confirm", path)
