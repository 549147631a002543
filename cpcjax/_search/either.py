"""A choice between two searches that is made when the run starts."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.beliefs import Beliefs, Estimate
from cpcjax._search.shared.difference import DifferenceSearch, Groundwork
from cpcjax._search.shared.pending import Awaited

Answer = TypeVar("Answer")


class EitherMemory(NamedTuple):
    """Each search's memory, which is None once it is known not to be needed."""

    first: PyTree
    second: PyTree
    uses_first: Bool[Array, ""]


def without_unused(memory: PyTree) -> PyTree:
    """On the host, once a run has started: any search's memory, less what will never be read."""
    if not isinstance(memory, EitherMemory):
        return memory
    return memory._replace(second=None) if memory.uses_first else memory._replace(first=None)


class Either(DifferenceSearch[EitherMemory]):
    """The first search where it `suits` the run, and otherwise the second.

    Both are compiled and both read the history. After that, only the chosen one runs, and
    `without_unused` can keep the other out of later programs too.
    """

    first: DifferenceSearch
    second: DifferenceSearch

    def build(self, brief: Brief, groundwork: Groundwork) -> EitherMemory:
        first, second = self.first.build(brief, groundwork), self.second.build(brief, groundwork)
        return EitherMemory(first, second, jnp.array(False))

    def start(self, memory: EitherMemory, omega: Float[Array, " k"]) -> EitherMemory:
        first = self.first.start(memory.first, omega)
        return EitherMemory(first, self.second.start(memory.second, omega), self.first.suits(first))

    def _ask(self, memory: EitherMemory, question: Callable[..., Answer]) -> Answer:
        if memory.second is None:
            return question(self.first, memory.first)
        if memory.first is None:
            return question(self.second, memory.second)
        return jax.lax.cond(
            memory.uses_first,
            lambda: question(self.first, memory.first),
            lambda: question(self.second, memory.second),
        )

    def _update(self, memory: EitherMemory, change: Callable[..., PyTree]) -> EitherMemory:
        def update(search: DifferenceSearch, own: PyTree, is_used: Array) -> PyTree:
            if memory.first is None or memory.second is None:
                return None if own is None else change(search, own)
            return jax.lax.cond(is_used, lambda old: change(search, old), lambda old: old, own)

        return memory._replace(
            first=update(self.first, memory.first, memory.uses_first),
            second=update(self.second, memory.second, ~memory.uses_first),
        )

    def hold(self, memory: EitherMemory, awaited: Awaited) -> EitherMemory:
        return self._update(memory, lambda search, own: search.hold(own, awaited))

    def learn(self, memory: EitherMemory, seen: Observation) -> EitherMemory:
        return self._update(memory, lambda search, own: search.learn(own, seen))

    def suggest(self, memory: EitherMemory, terms: Terms) -> Suggestion:
        return self._ask(memory, lambda search, own: search.suggest(own, terms))

    def recommend(self, memory: EitherMemory, terms: Terms) -> Suggestion:
        return self._ask(memory, lambda search, own: search.recommend(own, terms))

    def believe(self, memory: EitherMemory, terms: Terms) -> Beliefs:
        return self._ask(memory, lambda search, own: search.believe(own, terms))

    def estimate(self, memory: EitherMemory, terms: Terms, actions: Array) -> Estimate:
        return self._ask(memory, lambda search, own: search.estimate(own, terms, actions))

    def estimate_mean(self, memory: EitherMemory, terms: Terms, actions: Array) -> Estimate:
        return self._ask(memory, lambda search, own: search.estimate_mean(own, terms, actions))

    def shortlist(self, memory: EitherMemory, terms: Terms) -> Float[Array, "n d"]:
        return self._ask(memory, lambda search, own: search.shortlist(own, terms))
