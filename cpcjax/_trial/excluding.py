"""What a trial's user leaves out, as an argument, in a column or after a flag."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cpcjax._guard.rounding import PRINTED
from cpcjax._inputs.candidates import Box, Range
from cpcjax._inputs.exclusion import Exclusion, Rule, as_boxes, read_rules
from cpcjax._inputs.values import Data
from cpcjax._messages import phrase
from cpcjax._tables import columns
from cpcjax._tables.columns import BadCellError
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.grids import Raw
from cpcjax._tables.pages import Page
from cpcjax._tables.read import Cell, as_number
from cpcjax._tables.spelling import name_key, read_boolean, read_number
from cpcjax._trial.design import Design

MOST_NAMED = 12  # rules that the log spells out


class Excluded(NamedTuple):
    """One unit's exclusion: its boxes, which are not yet padded, and the same in words."""

    boxes: Exclusion
    words: str

    def plus(self, other: "Excluded | None") -> "Excluded":
        if other is None:
            return self
        return Excluded(self.boxes.plus(other.boxes), f"{self.words}; {other.words}")


def read_excluded(given: Data, design: Design) -> Excluded | None:
    """The argument `exclude`, or None if it leaves nothing out."""
    if not (rules := read_rules(given, design.action_encoder)):
        return None
    boxes = as_boxes(rules, design.action_encoder)
    for rule in rules:
        if len(rule) == 1:
            _refuse_stray_number(design, *next(iter(rule.items())))
    more = f"; and {len(rules) - MOST_NAMED:,} more" * (len(rules) > MOST_NAMED)
    return Excluded(boxes, "; ".join(map(_in_words, rules[:MOST_NAMED])) + more)


def _in_words(rule: Rule) -> str:
    return " with ".join(
        f"{name} from {x.low} to {x.high}" if isinstance(x, Range) else f"{name} = {x}"
        for name, x in rule.items()
    )


def _refuse_stray_number(design: Design, name: str, value: Cell | Range) -> None:
    """A number that no action has is a slip, and would leave the one that was meant on offer."""
    encoder = design.action_encoder
    place = encoder.names.index(name)
    column, width = encoder.columns[place], len(encoder.labels)
    if isinstance(design.candidates, Box) or column.kind == "text" or isinstance(value, Range):
        return
    past = None if design.history is None else design.history.action
    tables = design.candidates, design.safe_actions, past
    known = [
        np.reshape(x, (-1, width))[:, encoder.spans[place].start] for x in tables if x is not None
    ]
    own: np.ndarray = np.exp(np.concatenate(known)) if column.log else np.concatenate(known)
    distances = np.abs(own - float(as_number(value)))  # type: ignore[arg-type]
    slack = np.minimum(PRINTED * np.abs(own).max(), np.diff(np.unique(own)).min(initial=np.inf) / 4)
    if not np.any(distances <= np.maximum(slack * (not column.log), 1e-12 * np.abs(own))):
        raise ValueError(
            f"exclude has {value!r} for {name!r}, and no candidate has that value. The nearest is "
            f"{own[distances.argmin()]:.13g}: use a candidate's value, or "
            f"{phrase('cpcjax.Range(low, high)', 'LOW..HIGH')} for all the values between two"
        )


def for_each_unit(
    ids: Sequence[object], shared: Data, each: Data, design: Design
) -> list[Excluded | None]:
    """The arguments `exclude` and `exclude_each` of a batch, joined for each of its units."""
    common = read_excluded(shared, design)
    if each is None:
        return [common] * len(ids)
    if isinstance(each, Mapping):
        by_id = {str(key): value for key, value in each.items()}
        if strays := set(by_id).difference(map(str, ids)):
            raise ValueError(
                f"exclude_each names {min(strays)!r}, which is not the id of one of these units: "
                "give a dict from a unit's id to its exclusion, or use exclude for all the units"
            )
        each = [by_id.get(str(id)) for id in ids]
    elif not isinstance(each, list | tuple) or len(each) != len(ids):
        raise ValueError(
            "exclude_each must be a dict from a unit's id to its exclusion, or a list with an "
            f"exclusion or None for each of the {len(ids):,} units"
        )
    found: list[Excluded | None] = []
    known: dict[str, Excluded | None] = {}  # many units share one, and it is encoded once
    for id, given in zip(ids, each, strict=True):
        try:
            if (key := repr(read_rules(given, design.action_encoder))) not in known:
                own = read_excluded(given, design)
                known[key] = own if common is None else common.plus(own)
        except ValueError as error:
            raise ValueError(f"for id {id!r}, {error}") from None
        found.append(known[key])
    return found


def padded(each: Sequence[Excluded | None], design: Design) -> list[Exclusion]:
    """Boxes of one length for all the units, so that one program serves them, whatever they are."""
    nothing = Exclusion.none(len(design.action_encoder.labels))
    distinct = {id(x): nothing if x is None else x.boxes for x in each}
    most = max((len(boxes.low) for boxes in distinct.values()), default=0)
    found = {key: boxes.padded(most) for key, boxes in distinct.items()}
    return [found[id(x)] for x in each]


def read_values(cell: Raw, column: ColumnEncoder) -> list[Cell | Range]:
    """One value or several, of which a number may be a range. A level may hold a comma itself."""
    if column.kind == "text":
        levels = list(column.values or column.levels)
        find = columns.level_finder(levels, is_closed=True)
        for parts in ([cell], re.split("[;|]", str(cell)), re.split("[;|,]", str(cell))):
            if None not in (found := [find(x) for x in parts if str(x).strip()]):
                return list(found)
        if columns.is_blank(cell):
            return []
        raise BadCellError(f"use one of {levels[:20]}, or several with ; between them")
    if isinstance(cell, int | float):
        return [cell]
    texts = re.split("[;|]", str(cell))
    return [_number_or_range(x.strip()) for x in texts if not columns.is_blank(x)]


def _number_or_range(text: str) -> Cell | Range:
    if (truth := read_boolean(text)) is not None:
        return truth
    ends = [read_number(x.strip().replace(",", "."), ".") for x in text.split("..")]
    if len(ends) == 1 and ends[0] is not None and not re.search(r",\d{3}$", text):
        return ends[0]
    if len(ends) == 2 and ends[0] is not None and ends[1] is not None and ends[0] < ends[1]:
        return Range(ends[0], ends[1])
    raise BadCellError(
        "give a plain number, a range such as 40..60, or several with ; between them"
    )


def column_names(encoder: Encoder) -> list[str]:
    return [f"exclude_{name}" for name in encoder.names]


def read_columns(page: Page, design: Design) -> list[Excluded | None]:
    """What each unit's own columns leave out. Bad cells join the page's faults."""
    encoder = design.action_encoder
    names = column_names(encoder)
    for name in page.cells:  # Passing over a misspelt one would offer what must not be given.
        is_known = name in names or name in design.context_encoder.names
        if is_known or not re.search(r"exclud|exclusion|\bexcl\b", key := name_key(name)):
            continue
        if re.match(r"exclude\b", key) or not all(map(columns.is_blank, page.cells[name])):
            raise ValueError(
                f"{page.name} has the column {name!r}, which names no column of the actions: call "
                f"it one of {names}, or if it excludes nothing, rename or drop it"
            )

    def read(column: ColumnEncoder, cell: Raw) -> Excluded | None:
        values = read_values(cell, column)
        try:
            return read_excluded({column.name: values}, design) if values else None
        except ValueError as error:
            raise BadCellError(str(error)) from None

    found: list[Excluded | None] = [None] * len(page.rows)
    for name, column in zip(names, encoder.columns, strict=True):
        if name in page.cells:
            more = columns.each(page, name, repr(name), partial(read, column))
            found = [y if x is None else x.plus(y) for x, y in zip(found, more, strict=True)]
    return found
