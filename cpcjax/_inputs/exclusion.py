"""Actions that one step must not take, in the one form that the guard and the search read.

Whatever the user writes becomes a list of boxes in the encoded columns. The list is padded to one
of a few lengths, so that the compiled programs stay the same when the exclusion changes.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cpcjax._inputs.candidates import Range
from cpcjax._inputs.values import Data, Numbers, is_concrete
from cpcjax._messages import InputError
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import (
    Cell,
    as_mapping,
    as_number,
    as_rows,
    count_unread_rows,
    is_gap,
    named_columns,
    read_column,
    read_table,
)

LENGTHS = 16, 64, 256, 1024  # to which the boxes are padded; the last is the limit
MOST_NUMBERS = 2**17  # boxes times encoded columns, which bounds the memory of a batch
SOME = 1e-3  # a one-hot column above this holds its level, or a share of it

Rule = Mapping[str, Cell | Range]  # leaves out the actions that match it in every column it names


class Exclusion(NamedTuple):
    """An action is excluded if it lies in any of these boxes. Padding has `low` above `high`."""

    low: Float[Numbers, "boxes d"]
    high: Float[Numbers, "boxes d"]

    @classmethod
    def none(cls, width: int) -> "Exclusion":
        return cls(np.zeros((0, width)), np.zeros((0, width)))

    def plus(self, other: "Exclusion") -> "Exclusion":
        xp = np if is_concrete((self, other)) else jnp
        return Exclusion(*(xp.concatenate(pair) for pair in zip(self, other, strict=True)))

    def padded(self, boxes: int = 0) -> "Exclusion":
        """With the least of `LENGTHS` that holds these boxes, or `boxes` if that is more."""
        count, width = self.low.shape
        _refuse_too_many(max(count, boxes), width)
        blank = np.full((min(n for n in LENGTHS if n >= max(count, boxes)) - count, width), np.inf)
        return self.plus(Exclusion(blank, -blank))


def _refuse_too_many(count: int, width: int) -> None:
    most = max(n for n in LENGTHS if n * width <= MOST_NUMBERS or n == LENGTHS[0])
    if count > most:
        raise ValueError(
            f"exclude lists {count:,} values or actions, over the limit of {most:,}: exclude a "
            "Range of values, or start a trial with fewer candidates"
        )


def read_exclusion(given: Data, encoder: Encoder) -> Exclusion:
    """The argument `exclude` of the pure functions, whose values may be traced."""
    if is_concrete(given):
        return as_boxes(read_rules(given, encoder), encoder).padded()
    width = len(encoder.labels)
    if not isinstance(given, Mapping):
        rows = jnp.asarray(given, float)
        if width > 1 and rows.shape[-1:] != (width,):
            raise ValueError(f"exclude must be rows of {width} numbers, not shape {rows.shape}")
        return Exclusion(*[rows.reshape(-1, width)] * 2).padded()
    known = {name: x for name, x in given.items() if is_concrete(x)}
    found = as_boxes(read_rules(known, encoder), encoder)
    for name in (name for name in given if name not in known):
        is_named = np.arange(width) == encoder.names.index(_column(encoder, name).name)
        values = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(given[name])])[:, None]
        found = found.plus(Exclusion(*(jnp.where(is_named, values, x) for x in (-np.inf, np.inf))))
    return found.padded()


def read_rules(given: Data, encoder: Encoder) -> list[Rule]:
    """A dict gives a rule for each of its values, and a table or a list gives one for each row.

    A gap names no value, so in a row it matches any, and a row of gaps leaves nothing out.
    """
    given, width = as_mapping(given) if len(encoder.names) > 1 else given, len(encoder.labels)
    if isinstance(given, Mapping):
        rows = [{name: values} for name, values in given.items()]
    else:
        _refuse_too_many(count_unread_rows(given), width)
        rows = list(map(dict, _as_rows(given, encoder.names)))
    rules: list[Rule] = []
    for row in rows:
        names = [_column(encoder, name).name for name in row]
        choices = [_values(x, name, width) for name, x in zip(names, row.values(), strict=True)]
        _refuse_too_many(len(rules) + math.prod(map(len, choices)), width)
        for values in itertools.product(*choices):
            if rule := {name: x for name, x in zip(names, values, strict=True) if x is not None}:
                rules.append(rule)
    return rules


def _is_list(value: Data) -> bool:
    is_one = isinstance(value, str | Mapping) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_one


def _as_rows(given: Data, names: Sequence[str]) -> Sequence[Mapping[str, Data]]:
    """Whole actions by name. With one column, a value is an action."""
    if named_columns(given) is not None:
        return as_rows(read_table(given, "exclude") or {})
    items = [] if given is None else list(given) if _is_list(given) else [given]
    if len(names) > 1 and items and not any(_is_list(x) or isinstance(x, Mapping) for x in items):
        items = [items]
    rows = []
    for item in map(as_mapping, items):
        if not isinstance(item, Mapping):
            cells = list(item) if _is_list(item) else [item]
            if len(cells) != len(names):
                raise ValueError(
                    f"exclude has an action of {len(cells)} values, and the columns are "
                    f"{list(names)}: give whole actions, or a dict like {{{names[0]!r}: [...]}}"
                )
            item = dict(zip(names, cells, strict=True))
        rows.append(item)
    return rows


def _column(encoder: Encoder, name: object) -> ColumnEncoder:
    if str(name) not in encoder.names:
        raise ValueError(
            f"exclude names {name!r}, which is not a column of the actions: use one of "
            f"{list(encoder.names)}"
        )
    return encoder.columns[encoder.names.index(str(name))]


def _values(given: Data, name: str, width: int) -> list[Cell | Range]:
    """One value or several, as plain Python."""
    _refuse_too_many(count_unread_rows(given), width)
    listed = given.to_pylist() if hasattr(given, "to_pylist") else given
    values: list[Cell | Range] = []
    for x in listed if _is_list(listed) else [listed]:
        try:
            is_read = isinstance(x, Range)
            values.append(
                x
                if is_read
                else None
                if is_gap(x)
                else read_column([x], f"exclude {name!r}").tolist()[0]
            )
        except InputError as error:
            raise InputError(error.found, error.cure) from None
    return values


def as_boxes(rules: Sequence[Rule], encoder: Encoder) -> Exclusion:
    """The rules in the encoded columns, not yet padded."""
    width, lows, highs = len(encoder.labels), [], []
    spans = dict(zip(encoder.names, encoder.spans, strict=True))
    for rule in rules:
        sides = [_sides(_column(encoder, name), spans[name].start, x) for name, x in rule.items()]
        for box in itertools.product(*sides):
            low, high = np.full(width, -np.inf), np.full(width, np.inf)
            for place, least, most in box:
                low[place], high[place] = least, most
            lows.append(low)
            highs.append(high)
            _refuse_too_many(len(lows), width)
    return Exclusion(np.reshape(lows, (-1, width)), np.reshape(highs, (-1, width)))


def _sides(
    column: ColumnEncoder, start: int, value: Cell | Range
) -> list[tuple[int, float, float]]:
    """Each encoded column, with its interval, in which an action has this value."""
    name = column.name
    if column.kind == "text":
        levels = list(column.values or column.levels)
        if isinstance(value, Range):
            amounts = [(i, x) for i, x in enumerate(levels) if isinstance(x, int | float)]
            if amounts:
                return [
                    (start + i, SOME, np.inf) for i, x in amounts if value.low <= x <= value.high
                ]
        elif (place := int(column.find_levels(read_column([value], name))[0])) >= 0:
            return [(start + place, SOME, np.inf)]
        raise ValueError(
            f"exclude has {value!r} for {name!r}, which is not one of its levels: use one of "
            f"{levels[:20]}"
        )
    if isinstance(value, Range):
        ends = [value.low, value.high]
    elif value is not None and (number := as_number(value)) is not None and math.isfinite(number):
        ends = [number, number]
    else:
        raise ValueError(
            f"exclude has {value!r} for {name!r}, which holds numbers: give a number, or a Range"
        )
    low, high = (x if not column.log else math.log(x) if x > 0 else -np.inf for x in ends)
    return [(start, low, high)]
