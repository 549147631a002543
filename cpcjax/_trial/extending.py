"""Giving a trial more steps or more candidates. `store.growth` says what each does to its state."""

import numpy as np

from cpcjax import _messages as words
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.settings import MAX_STEPS
from cpcjax._inputs.values import Data, require_count
from cpcjax._messages import phrase, warn
from cpcjax._tables.read import as_mapping, count_rows, read_table
from cpcjax._trial import confirming
from cpcjax._trial.design import Design
from cpcjax._trial.encoders import take_costs, without_repeats
from cpcjax._trial.store.events import Add, Event, Extend
from cpcjax._trial.store.record import Record

AFTER_A_LOOK = (
    "the budget of flags holds however the trial's length was chosen. The bound's misses are at "
    "most epsilon of the steps on average only if the decision to go on did not depend on the "
    "results"
)


def grow(record: Record, *new: Event) -> None:
    """Store all of these additions, or none."""
    record.grow(new)
    if any(isinstance(x, Extend) for x in new) and record.guard.bounded.any() and record.now.steps:
        warn(AFTER_A_LOOK)


def more_steps(record: Record, steps: int) -> Extend:
    require_count("steps", steps, 1, MAX_STEPS)
    if not record.guard.may_extend:
        raise ValueError(
            "with confidence, the promise for each step needs the number of steps to be fixed "
            "before any result is seen, so this trial cannot be extended: start another, with "
            + phrase("earlier=trial", "--earlier and this trial's file")
        )
    if (total := record.design.settings.steps + int(steps)) > MAX_STEPS:
        raise ValueError(
            f"the trial would have {total:,} steps, over the limit of {MAX_STEPS:,}: add fewer"
        )
    return Extend(steps=total, is_searching=confirming.frozen(record) is None)


def more_candidates(record: Record, candidates: Data) -> Add:
    design, encoder = record.design, record.design.action_encoder
    if isinstance(design.candidates, Box):
        raise ValueError(
            "this trial searches a Box, which has no list of candidates to add to: start another "
            "with a wider one, and with earlier=trial"
        )
    if confirming.frozen(record) is not None:
        raise ValueError(
            "a policy is frozen and the search learns no more, so new candidates would never be "
            "tried: start another trial that has them, with "
            + phrase("earlier=trial", "--earlier and this trial's file")
        )
    costs = None
    if design.cost is None:
        table = encoder.read(candidates, "candidates")
    else:
        named = read_table(as_mapping(candidates), "candidates")
        table, costs = take_costs(named, design.cost, len(design.candidates))
        table = encoder.match(table, "candidates")
    if not count_rows(table):
        raise ValueError("candidates has no rows: give a row for each action to add")
    wider = encoder.with_levels(table, "candidates")
    old = wider.encode(encoder.decode(design.candidates), "") if wider != encoder else None
    old = design.candidates.reshape(len(design.candidates), -1) if old is None else old
    rows = np.vstack([old, wider.encode(table, "candidates")])
    costs = None if costs is None else np.append(design.costs, costs)  # type: ignore[arg-type]
    is_new = without_repeats(rows, costs, wider)
    if not len(kept := is_new[is_new >= len(old)]):
        raise ValueError("the trial has every one of these candidates already: list new ones")
    return Add(
        candidates=rows[kept],
        costs=None if costs is None else costs[kept],
        encoder=None if wider == encoder else wider,
    )


def new_levels(before: Design, after: Design) -> list[str]:
    """In words, each column's levels that only the later design has."""
    pairs = zip(before.action_encoder.columns, after.action_encoder.columns, strict=True)
    return [
        f"{words.text(new.name)} may now also be {words.listed(new.levels[len(old.levels) :])}"
        for old, new in pairs
        if new.levels != old.levels
    ]
