"""A choice between two models that is made when the run starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from cpcjax._inputs.search import BuiltInSearch
from cpcjax._math.batching import either, when
from cpcjax._records import Brief
from cpcjax._search.adaptive.search import AdaptiveSearch
from cpcjax._search.algorithm import Answer
from cpcjax._search.linear.search import LinearSearch
from cpcjax._search.shared.difference import lay_groundwork


class EitherMemory(NamedTuple):
    """Each model's memory, which is None once it is known not to be needed."""

    first: PyTree
    second: PyTree
    uses_first: Bool[Array, ""]


def without_unused(memory: PyTree) -> PyTree:
    """On the host, once a run has started: any search's memory, less what will never be read."""
    if not isinstance(memory, EitherMemory):
        return memory
    return memory._replace(second=None) if memory.uses_first else memory._replace(first=None)


class Either(BuiltInSearch):
    """The linear model where it `suits` the run, and otherwise the adaptive one.

    Both are compiled and both read the history. After that, only the chosen one runs, and
    `without_unused` can keep the other out of later programs too.
    """

    first: LinearSearch
    second: AdaptiveSearch

    def init(self, brief: Brief) -> EitherMemory:
        groundwork = lay_groundwork(brief, self.first.tuning)
        first, second = self.first.build(brief, groundwork), self.second.build(brief, groundwork)
        return EitherMemory(first, second, jnp.array(False))

    def start(self, memory: EitherMemory, omega: Float[Array, " k"]) -> EitherMemory:
        first = self.first.start(memory.first, omega)
        return EitherMemory(first, self.second.start(memory.second, omega), self.first.suits(first))

    def ask(self, memory: EitherMemory, question: Callable[..., Answer]) -> Answer:
        if memory.second is None:
            return question(self.first, memory.first)
        if memory.first is None:
            return question(self.second, memory.second)
        return either(
            memory.uses_first,
            lambda: question(self.first, memory.first),
            lambda: question(self.second, memory.second),
        )

    def update(self, memory: EitherMemory, change: Callable[..., PyTree]) -> EitherMemory:
        def update(search: BuiltInSearch, own: PyTree, is_used: Array) -> PyTree:
            if memory.first is None or memory.second is None:
                return None if own is None else change(search, own)
            return when(is_used, lambda old: change(search, old), own)

        return memory._replace(
            first=update(self.first, memory.first, memory.uses_first),
            second=update(self.second, memory.second, ~memory.uses_first),
        )
