"""The commands of a round: `ask` and `sheet` write its sheet, and the others store its results."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from cpcjax._app import speech, values
from cpcjax._app.speech import change, check_new_table, write_table
from cpcjax._messages import counted, some_ids, warn
from cpcjax._reasons import Reason
from cpcjax._tables import write
from cpcjax._tables.columns import is_blank
from cpcjax._tables.pages import MissingColumnsError, Page, page_of
from cpcjax._tables.read import Cell
from cpcjax._trial import asking, confirming, opening, results, sheets, telling
from cpcjax._trial.asking import MOST_AWAITED
from cpcjax._trial.results import read_results
from cpcjax._trial.store.events import Ask, Id
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step


class UnitsGiven(NamedTuple):
    """A table of units, and what the flags say of their actions."""

    page: Page
    id: str
    baseline: dict[str, Cell] | None
    exclude: values.Excluded | None


def read_units(record: Record, arguments: Namespace, most_rows: int) -> UnitsGiven:
    """The units of `ask` or `recommend`."""
    encoder, id = record.design.action_encoder, _id_name(record, arguments)
    baseline = values.action("--baseline", arguments.baseline, encoder)
    exclude = values.exclusion(arguments.exclude, encoder)
    if arguments.units is None:
        return UnitsGiven(_numbered_units(record, arguments.count, id), id, baseline, exclude)
    try:
        page = sheets.units_page(record.reader, arguments.units, id, most_rows)
    except MissingColumnsError as error:
        if id in error.names:
            raise ValueError(
                f"{error}. If another column names the units, give it with --id"
            ) from None
        raise
    return UnitsGiven(page, id, baseline, exclude)


def _id_name(record: Record, arguments: Namespace) -> str:
    return arguments.id or sheets.id_name(record.events)


def _numbered_units(record: Record, wanted: int | None, id: str) -> Page:
    """Units with no context, whose ids are their steps' numbers unless those are in use."""
    if names := record.design.context_encoder.names:
        raise ValueError(
            f"this trial needs each unit's context: give a file of units with the columns "
            f"{[id, *names]}"
        )
    settings, issued = record.design.settings, record.now.issued
    size = max(min(settings.batch, settings.steps - issued), 1) if wanted is None else wanted
    if size < 1:
        raise ValueError(f"--count is {size}: ask for at least one unit")
    asking.refuse_too_many(record, size)
    free = (number for number in count(issued + 1) if str(number) not in record.ids)
    return page_of({id: list(islice(free, size))}, "units", [id])


def _asked_before(record: Record, units: UnitsGiven) -> list[Ask] | None:
    """The proposals, if every one of these units is awaited and was asked for in just this way."""
    reader, known = record.reader, record.now.awaited
    if not all(str(x) in known for x in sheets.read_ids(units.page.aside(), units.id)):
        return None
    requests = sheets.read_requests(reader, units.page, units.baseline, None, units.id)
    requests = sheets.excluding(reader, requests, units.exclude, None)
    asked = [known[str(request.id)] for request in requests]
    for before, request in zip(asked, requests, strict=True):
        is_same = before.was_for(request.context, request.baselines, before.suggestion)
        if not is_same or (request.excluded and request.excluded.words != before.excluded):
            raise ValueError(
                f"id {before.id!r} is in use: it was asked with another context, baseline or "
                "exclusion, and a proposal cannot be taken back. Give new units ids of their own. "
                "If a proposal cannot be carried out, take the baseline's action and put that in "
                "the sheet"
            )
    return asked


def ask(arguments: Namespace) -> None:
    """`cpcjax ask`. The proposals are stored first, so a sheet never shows one that is not."""
    if arguments.units is not None and arguments.count is not None:
        raise ValueError("give a file of units or --count, not both")
    check_new_table(arguments.out)

    def act(record: Record) -> tuple[list[Ask], str]:
        units = read_units(record, arguments, MOST_AWAITED)
        if (asked := _asked_before(record, units)) is not None:
            speech.say("These units were asked before, so they get the same proposals again.")
            return asked, units.id
        options = units.baseline, None, units.id, units.exclude, None
        return sheets.ask(record, units.page, *options), units.id

    record, (asked, id) = change(arguments.trial, act)
    try:
        _write_sheet(record, asked, id, arguments.out)
    except OSError as error:
        again = speech.command("sheet", arguments.trial, "--out", "FILE")
        raise OSError(f"{error}. The proposals are stored, so get them with: {again}") from None
    speech.say_what_is_next(record, arguments.trial, arguments.out)


def sheet(arguments: Namespace) -> None:
    """`cpcjax sheet`."""
    check_new_table(arguments.out)
    record = opening.load(arguments.trial)
    if not (asked := sheets.awaited(record)):
        raise ValueError("no unit is awaited: cpcjax log writes those that were told")
    _write_sheet(record, asked, sheets.id_name(asked), arguments.out)
    speech.say_what_is_next(record, arguments.trial, arguments.out)


def _write_sheet(record: Record, asked: Sequence[Ask], id: str, path: Path) -> None:
    columns = sheets.sheet_columns(record.reader, asked, id)
    write_table(columns, path)
    reasons = Counter(Reason(int(x.proposal.reason)).name for x in asked if x.proposal.is_fallback)
    why = ", ".join(f"{number} {name}" for name, number in reasons.most_common())
    speech.say(
        f"Wrote {counted(len(asked), 'proposal')} to {path}: {len(asked) - reasons.total():,} "
        f"of a new action, and {reasons.total():,} of the baseline's{why and f' ({why})'}."
    )
    labels = [x.name for x in record.design.action_encoder.columns if x.kind == "text"]
    fragile = [x for name in (id, *labels) for x in columns[name] if write.is_fragile(x)]
    if fragile and path.suffix.lower() != ".xlsx":
        warn(
            f"a spreadsheet that opens {path} will show {fragile[0]!r} as a number or a date. "
            f"The column {sheets.CODE!r} still tells the rows apart, and .xlsx avoids this"
        )


def tell(arguments: Namespace) -> None:
    """`cpcjax tell`."""

    def act(record: Record) -> tuple[results.Results, set[Id], list[Step]]:
        found = read_results(
            record, arguments.sheet, _id_name(record, arguments), absent=arguments.absent
        )
        if not (found.told or found.unchanged):
            names = " or ".join(map(repr, sheets.result_names(record.reader)))
            raise ValueError(
                f"no row of {arguments.sheet} has a value for {names}: fill in the results, and "
                "save the file before you tell it"
            )
        half = set() if arguments.partial else {id for ids in found.gaps.values() for id in ids}
        return found, half, telling.tell(record, [x for x in found.told if x.id not in half])

    record, (found, half, steps) = change(arguments.trial, act)
    skipped = f" Skipped {found.unchanged:,} told before." * bool(found.unchanged)
    if arguments.absent is not None:
        absent = counted(sum(step.result.is_absent for step in steps), "unit")
        skipped = (
            f" Filled in {arguments.absent:g} for {absent} that the file does not list.{skipped}"
        )
    speech.say(f"Stored {counted(len(steps), 'result')}.{skipped}{_notable(steps)}")
    if half:
        lacking = (f"{name!r} in id {some_ids(ids)}" for name, ids in found.gaps.items())
        warn(
            f"left {counted(len(half), 'row')} open, for lack of {' and of '.join(lacking)}. "
            "Fill in the rest and tell the sheet again, or add --partial if it will never come"
        )
    elif found.gaps:
        warn(results.describe_gaps(found.gaps, record.design.outcome_names))
    _conclude(record, arguments.trial)


def _notable(steps: Sequence[Step]) -> str:
    """The steps that were flagged, or took an action of their own."""
    groups = {
        "Flagged, as possibly harmed": [x.ask.id for x in steps if x.feedback.is_flagged],
        "Given another action than the proposed one or the baseline's": [
            x.ask.id for x in steps if x.overridden
        ],
    }
    return "".join(
        f"\n{what}: {counted(len(ids), 'unit')} (id {some_ids(ids)})."
        for what, ids in groups.items()
        if ids
    )


def _conclude(record: Record, path: Path) -> None:
    now, steps = record.now, record.design.settings.steps
    speech.say(f"Of {steps:,} steps, {len(now.steps):,} are told and {len(now.awaited):,} awaited.")
    if speech.is_frozen(record):
        speech.say(str(confirming.verdict(record)).splitlines()[0])
    speech.say_what_is_next(record, path)


def _typed_correction(record: Record, id: str, unit: str, words: list[str]) -> Page:
    """A sheet of one row: the unit's action as it was told, with the typed values."""
    encoder, measured = record.design.action_encoder, sheets.result_names(record.reader)
    typed = dict(values.pairs("--set", words, [*measured, *encoder.names]))
    step = next((x for x in record.now.steps if str(x.ask.id) == unit), None)
    if step is None:
        raise ValueError(f"id {unit!r} has not been told: check the id, or tell its sheet first")
    if blank := [name for name, text in typed.items() if name in measured and is_blank(text)]:
        raise ValueError(f"--set has no number for {blank[0]!r}: give the right value")
    row = {id: unit, **dict.fromkeys(measured), **encoder.rows(step.action[None])[0], **typed}
    return values.typed_page("--set", row)


def correct(arguments: Namespace) -> None:
    """`cpcjax correct`."""
    is_typed = arguments.unit is not None and arguments.set is not None
    if is_typed == (arguments.sheet is not None) or (arguments.unit is None) != (
        arguments.set is None
    ):
        raise ValueError("give the mended sheet, or else --unit ID with --set COLUMN=VALUE")

    def act(record: Record) -> tuple[results.Results, list[Step]]:
        id = _id_name(record, arguments)
        table = arguments.sheet or _typed_correction(record, id, arguments.unit, arguments.set)
        found = read_results(record, table, id, may_change=True, may_undo=is_typed)
        return found, telling.correct(record, *found.changed) if found.changed else []

    record, (found, steps) = change(arguments.trial, act)
    speech.say(f"Corrected {counted(len(steps), 'result')}.")
    for step in steps:
        print(f"  id {step.ask.id!r}: {results.describe_correction(step, record.reader)}")
    if notable := _notable(steps):
        speech.say(notable.strip())
    if found.told:
        warn(f"{counted(len(found.told), 'row')} of the sheet had not been told, and still wait")
    _conclude(record, arguments.trial)


def give_up(arguments: Namespace) -> None:
    """`cpcjax give-up`."""
    if bool(arguments.ids) == arguments.all:
        raise ValueError("name the units to give up on by their ids, or else add --all")

    def act(record: Record) -> list[Step]:
        ids = dict.fromkeys(arguments.ids or record.now.awaited)
        if strays := [id for id in ids if id not in record.now.awaited]:
            raise ValueError(
                f"id {some_ids(strays)} is not awaited, so nothing was stored: cpcjax sheet writes "
                "the units that are"
            )
        return telling.give_up(record, ids)

    record, steps = change(arguments.trial, act)
    speech.say(
        f"Gave up on {counted(len(steps), 'unit')}. If a result comes after all, add it with "
        f"cpcjax correct.{_notable(steps)}"
    )
    _conclude(record, arguments.trial)
