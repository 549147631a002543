"""The one door through which a step uses a search, whether it is built in or the user's own."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.settings import BuiltInSearch, Search, Settings, is_adaptive
from cpcjax._math.arrays import either, when
from cpcjax._records import Brief, Observation, Proposal, Suggestion, Terms
from cpcjax._search import pending
from cpcjax._search.adaptive.search import AdaptiveSearch
from cpcjax._search.linear import LinearSearch
from cpcjax._search.model import Algorithm, Answer, Model, UsersSearch
from cpcjax._search.model import as_suggestion as as_suggestion
from cpcjax._search.model import stay as stay
from cpcjax._search.newcomers import Newcomers
from cpcjax._search.prior_mean import lay_groundwork
from cpcjax._search.safeopt.search import SafeOptSearch

Choice = tuple[Settings, tuple[Constraint, ...]]  # all that decides which search runs
SAFEOPT, ADAPTIVE, LINEAR = SafeOptSearch(), AdaptiveSearch(), LinearSearch()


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


LINEAR_IF_NOISY = Either(LINEAR, ADAPTIVE)


def choose(settings: Settings, constraints: tuple[Constraint, ...]) -> Algorithm | Either:
    """The search in `settings.search`, or else the one for which the settings are shorthand.

    A prior, a fixed β or one of the paper's rules means SafeOpt. An average or a Lipschitz constant
    is a promise made for noisy outcomes, so there the linear search may serve. Whether it does
    depends on ω, which a sweep varies inside one compiled program. If every promise is randomised,
    it always serves, as it needs no history to start from.
    """
    if isinstance(settings.search, Search):
        return UsersSearch(settings.search)
    if isinstance(settings.search, Algorithm | Either):
        return settings.search
    if not is_adaptive(settings):
        return SAFEOPT
    if all(c.randomised for c in constraints):
        return LINEAR
    expects_noise = any(c.average or c.lipschitz is not None for c in constraints)
    return LINEAR_IF_NOISY if expects_noise else ADAPTIVE


class SearchState(eqx.Module):
    """What the search has learnt, and the steps that it is still waiting for."""

    memory: PyTree
    queue: pending.PendingQueue | None  # None in a simulation where no outcome is late
    newcomers: Newcomers | None = None  # None unless a trial has added candidates

    def without_waiting(self) -> "SearchState":
        """For a simulation in which every outcome is told before the next step is asked."""
        return replace(self, queue=None)

    @property
    def has_a_choice(self) -> bool:
        """Whether it holds two searches, of which the run will use one."""
        return isinstance(self.memory, EitherMemory)

    def without_unused(self) -> "SearchState":
        """On the host: with only the one that is used, so that programs compile sooner."""
        return replace(self, memory=without_unused(self.memory))


def init(choice: Choice, brief: Brief, added: int = 0) -> SearchState:
    """Let the search learn from the history. This part does not depend on ω. The last `added`
    candidates came during the trial."""
    # Arrays cannot be changed, and their containers are copies, so the guard's stay its own.
    memory = choose(*choice).init(jax.tree.map(lambda leaf: leaf, brief))
    newcomers = None
    if added and has_a_model(choice):
        newcomers = Newcomers.of(jnp.asarray(brief.candidates)[-added:])
    return SearchState(memory, pending.init(brief.history), newcomers)


def welcome(state: SearchState, added: Float[Array, "n d"]) -> SearchState:
    """From now on, these candidates are owed their first tries."""
    return replace(state, newcomers=state.newcomers and state.newcomers.welcome(added))


def start(choice: Choice, state: SearchState, omega: Float[Array, " k"]) -> SearchState:
    """Tell the search each constraint's tolerance."""
    return replace(state, memory=choose(*choice).start(state.memory, omega))


def ask(
    choice: Choice, state: SearchState, question: Callable[..., Answer], *given: object
) -> Answer:
    """Put a question, such as `Model.estimate`, to the search that runs."""
    return choose(*choice).ask(state.memory, lambda own, memory: question(own, memory, *given))


def suggest(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """The action that the search would try next, given the steps that are still awaited."""
    if state.queue is not None:
        terms = terms._replace(pending=pending.as_pending(state.queue))
    found = as_suggestion(ask(choice, state, lambda s, m: s.suggest(m, terms)), terms)
    if (new := state.newcomers) is None:
        return found
    return when(
        new.steps > 0,
        lambda x: new.choose(ask(choice, state, Model.believe, terms, new.actions), x),
        found,
    )


def hold(choice: Choice, state: SearchState, proposal: Proposal, step: Array) -> SearchState:
    """Take note of a proposal whose outcome is awaited. `learn` gets the same `step` later."""
    assert state.queue is not None
    vectors = map(jnp.ravel, (proposal.context, proposal.action, proposal.baseline_action))
    awaited = pending.Awaited(step, proposal.is_fallback, *vectors)
    memory = choose(*choice).update(state.memory, lambda s, m: s.hold(m, awaited))
    newcomers = state.newcomers and state.newcomers.after(step, awaited.action)
    return SearchState(memory, pending.add(state.queue, awaited), newcomers)


def learn(choice: Choice, state: SearchState, seen: Observation) -> SearchState:
    """Let the search learn from a finished step, which is then no longer awaited."""
    queue = state.queue and pending.remove(state.queue, seen.step)
    memory = choose(*choice).update(state.memory, lambda s, m: s.learn(m, seen))
    return SearchState(
        memory, queue, state.newcomers and state.newcomers.after(seen.step, seen.action)
    )


def can_recommend(choice: Choice) -> bool:
    """False for a user's search that has no `recommend`."""
    own = choice[0].search
    return not isinstance(own, Search) or own.recommend is not None


def recommend(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """A function of what has been learnt and of the terms alone, so that it can be frozen."""
    return as_suggestion(ask(choice, state, lambda s, m: s.recommend(m, terms)), terms)


def has_a_model(choice: Choice) -> bool:
    """False for a user's search."""
    return not isinstance(choice[0].search, Search)


def shortlist(choice: Choice, state: SearchState, terms: Terms) -> Float[Array, "n d"]:
    return ask(choice, state, lambda s, m: s.shortlist(m, terms))
