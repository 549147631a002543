"""The one door through which a step uses a search, whether it is built in or the user's own."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._records import Brief, Observation, Proposal, Suggestion, Terms
from cpcjax._search.adaptive.search import AdaptiveSearch
from cpcjax._search.algorithm import Algorithm, Answer, UsersSearch
from cpcjax._search.algorithm import as_suggestion as as_suggestion
from cpcjax._search.algorithm import stay as stay
from cpcjax._search.either import Either, EitherMemory, without_unused
from cpcjax._search.linear.search import LinearSearch
from cpcjax._search.posterior import Beliefs, Estimate
from cpcjax._search.safeopt.search import SafeOptSearch
from cpcjax._search.shared import pending

Choice = tuple[Settings, tuple[Constraint, ...]]  # all that decides which search runs
SAFEOPT, ADAPTIVE, LINEAR = SafeOptSearch(), AdaptiveSearch(), LinearSearch()
LINEAR_IF_NOISY = Either(LINEAR, ADAPTIVE)


def choose(settings: Settings, constraints: tuple[Constraint, ...]) -> Algorithm | Either:
    """The search in `settings.search`, or else the one for which the settings are shorthand.

    A prior, a fixed β or one of the paper's rules means SafeOpt. An average or a Lipschitz constant
    is a promise made for noisy outcomes, so there the linear search may serve. Whether it does
    depends on ω, which a sweep varies inside one compiled program.
    """
    if isinstance(settings.search, Search):
        return UsersSearch(settings.search)
    if isinstance(settings.search, Algorithm | Either):
        return settings.search
    if not is_adaptive(settings):
        return SAFEOPT
    expects_noise = any(c.average or c.lipschitz is not None for c in constraints)
    return LINEAR_IF_NOISY if expects_noise else ADAPTIVE


class SearchState(eqx.Module):
    """What the search has learnt, and the steps that it is still waiting for."""

    memory: PyTree
    queue: pending.PendingQueue | None  # None in a simulation where no outcome is late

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


def init(choice: Choice, brief: Brief) -> SearchState:
    """Let the search learn from the history. This part does not depend on ω."""
    # Arrays cannot be changed, and their containers are copies, so the guard's stay its own.
    memory = choose(*choice).init(jax.tree.map(lambda leaf: leaf, brief))
    return SearchState(memory, pending.init(brief.history))


def start(choice: Choice, state: SearchState, omega: Float[Array, " k"]) -> SearchState:
    """Tell the search each constraint's tolerance."""
    return replace(state, memory=choose(*choice).start(state.memory, omega))


def _ask(choice: Choice, state: SearchState, question: Callable[..., Answer]) -> Answer:
    return choose(*choice).ask(state.memory, question)


def suggest(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """The action that the search would try next, given the steps that are still awaited."""
    if state.queue is not None:
        terms = terms._replace(pending=pending.as_pending(state.queue))
    return as_suggestion(_ask(choice, state, lambda s, m: s.suggest(m, terms)), terms)


def hold(choice: Choice, state: SearchState, proposal: Proposal, step: Array) -> SearchState:
    """Take note of a proposal whose outcome is awaited. `learn` gets the same `step` later."""
    assert state.queue is not None
    vectors = map(jnp.ravel, (proposal.context, proposal.action, proposal.baseline_action))
    awaited = pending.Awaited(step, proposal.is_fallback, *vectors)
    memory = choose(*choice).update(state.memory, lambda s, m: s.hold(m, awaited))
    return SearchState(memory, pending.add(state.queue, awaited))


def learn(choice: Choice, state: SearchState, seen: Observation) -> SearchState:
    """Let the search learn from a finished step, which is then no longer awaited."""
    queue = state.queue and pending.remove(state.queue, seen.step)
    return SearchState(choose(*choice).update(state.memory, lambda s, m: s.learn(m, seen)), queue)


def can_recommend(choice: Choice) -> bool:
    """False for a user's search that has no `recommend`."""
    own = choice[0].search
    return not isinstance(own, Search) or own.recommend is not None


def recommend(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """A function of what has been learnt and of the terms alone, so that it can be frozen."""
    return as_suggestion(_ask(choice, state, lambda s, m: s.recommend(m, terms)), terms)


def has_a_model(choice: Choice) -> bool:
    """False for a user's search. The functions below need a model, and `Model` explains them."""
    return not isinstance(choice[0].search, Search)


def believe(choice: Choice, state: SearchState, terms: Terms, actions: Array) -> Beliefs:
    return _ask(choice, state, lambda s, m: s.believe(m, terms, actions))


def estimate(choice: Choice, state: SearchState, terms: Terms, actions: Array) -> Estimate:
    return _ask(choice, state, lambda s, m: s.estimate(m, terms, actions))


def estimate_mean(choice: Choice, state: SearchState, terms: Terms, actions: Array) -> Estimate:
    return _ask(choice, state, lambda s, m: s.estimate_mean(m, terms, actions))


def shortlist(choice: Choice, state: SearchState, terms: Terms) -> Float[Array, "n d"]:
    return _ask(choice, state, lambda s, m: s.shortlist(m, terms))
