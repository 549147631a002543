"""The tree that gains most over some known units, by what a model expects of each action.

A leaf takes the best action that the model believes safe for nearly all of its units, or else the
baseline's. Each split must earn a set share of all that could be gained, so a rule is as short as
it can be. A split that gains little may open the way for one that gains much, so the search looks
ahead to the full depth, through the few most promising splits of each node.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpcjax._guard.confirmation.policy import DEPTH
from cpcjax._tables.encoder import Encoder
from cpcjax._trial.rule import Leaf, Node, Split, is_above, leaves

CLEAR_GAIN = 0.01  # what a split must add, as a share of the gain of each unit's own best action
CLEAR_OF_DOUBT = 0.15  # and of that gain's standard deviation, or noise alone would make splits
LEAST_SHARE = 0.04  # of the units, for a leaf
MOST_DOUBTED = 0.3  # of a leaf's units: those for which its action is not believed safe
MOST_HARMED = 0.02  # and the expected share that are both doubted and harmed
CUTS = 24  # quantiles of a number at which a split is tried
FOLLOWED_COLUMNS = 3  # at a node, the columns whose splits are followed to the full depth

Test = tuple[tuple[int, ...], float]  # the columns and the cut of a `Split`


class Expected(NamedTuple):
    """Some units, and what the model expects of some actions: a row for each unit."""

    contexts: np.ndarray
    weights: np.ndarray  # they sum to 1
    actions: np.ndarray
    gains: np.ndarray  # in each target, with the objective first
    std: np.ndarray  # of the objective's
    is_safe: np.ndarray
    harm: np.ndarray  # the chance of breaking a constraint


def fit(expected: Expected, encoder: Encoder) -> Node:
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
