"""The policy that a trial freezes: a short rule over the user's own columns.

A search's recommendation is a function of its model, which a new calibration or a new release would
change. A rule is data, and people can apply it without cpcjax. It is a small tree over the encoded
context (a policy tree; Athey and Wager 2021), which `rule_fitting` finds. The fields of `Leaf` and
`Split` are part of a trial's file, so they keep their names.
"""

import html
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpcjax._guard.confirmation.policy import DEPTH, PolicyTree
from cpcjax._host.codec import Json
from cpcjax._tables.cells import Cell
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._trial import words


class Leaf(NamedTuple):
    action: np.ndarray | None  # encoded; None for the baseline's
    share: float  # of the units that were known when the rule was made


class Split(NamedTuple):
    """A unit goes `above` if these columns of its context sum to more than `cut`."""

    columns: tuple[int, ...]
    cut: float
    below: "Node"
    above: "Node"


Node = Leaf | Split
Branch = tuple[
    tuple[Split, bool], ...
]  # each split on the way to a leaf, and whether it went above


def is_above(columns: tuple[int, ...], cut: float, contexts: np.ndarray) -> np.ndarray:
    return contexts[:, list(columns)].sum(axis=1) > cut


def leaves(node: Node, path: Branch = ()) -> Iterator[tuple[Branch, Leaf]]:
    if isinstance(node, Leaf):
        yield path, node
    else:
        yield from leaves(node.below, (*path, (node, False)))
        yield from leaves(node.above, (*path, (node, True)))


def as_arrays(root: Node, context_size: int, action_size: int) -> PolicyTree:
    """The guard's form. It is always a full tree, so that one program serves every rule."""
    splits = 2**DEPTH - 1
    columns, cuts = np.zeros((splits, context_size)), np.zeros(splits)
    actions = np.full((splits + 1, action_size), np.nan)

    def place(node: Node, index: int) -> None:
        if index >= splits:
            assert isinstance(node, Leaf)
            actions[index - splits] = np.nan if node.action is None else node.action
            return
        children: tuple[Node, Node] = node, node
        if isinstance(node, Split):
            columns[index, list(node.columns)], cuts[index] = 1, node.cut
            children = node.below, node.above
        place(children[0], 2 * index + 1)
        place(children[1], 2 * index + 2)

    place(root, 0)
    return PolicyTree(columns, cuts, actions)


def to_fields(node: Node) -> Json:
    """As nested dicts, for the file."""
    if isinstance(node, Leaf):
        return node._asdict()
    return node._asdict() | {"below": to_fields(node.below), "above": to_fields(node.above)}


def from_fields(fields: Json) -> Node:
    if "cut" not in fields:
        return Leaf(**fields)
    return Split(**fields | {side: from_fields(fields[side]) for side in ("below", "above")})


class Case(NamedTuple):
    """One line of a rule. Every unit meets the conditions of exactly one.

    Attributes:
        conditions: What must all hold of a unit, in words. A rule of one case has none.
        action: The action for such units by column name, or None for the baseline's.
        share: Their share of the units that were known when the rule was made.
    """

    conditions: tuple[str, ...]
    action: dict[str, Cell] | None
    share: float


@dataclass(frozen=True)
class Rule:
    """Which action a policy gives to which units. Print it to read it in sentences.

    Attributes:
        cases: Up to eight, each with `conditions` in words, its `action` by column name or None
            for the baseline's, and its `share` of the units.
    """

    cases: tuple[Case, ...]

    def _sentences(self) -> list[str]:
        """One for each action, with the commonest first."""
        groups: dict[str, list[Case]] = defaultdict(list)
        for case in self.cases:
            groups[_in_words(case.action)].append(case)
        if len(groups) == 1:
            return [f"Give every unit {action} (100% of the units)." for action in groups]
        shares = {action: sum(case.share for case in cases) for action, cases in groups.items()}
        return [
            f"Give {action} ({shares[action]:.0%} of the units) "
            + "; or ".join(f"if {' and '.join(case.conditions)}" for case in groups[action])
            + "."
            for action in sorted(groups, key=lambda action: -shares[action])
        ]

    def __str__(self) -> str:
        return "\n".join(self._sentences())

    def _repr_html_(self) -> str:
        return f"<ul>{''.join(f'<li>{html.escape(x)}</li>' for x in self._sentences())}</ul>"


_exactly = partial(words.text, digits=15)  # whoever applies a rule by hand needs every digit


def _in_words(action: dict[str, Cell] | None) -> str:
    return "the baseline's action" if action is None else words.action(action, digits=15)


def describe(tree: Node, contexts: Encoder, actions: Encoder) -> Rule:
    """The tree, decoded."""

    def conditions(path: Branch) -> tuple[str, ...]:
        each = (
            _condition(column, span, own, len(contexts.labels))
            for column, span in zip(contexts.columns, contexts.spans, strict=True)
            if (own := tuple(x for x in path if x[0].columns[0] in span))
        )
        return tuple(each)

    return Rule(
        tuple(
            Case(conditions(path), None if x.action is None else actions.rows(x.action)[0], x.share)
            for path, x in leaves(tree)
        )
    )


def _condition(column: ColumnEncoder, span: range, path: Branch, width: int) -> str:
    """What the splits on one column ask of it, all in one clause."""

    def admits(codes: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(codes), width))
        rows[:, span.start : span.stop] = codes
        return np.all([is_above(x.columns, x.cut, rows) == side for x, side in path], axis=0)

    name = _exactly(column.name)
    if column.kind == "text":
        levels = np.array(column.values or column.levels, object)
        return f"{name} is {_one_of(levels[admits(column.codes())].tolist())}"
    gap = np.array([[column.typical, 1]], float) if column.has_gaps else None
    missing = [None] * bool(gap is not None and admits(gap)[0])
    if any(side for x, side in path if x.columns[0] != span.start):
        return f"{name} is missing"
    if column.kind == "boolean":
        passes = admits(np.array([[0, 0], [1, 0]])[:, : len(span)])
        return f"{name} is {_one_of([*np.array([False, True])[passes].tolist(), *missing])}"
    cuts = [(x.cut, side) for x, side in path if x.columns[0] == span.start]
    low, high = ([cut for cut, side in cuts if side == wanted] for wanted in (True, False))
    ends = [f"above {_exactly(max(low))}"] if low else []
    ends += [f"at most {_exactly(min(high))}"] if high else []
    return f"{name} is {' but '.join(ends) or 'known'}{' (or missing)' * len(missing)}"


def _one_of(cells: list[Cell]) -> str:
    *first, last = map(_exactly, cells)
    return f"one of [{', '.join(first)}, {last}]" if first else last
