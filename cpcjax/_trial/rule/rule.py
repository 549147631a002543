"""A rule in the user's own names and values."""

import html
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpcjax._tables.cells import Cell
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._trial import words
from cpcjax._trial.rule.tree import Branch, Node, is_above, leaves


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
