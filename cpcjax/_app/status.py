"""`cpcjax status`: where a trial stands, in words or as JSON."""

import json
from argparse import Namespace
from typing import Any

from cpcjax._app import speech
from cpcjax._app.outputs import columns_of
from cpcjax._host.codec import Json
from cpcjax._step.api import fills_gaps
from cpcjax._trial import confirming, finishing, opening, sheets, words
from cpcjax._trial.report.summary import summarise
from cpcjax._trial.store.record import Record
from cpcjax._trial.words import counted, some_ids

FORMAT_VERSION = 1  # of the JSON
MOST_LISTED = 5  # actions


def status(arguments: Namespace) -> None:
    """Nothing is stored."""
    record = opening.load(arguments.trial)
    summary, awaited = (
        summarise(record, fills_gaps(arguments.missing)),
        [x.id for x in sheets.awaited(record)],
    )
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
