"""`cpcjax status`: where a trial stands, in words or as JSON."""

import json
from argparse import Namespace
from typing import Any

from cpcjax._app import speech
from cpcjax._app.outputs import columns_of
from cpcjax._host.codec import Json
from cpcjax._trial import batches
from cpcjax._trial.results import some_ids
from cpcjax._trial.trial import Trial

FORMAT_VERSION = 1  # of the JSON
MOST_LISTED = 5  # actions


def status(arguments: Namespace) -> None:
    """Nothing is stored."""
    trial = Trial.load(arguments.trial)
    summary, awaited = (
        trial._summary(arguments.missing),
        [x.id for x in batches.awaited(trial._record)],
    )
    what, *lines = speech.next_step(trial, arguments.trial, missing=arguments.missing)
    if arguments.json:
        more: Json = {"awaited_ids": awaited, "next": {"advice": what, "commands": lines}}
        print(json.dumps({"format_version": FORMAT_VERSION} | summary.as_json() | more, indent=2))
        return
    print(speech.in_flags(str(summary)))
    if awaited:
        print()
        speech.say(f"Awaited: id {some_ids(awaited)}. If their sheet is lost, use cpcjax sheet.")
    if summary.told and summary.verdict is None:
        _print_best_actions(trial)
        if summary.left:
            _print_rule(trial)
            print()
            speech.say(str(trial.verdict()))
    speech.say_next(what, *lines)


def _print_rule(trial: Trial) -> None:
    """Only where the best action may depend on the unit, and there is a model to say how."""
    if not trial._record.design.context_encoder.names:
        return
    try:
        rule = trial.rule()
    except ValueError:
        return
    print("\nThe rule that cpcjax confirm would freeze now:")
    speech.say(str(rule), indent="  ")


def _print_best_actions(trial: Trial) -> None:
    """What there is to confirm. A search of the user's own has no model to ask."""
    names = trial._record.design.action_encoder.names
    try:
        effects: Any = columns_of(trial.effects().head(MOST_LISTED))
    except ValueError:
        return
    print("\nThe best actions so far, with the gain that the model estimates for each:")
    for row in zip(*effects.values(), strict=True):
        (tried, gain, low, high), is_safe = row[len(names) : len(names) + 4], row[-1]
        action = speech.in_words(dict(zip(names, row, strict=False)))
        print(
            f"  {action}: {gain:+.3g} ({low:+.3g} to {high:+.3g}), tried "
            f"{speech.count(tried, 'time')}{'' if is_safe else ', not known to be safe'}"
        )
