"""The policy that a trial freezes: a short rule over the user's own columns.

A search's recommendation is a function of its model, which a new calibration or a new release would
change. A rule is data, and people can apply it without cpcjax. It is a small tree over the encoded
context (a policy tree; Athey and Wager 2021). The fields of `Leaf` and `Split` are part
of a trial's file, so they keep their names.

`fit_rule` finds the tree that gains most over some known units, by what a model expects of each
action. A leaf takes the best action that the model believes safe for nearly all of its units, or
else the baseline's. Each split must earn a set share of all that could be gained, so a rule is as
short as it can be. A split that gains little may open the way for one that gains much, so the
search looks ahead to the full depth, through the few most promising splits of each node.
"""

import html
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpcjax import _messages as words
from cpcjax._guard.confirmation.comparison import DEPTH, PolicyTree
from cpcjax._host.codec import Json
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import Cell

CLEAR_GAIN = 0.01  # what a split must add, as a share of the gain of each unit's own best action
CLEAR_OF_DOUBT = 0.15  # and of that gain's standard deviation, or noise alone would make splits
LEAST_SHARE = 0.04  # of the units, for a leaf
MOST_DOUBTED = 0.3  # of a leaf's units: those for which its action is not believed safe
MOST_HARMED = 0.02  # and the expected share that are both doubted and harmed
CUTS = 24  # quantiles of a number at which a split is tried
FOLLOWED_COLUMNS = 3  # at a node, the columns whose splits are followed to the full depth

Test = tuple[tuple[int, ...], float]  # the columns and the cut of a `Split`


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


class Expected(NamedTuple):
    """Some units, and what the model expects of some actions: a row for each unit."""

    contexts: np.ndarray
    weights: np.ndarray  # they sum to 1
    actions: np.ndarray
    gains: np.ndarray  # in each target, with the objective first
    std: np.ndarray  # of the objective's
    is_safe: np.ndarray
    harm: np.ndarray  # the chance of breaking a constraint


def fit_rule(expected: Expected, encoder: Encoder) -> Node:
    """The best tree that is found. With no gain to be had, it is one leaf for the baseline."""
    return _Grower(expected, encoder).best(np.arange(len(expected.weights)), DEPTH)[1]


def mean_gains(rule: Node, expected: Expected) -> np.ndarray:
    """What the model expects in each target, of a rule whose actions are `expected` ones."""
    total = np.zeros(expected.gains.shape[1])
    for path, leaf in (x for x in leaves(rule) if x[1].action is not None):
        sides = [is_above(x.columns, x.cut, expected.contexts) == side for x, side in path]
        column = np.all(expected.actions == leaf.action, axis=1).argmax()
        total += expected.weights * np.all(sides, axis=0) @ expected.gains[..., column]
    return total


def roundest(low: float, high: float) -> float:
    """A number of few digits that is at least `low` and below `high`."""
    first = math.floor(math.log10(max(abs(low), abs(high)))) + 1
    tries = (round((low + high) / 2, places) + 0.0 for places in range(-first, 16 - first))
    return next((x for x in tries if low <= x < high), low)


class _Grower:
    def __init__(self, expected: Expected, encoder: Encoder) -> None:
        self._expected, self._encoder = expected, encoder
        _, weights, _, gains, std, is_safe, harm = expected
        gain = gains[:, 0]
        gain = np.where(is_safe, gain, gain * np.where(gain > 0, 1 - harm, 1))
        # What a leaf adds up for each action: its gain, and its room under each of the two limits.
        parts = gain, MOST_DOUBTED - ~is_safe, MOST_HARMED - harm * ~is_safe
        self._parts = weights[:, None, None] * np.stack(parts, axis=1)
        self._price = CLEAR_GAIN * weights @ np.max(gain * is_safe, axis=1, initial=0)
        if self._price > 0:
            own = np.take_along_axis(std, np.argmax(gain * is_safe, axis=1)[:, None], axis=1)
            self._price = max(self._price, CLEAR_OF_DOUBT * weights @ own[:, 0])

    @staticmethod
    def _worth(totals: np.ndarray) -> np.ndarray:
        """For leaves with these sums: the gain of the baseline's action, and then of each other."""
        gain = np.where((totals[..., 1:, :] >= 0).all(axis=-2), totals[..., 0, :], -np.inf)
        return np.concatenate([np.zeros((*gain.shape[:-1], 1)), gain], axis=-1)

    def best(self, rows: np.ndarray, depth: int) -> tuple[float, Node]:
        """For these units: the best tree's gain less the price of its splits, and that tree."""
        worth, actions = self._worth(self._parts[rows].sum(axis=0)), self._expected.actions
        action = actions[worth.argmax() - 1] if worth.argmax() else None
        share = float(self._expected.weights[rows].sum())
        found: tuple[float, Node] = worth.max(), Leaf(action, share)
        if not depth or not self._price > 0:
            return found
        for test in self._promising(rows, depth):
            above = is_above(*test, self._expected.contexts[rows])
            (low, below), (high, beyond) = (self.best(rows[x], depth - 1) for x in (~above, above))
            if low + high - self._price > found[0]:
                found = low + high - self._price, Split(*test, below, beyond)
        return found

    def _promising(self, rows: np.ndarray, depth: int) -> list[Test]:
        """The last split of a branch is simply the best. Before it, the best columns are followed,
        each at its best cut and at some even ones, which leave most for later splits to do."""
        contexts, weights = self._expected.contexts[rows], self._expected.weights[rows]
        parts, columns = self._parts[rows], []
        for tests in filter(None, map(list, self._tests(contexts, parts))):
            above = np.array([is_above(*test, contexts) for test in tests], float)
            share, totals = above @ weights / weights.sum(), np.tensordot(above, parts, 1)
            gain = sum(self._worth(x).max(axis=-1) for x in (totals, parts.sum(axis=0) - totals))
            fits = np.flatnonzero(np.minimum(share, 1 - share) * weights.sum() >= LEAST_SHARE)
            if len(fits):
                best = fits[np.argmax(gain[fits])]  # type: ignore[index]
                even = [fits[np.argmin(abs(share[fits] - x))] for x in (1 / 2, 1 / 4, 3 / 4)]
                chosen = dict.fromkeys([best, *even * (depth > 1)])
                columns.append((gain[best], [tests[i] for i in chosen]))  # type: ignore[index]
        columns.sort(key=lambda column: -column[0])
        followed = columns[: FOLLOWED_COLUMNS if depth > 1 else 1]
        return [test for _, tests in followed for test in tests]

    def _tests(self, contexts: np.ndarray, parts: np.ndarray) -> Iterator[Iterator[Test]]:
        """The splits to try, for each of the user's columns."""
        for column, span in zip(self._encoder.columns, self._encoder.spans, strict=True):
            if column.is_one_hot:
                yield self._sets_of_levels(span, contexts, parts)
            else:  # the second column, if there is one, marks a missing value
                yield (((i,), cut) for i in span for cut in _cuts(contexts[:, i]))

    def _sets_of_levels(
        self, span: range, contexts: np.ndarray, parts: np.ndarray
    ) -> Iterator[Test]:
        """Each level alone, and for the leading actions, the levels where each does best."""
        present = np.array([i for i in span if contexts[:, i].any()], int)
        worth = self._worth(np.tensordot(contexts[:, present].T, parts, 1))
        favourite, sets = worth.argmax(axis=1), [present[[i]] for i in range(len(present))]
        counts = np.bincount(favourite, minlength=1)
        leaders = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 4)]
        for one in leaders:
            sets.append(present[favourite == one])
            sets += [present[worth[:, one] > worth[:, other]] for other in leaders]
        return ((x, 0.5) for x in dict.fromkeys(tuple(x.tolist()) for x in sets if len(x)))


def _cuts(values: np.ndarray) -> list[float]:
    """Round numbers that divide the values about evenly."""
    distinct = np.unique(values)
    if len(distinct) > CUTS:
        distinct = np.unique(np.quantile(values, np.linspace(0, 1, CUTS), method="nearest"))
    return list(map(roundest, distinct[:-1].tolist(), distinct[1:].tolist()))
