"""The protocol that every search follows, and a user's own search in that form."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cpcjax._inputs.search import BuiltInSearch, Search
from cpcjax._inputs.values import Data, read_row
from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.shared.pending import Awaited

M = TypeVar("M")  # a search's memory
Answer = TypeVar("Answer")


class Algorithm(BuiltInSearch, Generic[M]):
    """A search, as pure functions of its *memory*: a pytree of all that it has learnt.

    The value holds only settings, and the memory holds only arrays. So a state contains no Python
    function, and the programs that return one can be stored.
    """

    @abstractmethod
    def init(self, brief: Brief) -> M:
        """Learn from the history. A sweep does this once a seed, before ω is known."""

    @abstractmethod
    def start(self, memory: M, omega: Float[Array, " k"]) -> M:
        """Take each constraint's tolerance, once a run."""

    @abstractmethod
    def suggest(self, memory: M, terms: Terms) -> Suggestion:
        """The action to try next, which may be the baseline's."""

    def hold(self, memory: M, awaited: Awaited) -> M:
        """Take note of a step whose outcome will come after further steps have been asked."""
        return memory

    @abstractmethod
    def learn(self, memory: M, seen: Observation) -> M:
        """Take in a finished step. Steps that were held may finish in any order."""

    @abstractmethod
    def recommend(self, memory: M, terms: Terms) -> Suggestion:
        """The action to adopt in this context. Awaited steps play no part in it."""

    def ask(self, memory: M, question: Callable[..., Answer]) -> Answer:
        """Put a question to the search that runs, with its memory. `Either` has a choice of two."""
        return question(self, memory)

    def update(self, memory: M, change: Callable[..., M]) -> M:
        """Likewise, change that search's memory."""
        return change(self, memory)


class UsersSearch(Algorithm[PyTree]):
    """A user's `Search`, with its optional functions filled in and its answers checked."""

    search: Search

    def init(self, brief: Brief) -> PyTree:
        return self.search.init(brief)

    def start(self, memory: PyTree, omega: Float[Array, " k"]) -> PyTree:
        return memory if self.search.start is None else self.search.start(memory, omega)

    def suggest(self, memory: PyTree, terms: Terms) -> Suggestion:
        return as_suggestion(self.search.suggest(memory, terms), terms)

    def learn(self, memory: PyTree, seen: Observation) -> PyTree:
        return self.search.learn(memory, seen)

    def recommend(self, memory: PyTree, terms: Terms) -> Suggestion:
        if self.search.recommend is None:
            return stay(terms)
        return as_suggestion(self.search.recommend(memory, terms), terms)


def stay(terms: Terms) -> Suggestion:
    """The suggestion to take the baseline's action, for want of any other."""
    return Suggestion(terms.baseline_action, is_probe=jnp.array(False), any_safe=jnp.array(False))


def as_suggestion(suggested: Suggestion | Data, terms: Terms) -> Suggestion:
    """Whatever a search returned, with the shape and types that the guard expects."""
    if not isinstance(suggested, Suggestion):
        suggested = Suggestion(suggested, is_probe=jnp.array(False), any_safe=jnp.array(True))
    like = terms.baseline_action
    action = jnp.asarray(read_row(suggested.action, like.shape, "the suggested action"), like.dtype)
    return Suggestion(action, jnp.any(suggested.is_probe), jnp.any(suggested.any_safe))
