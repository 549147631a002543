"""Looking at a trial and ending it: `confirm`, `recommend`, `log`, `report` and `backup`."""

from argparse import Namespace
from collections.abc import Mapping

from cpcjax._app import speech, values
from cpcjax._app.outputs import change, check_new_table, columns_of, write_table
from cpcjax._app.rounds import read_units
from cpcjax._trial import batches
from cpcjax._trial.trial import Trial
from cpcjax._warn import warn


def confirm(arguments: Namespace) -> None:
    """`cpcjax confirm`."""

    def act(trial: Trial) -> None:
        encoder = trial._record.design.action_encoder
        action: Mapping[str, object] | None = values.action("--action", arguments.action, encoder)
        exclude = values.exclusion(arguments.exclude, encoder)
        if arguments.best and trial._record.reader.usual is None:
            raise ValueError(
                "the baseline's action differs from unit to unit, so --best has nothing to compare "
                "with: name one of the actions that cpcjax status lists, with --action"
            )
        if arguments.best:
            best = trial.recommend(exclude=exclude)
            if best.is_fallback:
                raise ValueError(
                    "no single action looks both safe and better than the baseline's yet: ask and "
                    "tell more units, or name one with --action"
                )
            action, exclude = best.named, None
        has_names = trial._record.design.encoders.action is not None
        given = action if has_names or action is None else list(action.values())
        trial.confirm(action=given, exclude=exclude)

    trial, _ = change(arguments.trial, act)
    if awaited := len(trial._record.now.awaited):
        warn(
            f"the policy was frozen without the results of {speech.count(awaited, 'awaited unit')}"
        )
    verdict = trial._summary().verdict
    assert verdict is not None
    speech.say(f"The policy is frozen. {verdict.policy}")
    speech.say("\n".join(verdict.rule), indent="  ")
    speech.say(
        "From now on, a coin offers each unit either that or the baseline's action.\n"
        + verdict.findings[-1]
    )
    speech.say_next(*speech.next_step(trial, arguments.trial))


def recommend(arguments: Namespace) -> None:
    """`cpcjax recommend`."""
    check_new_table(arguments.out)
    trial = Trial.load(arguments.trial)
    units = read_units(trial._record, arguments, batches.MOST_UNITS)
    frame = trial.recommend_batch(
        units.page, baseline_action=units.baseline, id=units.id, exclude=units.exclude
    )
    found = columns_of(frame)
    carried = batches.carried(units.page, {}, units.id, list(found))
    write_table({units.id: found[units.id], **carried, **found}, arguments.out)
    moved = len(frame) - int(frame["is_fallback"].sum())
    speech.say(
        f"Wrote an action for {speech.count(len(frame), 'unit')} to {arguments.out}; {moved:,} "
        "of them differ from the baseline's. The trial's promise does not cover these units."
    )
    if not speech.is_frozen(trial):
        speech.say("These are the model's estimates, and no confirmation has tested them.")
    elif (verdict := trial.verdict(missing=arguments.missing)).decision == "adopt":
        return speech.say_next(f"give the units the actions in {arguments.out}.")
    else:
        speech.say(f"This policy has not been adopted. {str(verdict).splitlines()[0]}")
    speech.say_next(*speech.next_step(trial, arguments.trial, missing=arguments.missing))


def log(arguments: Namespace) -> None:
    """`cpcjax log`."""
    check_new_table(arguments.out)
    trial = Trial.load(arguments.trial)
    if not len(frame := trial.log()):
        raise ValueError("no result has been told yet: run cpcjax ask and cpcjax tell first")
    write_table(columns_of(frame), arguments.out)
    speech.say(f"Wrote {speech.count(len(frame), 'step')} to {arguments.out}.")
    speech.say_next(*speech.next_step(trial, arguments.trial))


def report(arguments: Namespace) -> None:
    """`cpcjax report`. A report can be made again at any time, so only one of those is replaced."""
    out = arguments.out or arguments.trial.with_suffix(".html")
    trial = Trial.load(arguments.trial)
    trial.report(out, missing=arguments.missing)
    speech.say(f"Wrote the report to {out}.")
    what, *lines = speech.next_step(trial, arguments.trial, missing=arguments.missing)
    if any(line.startswith(speech.command("report")) for line in lines):
        return speech.say_next("open it in a browser. It is one file, which you can print or send.")
    speech.say_next(f"open it in a browser. Then {what}", *lines)


def backup(arguments: Namespace) -> None:
    """`cpcjax backup`."""
    trial = Trial.load(arguments.trial)
    trial.backup(arguments.out)
    speech.say(
        f"Wrote a checked copy to {arguments.out}. Keep it elsewhere, and go on with the original."
    )
    speech.say_next(*speech.next_step(trial, arguments.trial))
