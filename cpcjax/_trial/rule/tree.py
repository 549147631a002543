"""A rule as a small tree over the encoded context (a policy tree; Athey and Wager 2021).

The fields of `Leaf` and `Split` are part of a trial's file, so they keep their names.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpcjax._guard.confirmation.policy import DEPTH, PolicyTree
from cpcjax._host.codec import Json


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
