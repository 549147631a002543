"""Looking at a trial and ending it: `status`, `confirm`, `recommend`, `log`, `report`, `backup`."""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from cpcjax import _messages as words
from cpcjax._app import speech, values
from cpcjax._app.rounds import read_units
from cpcjax._app.speech import change, check_new_table, columns_of, write_table
from cpcjax._host.codec import Json
from cpcjax._messages import counted, some_ids, warn
from cpcjax._step.api import fills_gaps
from cpcjax._trial import confirming, finishing, opening, sheets
from cpcjax._trial import log as logs
from cpcjax._trial.excluding import read_excluded
from cpcjax._trial.report import page
from cpcjax._trial.report.summary import summarise
from cpcjax._trial.store.record import Record

FORMAT_VERSION = 1  # of the JSON
MOST_LISTED = 5  # actions


def status(arguments: Namespace) -> None:
    """Nothing is stored."""
    record = opening.load(arguments.trial)
    summary = summarise(record, fills_gaps(arguments.missing))
    awaited = [x.id for x in sheets.awaited(record)]
    what, *lines = speech.next_step(record, arguments.trial, missing=arguments.missing)
    if arguments.json:
        more: Json = {"awaited_ids": awaited, "next": {"advice": what, "commands": lines}}
        print(json.dumps({"format_version": FORMAT_VERSION} | summary.as_json() | more, indent=2))
        return
    print(summary)
    if awaited:
        print()
        speech.say(f"Awaited: id {some_ids(awaited)}. If their sheet is lost, use cpcjax sheet.")
    if summary.told and summary.verdict is None:
        _print_best_actions(record)
        if summary.left:
            _print_rule(record)
            print()
            speech.say(str(confirming.verdict(record)))
    speech.say_next(what, *lines)


def _print_rule(record: Record) -> None:
    """Only where the best action may depend on the unit, and there is a model to say how."""
    if not record.design.context_encoder.names:
        return
    try:
        rule = confirming.rule(record)
    except ValueError:
        return
    print("\nThe rule that cpcjax confirm would freeze now:")
    speech.say(str(rule), indent="  ")


def _print_best_actions(record: Record) -> None:
    """What there is to confirm. A search of the user's own has no model to ask."""
    names = record.design.action_encoder.names
    try:
        effects: Any = columns_of(finishing.effects(record, None, None).head(MOST_LISTED))
    except ValueError:
        return
    print("\nThe best actions so far, with the gain that the model estimates for each:")
    for row in zip(*effects.values(), strict=True):
        (tried, gain, low, high), is_safe = row[len(names) : len(names) + 4], row[-1]
        action = words.action(dict(zip(names, row, strict=False)), digits=10)
        print(
            f"  {action}: {gain:+.3g} ({low:+.3g} to {high:+.3g}), tried "
            f"{counted(tried, 'time')}{'' if is_safe else ', not known to be safe'}"
        )


def confirm(arguments: Namespace) -> None:
    """`cpcjax confirm`."""

    def act(record: Record) -> None:
        encoder = record.design.action_encoder
        action: Mapping[str, object] | None = values.action("--action", arguments.action, encoder)
        exclude = values.exclusion(arguments.exclude, encoder)
        if arguments.best and record.reader.usual is None:
            raise ValueError(
                "the baseline's action differs from unit to unit, so --best has nothing to compare "
                "with: name one of the actions that cpcjax status lists, with --action"
            )
        if arguments.best:
            best = confirming.recommend(record, None, None, exclude)
            if best.is_fallback:
                raise ValueError(
                    "no single action looks both safe and better than the baseline's yet: ask and "
                    "tell more units, or name one with --action"
                )
            action, exclude = best.named, None
        encoded = action and encoder.encode(encoder.read(action, "action"), "action")[0]
        confirming.freeze(record, encoded, read_excluded(exclude, record.design))  # type: ignore[arg-type]

    record, _ = change(arguments.trial, act)
    if awaited := len(record.now.awaited):
        warn(f"the policy was frozen without the results of {counted(awaited, 'awaited unit')}")
    verdict = summarise(record).verdict
    assert verdict is not None
    speech.say(f"The policy is frozen. {verdict.policy}")
    speech.say("\n".join(verdict.rule), indent="  ")
    speech.say(
        "From now on, a coin offers each unit either that or the baseline's action.\n"
        + verdict.findings[-1]
    )
    speech.say_what_is_next(record, arguments.trial)


def recommend(arguments: Namespace) -> None:
    """`cpcjax recommend`."""
    check_new_table(arguments.out)
    record = opening.load(arguments.trial)
    units = read_units(record, arguments, sheets.MOST_UNITS)
    frame = sheets.recommend(record, units.page, units.baseline, units.id, units.exclude, None)
    found = columns_of(frame)
    carried = sheets.carried(units.page, {}, units.id, list(found))
    write_table({units.id: found[units.id], **carried, **found}, arguments.out)
    moved = len(frame) - int(frame["is_fallback"].sum())
    speech.say(
        f"Wrote an action for {counted(len(frame), 'unit')} to {arguments.out}; {moved:,} "
        "of them differ from the baseline's. The trial's promise does not cover these units."
    )
    if not speech.is_frozen(record):
        speech.say("These are the model's estimates, and no confirmation has tested them.")
    elif (verdict := confirming.verdict(record, arguments.missing)).decision == "adopt":
        return speech.say_next(f"give the units the actions in {arguments.out}.")
    else:
        speech.say(f"This policy has not been adopted. {str(verdict).splitlines()[0]}")
    speech.say_what_is_next(record, arguments.trial, missing=arguments.missing)


def log(arguments: Namespace) -> None:
    """`cpcjax log`."""
    check_new_table(arguments.out)
    record = opening.load(arguments.trial)
    if not len(frame := logs.log(record.now.steps, record.reader)):
        raise ValueError("no result has been told yet: run cpcjax ask and cpcjax tell first")
    write_table(columns_of(frame), arguments.out)
    speech.say(f"Wrote {counted(len(frame), 'step')} to {arguments.out}.")
    speech.say_what_is_next(record, arguments.trial)


def report(arguments: Namespace) -> None:
    """`cpcjax report`. A report can be made again at any time, so only one of those is replaced."""
    out = arguments.out or arguments.trial.with_suffix(".html")
    record = opening.load(arguments.trial)
    page.write_report(record, out, fills_gaps(arguments.missing))
    speech.say(f"Wrote the report to {out}.")
    what, *lines = speech.next_step(record, arguments.trial, missing=arguments.missing)
    if any(line.startswith(speech.command("report")) for line in lines):
        return speech.say_next("open it in a browser. It is one file, which you can print or send.")
    speech.say_next(f"open it in a browser. Then {what}", *lines)


def backup(arguments: Namespace) -> None:
    """`cpcjax backup`."""
    record = opening.load(arguments.trial)
    assert record.journal is not None
    record.journal.backup(arguments.out)
    speech.say(
        f"Wrote a checked copy to {arguments.out}. Keep it elsewhere, and go on with the original."
    )
    speech.say_what_is_next(record, arguments.trial)
