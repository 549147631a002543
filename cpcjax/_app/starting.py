"""From files of past units to a trial: `plan`, `init`, `extend` and `recalibrate`."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpcjax import _messages as words
from cpcjax._app import speech, values
from cpcjax._app.flags import targets
from cpcjax._app.speech import change
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import historical
from cpcjax._inputs.history import History, ends_in_a_total
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.weights import Weights
from cpcjax._messages import counted
from cpcjax._tables import columns
from cpcjax._tables.pages import Page, find_summaries, open_page, without_units
from cpcjax._tables.read import Cell
from cpcjax._tables.spelling import name_key
from cpcjax._trial import extending, opening, sheets, telling
from cpcjax._trial.design import Design, make_design
from cpcjax._trial.plan.plan import make_plan
from cpcjax._trial.report.promises import gain_of
from cpcjax._trial.report.summary import summarise
from cpcjax._trial.results import require_within
from cpcjax._trial.store.events import Event
from cpcjax._trial.store.journal import refuse_existing
from cpcjax._trial.store.record import Record

Columns = dict[str, list[Cell]]


class Roles(NamedTuple):
    """Which columns of a table of runs are what.

    Attributes:
        context, action: The names of those columns.
        outcomes: The limits of each outcome's column, if it has any.
        objective: The objective's column, unless that is the outcome. A table may lack it.
        sign: −1 if a lower objective is better.
        text: The columns that hold labels, whatever they look like.
    """

    context: Sequence[str]
    action: Sequence[str]
    outcomes: dict[str, Sequence[float] | None]
    objective: str | None = None
    sign: int = 1
    text: Collection[str] = ()


def _is_text(page: Page, name: str, roles: Roles, like: Columns) -> bool:
    if name in like:
        return any(isinstance(x, str) for x in like[name])
    return name in roles.text or columns.is_text(page, name)


def _column(page: Page, name: str, roles: Roles, like: Columns) -> list[Cell]:
    """A column of the context or the action. If it is in `like` too, it takes that one's type."""
    if _is_text(page, name, roles, like):
        if name in roles.context and name not in (*like, *roles.text):
            columns.warn_of_percentages(page, name)
        known = dict.fromkeys(like.get(name, ()))
        found = columns.labels(page, name, may_lack=name in roles.context, known=known)
    else:
        cure = f"correct the value, or if this column holds labels add --text {name}"
        found = columns.numbers(page, name, cure=cure)
    if name in roles.action:
        columns.require_filled(page, name, found)
    return found


def read_candidates(path: Path, roles: Roles, like: Columns, cost: str | None) -> Columns:
    """Each different row of the action's columns, with its cost if there is one."""
    names = [*roles.action, *filter(None, [cost])]
    page = open_page(path, names)
    find_summaries(page, ())
    found = [_column(page, name, roles, like) for name in roles.action]
    if cost is not None:
        found.append(columns.numbers(page, cost, cure="give the cost as a plain number"))
        columns.require_filled(page, cost, found[-1])
    page.faults.refuse()
    rows = dict.fromkeys(zip(*found, strict=True))
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def read_runs(path: Path, roles: Roles, like: Columns, optional: Sequence[str] = ()) -> Columns:
    """A history, or earlier runs, which may lack the `optional` columns. Only the context may have
    gaps."""
    needed = [x for x in (*roles.context, *roles.action, *roles.outcomes) if x not in optional]
    objective = [*optional, *filter(None, [roles.objective])]
    page = without_units(open_page(path, needed, objective), is_strict=False)
    find_summaries(page)
    parts = [x for x in (*roles.context, *roles.action) if x in page.wanted]
    outcomes = [x for x in roles.outcomes if x in page.wanted]
    if outcomes:
        page.require(list(roles.outcomes))
    page = replace(page, labels=[name for name in parts if _is_text(page, name, roles, like)])
    found = {name: _column(page, name, roles, like) for name in parts}
    for name in (name for name in page.wanted if name not in found):
        found[name] = columns.results(page, name)
        columns.require_filled(page, name, found[name])
        require_within(page, name, np.array(found[name], float), roles.outcomes.get(name))
    if not page.faults and ends_in_a_total(np.array([found[x] for x in outcomes], float).T):
        what = f"{next(iter(roles.outcomes))!r} is the sum of the rows above, so this is a total"
        page.fault(-1, f"{what} and not a unit", "drop the row")
    page.faults.refuse()
    columns.warn_of_gaps(page, {name: found[name] for name in roles.context})
    return found


def _as_history(runs: Columns, roles: Roles) -> History:
    objective = runs.get(roles.objective or "")
    if objective and any(isinstance(x, str) for x in objective):
        raise ValueError(f"--objective is {roles.objective!r}, which holds text: name a number")
    outcome = {name: np.array(runs[name], float) for name in roles.outcomes if name in runs}
    return History(
        context={name: runs[name] for name in roles.context} or None,
        action={name: runs[name] for name in roles.action},
        outcome=outcome or None,
        objective=None if objective is None else roles.sign * np.array(objective, float),
    )


def _roles(arguments: Namespace) -> Roles:
    """This also gathers each outcome's flags as `promises`. The first outcome's stay in place."""
    arguments.promises = values.promises(arguments)
    vars(arguments).update(vars(arguments.promises[0]))
    parts = [*arguments.context, *arguments.action]
    names = [*parts, *(x.outcome for x in arguments.promises)]
    if len(set(map(name_key, names))) < len(names):
        raise ValueError("--context, --action and --outcome must name different columns")
    if strays := set(arguments.text or ()).difference(parts):
        raise ValueError(f"--text names {min(strays)!r}: name columns of --context or --action")
    limits = {x.outcome: x.limits for x in arguments.promises}
    return Roles(arguments.context, arguments.action, limits, text=arguments.text or ())


def _with_objective(roles: Roles, arguments: Namespace) -> Roles:
    """The roles with the objective's column, unless the objective is simply the outcome."""
    is_lowered, given = arguments.minimize_objective, arguments.objective
    if given is None and is_lowered:
        raise ValueError("--minimize-objective needs --objective: for the outcome, use --minimize")
    known = {name_key(x): x for x in (*roles.context, *roles.action, *roles.outcomes)}
    name = given and known.get(name_key(given), given)
    if name in roles.context:
        raise ValueError("--objective names a column of the context: name a result or an action")
    if len(roles.outcomes) > 1:
        name = name or arguments.outcome
        is_lowered |= any(x.minimize for x in arguments.promises if x.outcome == name)
    elif name is None or (name == arguments.outcome and (arguments.minimize or not is_lowered)):
        return roles
    return roles._replace(objective=name, sign=-1 if is_lowered else 1)


def _read_past(
    arguments: Namespace, roles: Roles, like: Columns, is_needed: bool
) -> tuple[Columns, Weights | None]:
    """The history, and the weights that pick the rows of `--baseline` out of several actions.

    Where no promise needs it, it may lack the outcomes and the action, or be left out altogether.
    """
    path, typed = arguments.history, arguments.baseline
    if path is None and (roles.context or typed is None):
        raise ValueError(
            "--context needs --history, to show what units are like. With --randomised, a file of "
            "some units with no outcomes will do"
            if roles.context
            else "with no --history, say what the baseline's action is, with --baseline"
        )
    optional = [] if is_needed else [*roles.outcomes, *(roles.action if typed else ())]
    past = {} if path is None else read_runs(path, roles, like, optional)
    if typed is None:
        return past, None
    page = values.typed_page("--baseline", values.by_column("--baseline", typed, roles.action))
    usual = {name: _column(page, name, roles, like | past)[0] for name in roles.action}
    page.faults.refuse()
    rows = max(map(len, past.values()), default=1)
    past = {name: [cell] * rows for name, cell in usual.items()} | past
    taken = set(zip(*(past[name] for name in roles.action), strict=True))
    if tuple(usual.values()) not in taken and is_needed:
        raise ValueError(
            f"no row of {path} has {words.action(usual)}: check --baseline, since the history must "
            "show how the baseline does"
        )
    return past, None if taken == {tuple(usual.values())} else Weights(baseline_action=usual)


def _design(arguments: Namespace, roles: Roles, **more: Any) -> tuple[Design, Columns]:
    """The design that the files and flags describe, and the values that each column has had."""
    settings = Settings(**targets(arguments), omega=arguments.omega or 0.0)
    constraints = values.constraints(arguments.promises, arguments.action)
    is_needed, path = any(historical(tuple(constraints))), arguments.candidates
    if is_needed and arguments.history is None:
        raise ValueError(
            "this promise needs the baseline's past outcomes: give a file of them, after --history "
            "for init. If you have none, use --randomised with --limits and --baseline"
        )
    offered = read_candidates(path, roles, {}, more.get("cost")) if path else {}
    past, weights = _read_past(arguments, roles, offered, is_needed)
    candidates = offered or _any_candidates({name: past[name] for name in roles.action})
    more |= {"constraints": constraints, "weights": weights}
    design = make_design(candidates, _as_history(past, roles), settings, **more)
    design = replace(design, names=design.names._replace(outcome=tuple(roles.outcomes)))
    return design, {name: [*offered.get(name, ()), *cells] for name, cells in past.items()}


def _any_candidates(actions: Columns) -> Box | Columns:
    """Stand-in candidates that span the history's actions, for a plan that is given none."""
    if any(isinstance(column[0], str | bool) for column in actions.values()):
        return {name: column[:1] for name, column in actions.items()}
    numbers = np.array(list(actions.values()), float)
    low, high = numbers.min(axis=1), numbers.max(axis=1)
    high += np.where(low < high, 0, np.maximum(np.abs(high), 1))
    return Box(*(dict(zip(actions, corner, strict=True)) for corner in (low, high)), points=8)


def plan(arguments: Namespace) -> None:
    """`cpcjax plan`: read a history's file, and print the plan of a trial on it."""
    print(make_plan(opening.create(_design(arguments, _roles(arguments))[0])))
    files = ["--history", arguments.history] * bool(arguments.history)
    files += ["--candidates", arguments.candidates or "CANDIDATES"]
    speech.say_next(
        "when the plan suits you, start the trial with the same flags.",
        f"{speech.command('init', 'my.trial', *files)} ...",
    )


def _read_earlier(path: Path, roles: Roles, like: Columns) -> History | Record:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(15) == b"SQLite format 3":
                return opening.load(path)
    return _as_history(read_runs(path, roles, like), roles)


def init(arguments: Namespace) -> None:
    """`cpcjax init`. Every file is read and checked before the trial's is created."""
    refuse_existing(arguments.trial)
    roles = _with_objective(_roles(arguments), arguments)
    named = [*roles.action, *roles.outcomes, roles.objective or ""]
    if clash := [x for x in named if name_key(x) in map(name_key, (*sheets.NOTES, sheets.CODE))]:
        raise ValueError(f"a sheet has a column {clash[0]!r} of its own: rename yours")
    if arguments.cost and name_key(arguments.cost) in map(name_key, (*named, *roles.context)):
        raise ValueError("--cost must name a column of its own, which only the candidates need")
    objective = None if roles.objective else "outcome"
    design, like = _design(
        arguments, roles, seed=arguments.seed, objective=objective, cost=arguments.cost
    )
    if roles.objective is not None:
        design = replace(design, sheet={"objective": roles.objective, "sign": roles.sign})
    earlier = arguments.earlier and _read_earlier(arguments.earlier, roles, like)
    record = opening.create(design, runs=earlier, path=arguments.trial)
    speech.say(_describe(record, arguments))
    found = make_plan(record)
    print(f"\n{found}")
    what, *lines = speech.next_step(record, arguments.trial)
    if found.warnings or found.advice:
        what += f" To follow the plan's advice first, delete {arguments.trial} and run init again."
    speech.say_next(what, *lines)


def _describe(record: Record, arguments: Namespace) -> str:
    """How the files were read, so that a user sees at once if a column was taken wrongly."""
    design, usual = record.design, record.reader.usual
    assert design.history is not None
    kinds = [
        words.text(x.name)
        + (f" ({counted(len(x.levels), 'label')})" if x.levels else " (a number)")
        for x in (*design.context_encoder.columns, *design.action_encoder.columns)
    ]
    split = len(design.context_encoder.columns)
    baseline = "The baseline's action differs from unit to unit."
    if usual is not None:
        baseline = (
            f"The baseline is {words.action(design.action_encoder.rows(usual)[0], digits=10)}."
        )
    name, sign = gain_of(design)
    past = f"{counted(design.history.size, 'row')} of history"
    past = past if design.history.has_outcomes else "no past outcomes"
    earlier = counted(design.earlier.size, "earlier run") if design.earlier else ""
    return (
        f"Created {arguments.trial} for {counted(design.settings.steps, 'step')}, from "
        f"{past}{earlier and ', '}{earlier} and "
        f"{counted(len(design.candidates), 'candidate')}.\n"  # type: ignore[arg-type]
        f"Context: {', '.join(kinds[:split]) or 'none'}. Action: {', '.join(kinds[split:])}.\n"
        f"{baseline} The trial looks for the {'lowest' if sign < 0 else 'highest'} "
        f"{name}."
    )


def _as_the_trial_has_them(design: Design) -> tuple[Roles, Columns]:
    """The roles of a trial's columns, and their levels, so that a new file gets the same types."""
    context, action = design.context_encoder, design.action_encoder
    limits = dict(zip(design.outcome_names, (c.limits for c in design.constraints), strict=True))
    like = {x.name: list(x.values or x.levels) for x in (*context.columns, *action.columns)}
    return Roles(context.names, action.names, limits), like


def extend(arguments: Namespace) -> None:
    """`cpcjax extend`."""
    if arguments.steps is None and arguments.candidates is None:
        raise ValueError("say what to add, with --steps N or --candidates FILE or both")

    def act(record: Record) -> Design:
        before, path = record.design, arguments.candidates
        new: list[Event] = []
        if arguments.steps is not None:
            new.append(extending.more_steps(record, arguments.steps))
        if path is not None:
            more = read_candidates(path, *_as_the_trial_has_them(before), before.cost)
            new.append(extending.more_candidates(record, more))
        extending.grow(record, *new)
        return before

    record, before = change(arguments.trial, act)
    after = record.design
    if count := after.growth.candidates - before.growth.candidates:
        levels = "".join(f" The column {x}." for x in extending.new_levels(before, after))
        speech.say(f"Added {counted(count, 'candidate')}.{levels}")
    if arguments.steps:
        speech.say(f"The trial now has {counted(after.settings.steps, 'step')}.")
        speech.say("\n".join(account.promise for account in summarise(record).promises))
    speech.say_what_is_next(record, arguments.trial)


def recalibrate(arguments: Namespace) -> None:
    """`cpcjax recalibrate`."""

    def act(record: Record) -> int:
        roles, like = _as_the_trial_has_them(record.design)
        history = _as_history(read_runs(arguments.history, roles, like), roles)
        telling.recalibrate(record, history)
        return len(history.outcome)

    record, rows = change(arguments.trial, act)
    speech.say(f"The bound on the baseline now rests on these {counted(rows, 'row')}.")
    speech.say_what_is_next(record, arguments.trial)
