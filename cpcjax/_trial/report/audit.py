"""What an auditor asks of a trial: its corrections, its design, its dates and its versions."""

import platform
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

import numpy as np

from cpcjax import _messages as words
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.settings import as_rules
from cpcjax._messages import counted, listed, number
from cpcjax._tables.encoder import ColumnEncoder
from cpcjax._trial.design import Design
from cpcjax._trial.report.promises import called, gain_of, objective_of
from cpcjax._trial.store import events
from cpcjax._trial.store.journal import Journal
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step
from cpcjax._version import __version__

MOST_CORRECTIONS = 200  # that are listed, the latest first
MOST_ADDED = 4  # candidates that are named, of each addition
MOST_ITEMS = 20  # of any other list

Facts = list[tuple[str, list[str]]]  # a heading and its lines


class Correction(NamedTuple):
    step: int
    id: str
    at: str
    changes: list[tuple[str, str, str]]  # what, before and after


def when(at: str) -> str:
    """A stored time, to the minute."""
    return f"{at[:16].replace('T', ' ')} UTC"


def corrections(record: Record) -> tuple[list[Correction], int]:
    """The latest of them, and how many there are in all."""
    every = [(x, i) for x in record.now.steps for i in range(1, len(x.versions))]
    every.sort(
        key=lambda pair: (pair[0].versions[pair[1]].at, pair[0].number, pair[1]), reverse=True
    )
    return [_correction(record.design, *pair) for pair in every[:MOST_CORRECTIONS]], len(every)


def _correction(design: Design, step: Step, version: int) -> Correction:
    def told(result: events.Tell) -> Iterator[tuple[str, str]]:
        objective, sign = objective_of(design)
        names = [*called(design), *[objective] * (not design.objective_is_outcome)]
        for name, value in zip(names, [*result.outcome, sign * result.objective], strict=False):
            yield name, "missing" if np.isnan(value) else f"{value:.12g}"
        taken = step.proposal.action if result.action is None else result.action
        yield "the action", words.action(design.action_encoder.rows(np.ravel(taken))[0])

    pairs = zip(told(step.versions[version - 1]), told(step.versions[version]), strict=True)
    return Correction(
        step=step.number,
        id="" if step.ask.id is None else words.text(step.ask.id),
        at=when(step.versions[version].at),
        changes=[(name, old, new) for (name, old), (_, new) in pairs if old != new],
    )


def facts(record: Record) -> Facts:
    """A heading with no lines is left out."""
    design, usual = record.design, record.reader.usual
    baselines = ["Given with each unit."]
    if usual is not None:
        baselines = list(map(words.action, design.action_encoder.rows(usual)))
    earlier = [] if design.earlier is None else [design.earlier.size]
    safe = [] if design.safe_actions is None else design.action_encoder.rows(design.safe_actions)
    excluded = Counter(
        x.excluded for x in record.events if isinstance(x, events.Ask) and x.excluded
    )
    found = [
        ("Candidates", _candidates(design)),
        ("Baseline", baselines),
        ("History", _history(record)),
        ("Earlier runs", [f"{counted(n, 'run')}, seen by the search alone." for n in earlier]),
        ("Outcomes", list(map(_outcome, called(design), design.constraints))),
        ("Objective", [_objective(design)]),
        ("Filled in", _filled_in(record)),
        ("Declared safe", list(map(words.action, safe))),
        (
            "Excluded",
            [f"{words.text(x)} ({counted(n, 'unit')})" for x, n in excluded.most_common()],
        ),
        ("Settings", _settings(record)),
        ("Dates", _dates(record)),
        *_provenance(record),
    ]
    return [(heading, _first_few(lines)) for heading, lines in found if lines]


def _first_few(lines: list[str]) -> list[str]:
    return lines[:MOST_ITEMS] + [f"and {len(lines) - MOST_ITEMS:,} more"] * (
        len(lines) > MOST_ITEMS
    )


def _candidates(design: Design) -> list[str]:
    given, encoder = design.candidates, design.action_encoder
    if isinstance(given, Box):
        count, table = "Any action within these ranges.", np.stack([given.lower, given.upper])
    else:
        count, table = counted(len(given), "action"), given
        count += " drawn from a space, and their recombinations." if design.blocks else "."

    def values(column: ColumnEncoder, cells: list) -> str:
        distinct = list(dict.fromkeys(cells) if column.kind == "text" else sorted(set(cells)))
        if column.kind != "text" and (isinstance(given, Box) or len(distinct) > 8):
            return f"{words.text(distinct[0])} to {words.text(distinct[-1])}"
        return listed(distinct)

    columns = zip(encoder.columns, encoder.decode(table).values(), strict=True)
    return [count, *(f"{words.text(x.name)}: {values(x, y.tolist())}" for x, y in columns)]


def _history(record: Record) -> list[str]:
    design, history = record.design, record.design.history
    if history is None:
        return []
    lines = [f"{counted(history.size, 'row')}." if history.has_outcomes else "No past outcomes."]
    if train := history.train_rows:
        lines[0] += f" Of those, {train:,} were set aside to fit the model of the baseline."
    if names := design.context_encoder.names:
        lines.append(f"Known of each unit: {listed(names, 30)}.")
    if functions := sorted(record.functions.given):
        lines.append(f"The user's own functions: {listed(functions)}.")
    if design.baseline_action is not None and record.guard.historical.any():
        lines.append("Only the rows that took the baseline's action bound it.")
    if design.trial_contexts is not None:
        lines.append(f"Weighted towards {counted(len(design.trial_contexts), 'context')}.")
    return lines


def _objective(design: Design) -> str:
    name, sign = gain_of(design)
    return f"To {'lower' if sign < 0 else 'raise'} {name}."


def _filled_in(record: Record) -> list[str]:
    values = Counter(x.result.outcome[0] for x in record.now.steps if x.result.is_absent)
    return [
        f"{counted(count, 'unit')} that an export did not list, with {value:g} for every result."
        for value, count in values.items()
    ]


def _outcome(name: str, constraint: Constraint) -> str:
    parts = [f"{'lower' if constraint.minimize else 'higher'} is better"]
    if constraint.limits is not None:
        parts.append("limits {} to {}".format(*(number(float(x), 6) for x in constraint.limits)))
    if (slope := constraint.lipschitz) is not None:
        stated = slope if isinstance(slope, dict) else {"": np.asarray(slope).tolist()}
        each = (f"{x} for {column}" if column else x for column, x in stated.items())
        parts.append(f"Lipschitz constant {listed(each)}, which is assumed and cannot be checked")
    return f"{name}: {'; '.join(parts)}"


def _settings(record: Record) -> list[str]:
    design, guard = record.design, record.now.state.guard
    settings = design.settings
    figures = {
        "steps": [settings.steps],
        "alpha": [settings.alpha],
        "omega": np.asarray(guard.ledgers.each_step.omega)[guard.relative],
        "epsilon": np.asarray(guard.epsilon) if guard.bounded.any() else [],
        "eta": [] if guard.averaged.all() else [guard.schedule.eta],
        "confidence": [settings.confidence],
        "control": [guard.control],
        "confirm_at": [settings.confirm_at],
        "beta": [settings._fixed_beta],
        "batch": [settings.batch],
        "delay": [settings.delay or None],
    }
    shown = {name: [f"{float(x):.6g}" for x in xs if x is not None] for name, xs in figures.items()}
    numbers = [f"{name} {' and '.join(xs)}" for name, xs in shown.items() if xs]
    rules = [x for x in ("default", "paper") if as_rules(x) == settings.preset]
    lines = [", ".join([*numbers, f"seed {design.seed}"])]
    lines.append(f"The {rules[0]} preset." if rules else "Rules of the user's own.")
    options = "search", "objective_prior", "outcome_prior", "drift", "changepoint"
    if given := [name for name in options if getattr(settings, name) is not None] + [
        "a function for beta"
    ] * callable(settings.beta):
        lines.append(f"Also set: {listed(given)}.")
    return lines


def _dates(record: Record) -> list[str]:
    asks, tells = (
        [x for x in record.events if type(x) is kind] for kind in (events.Ask, events.Tell)
    )
    marks = {id(x): "the first proposal" for x in asks[:1]}
    marks |= {id(x): "the latest result" for x in tells[-1:]}
    kinds = {
        events.Confirm: "a policy was frozen for confirmation",
        events.Reweight: "the history was reweighted",
        events.Recalibrate: "fresh outcomes of the baseline replaced the history's",
    }
    for x in record.events:
        if isinstance(x, events.Extend):
            marks[id(x)] = f"the trial was extended to {counted(x.steps, 'step')}"
        elif isinstance(x, events.Add):
            rows = record.design.action_encoder.rows(x.candidates[:MOST_ADDED])
            named = "; ".join(map(words.action, rows)) + "; …" * (len(x.candidates) > len(rows))
            marks[id(x)] = f"{counted(len(x.candidates), 'candidate')} added ({named})"
    each = ((x.at, marks.get(id(x)) or kinds.get(type(x))) for x in record.events)
    return [f"{when(at)}: {what}" for at, what in each if what]


def _provenance(record: Record) -> Facts:
    libraries = ", ".join(f"{x} {metadata.version(x)}" for x in ("jax", "numpy"))
    versions = [
        f"Reported by cpcjax {__version__}, {libraries}, Python {platform.python_version()}."
    ]
    if (journal := record.journal) is None:
        return [("Record", ["In memory only, with no file."]), ("Versions", versions)]
    stored = (
        f"{words.text(journal.path.name)}: {journal.count:,} entries, checksum {journal.crc:08x}."
    )
    if journal.path.exists():
        first = Journal(journal.path).read()[0]
        made = f" on {when(first['at'])}" if "at" in first else ""
        versions.insert(
            0, f"Started with cpcjax {first.get('cpcjax', 'of an early release')}{made}."
        )
    return [("Record", [stored]), ("Versions", versions)]
