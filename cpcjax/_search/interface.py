"""The one door through which a step uses a search, whether it is built in or the user's own."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.settings import Settings
from cpcjax._records import Brief, Observation, Proposal, Suggestion, Terms
from cpcjax._search.algorithm import as_suggestion as as_suggestion
from cpcjax._search.algorithm import stay as stay
from cpcjax._search.beliefs import Beliefs, Estimate
from cpcjax._search.choose import choose
from cpcjax._search.either import EitherMemory, without_unused
from cpcjax._search.shared import pending

Choice = tuple[Settings, tuple[Constraint, ...]]  # all that decides which search runs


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


def suggest(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """The action that the search would try next, given the steps that are still awaited."""
    if state.queue is not None:
        terms = terms._replace(pending=pending.as_pending(state.queue))
    return as_suggestion(choose(*choice).suggest(state.memory, terms), terms)


def hold(choice: Choice, state: SearchState, proposal: Proposal, step: Array) -> SearchState:
    """Take note of a proposal whose outcome is awaited. `learn` gets the same `step` later."""
    assert state.queue is not None
    vectors = map(jnp.ravel, (proposal.context, proposal.action, proposal.baseline_action))
    awaited = pending.Awaited(step, proposal.is_fallback, *vectors)
    memory = choose(*choice).hold(state.memory, awaited)
    return SearchState(memory, pending.add(state.queue, awaited))


def learn(choice: Choice, state: SearchState, seen: Observation) -> SearchState:
    """Let the search learn from a finished step, which is then no longer awaited."""
    queue = state.queue and pending.remove(state.queue, seen.step)
    return SearchState(choose(*choice).learn(state.memory, seen), queue)


def can_recommend(choice: Choice) -> bool:
    """False for a user's search that has no `recommend`."""
    return choose(*choice).can_recommend


def recommend(choice: Choice, state: SearchState, terms: Terms) -> Suggestion:
    """A function of what has been learnt and of the terms alone, so that it can be frozen."""
    return as_suggestion(choose(*choice).recommend(state.memory, terms), terms)


def believe(choice: Choice, state: SearchState, terms: Terms) -> Beliefs | None:
    """A built-in search's posteriors and safe set. A user's search has none to show."""
    return choose(*choice).believe(state.memory, terms)


def estimate(
    choice: Choice, state: SearchState, terms: Terms, actions: Float[Array, "n d"]
) -> Estimate | None:
    """The model's estimate of each action's gain in one context; None for a user's search.

    The terms are those of a recommendation. The actions need not be candidates.
    """
    return choose(*choice).estimate(state.memory, terms, actions)


def estimate_mean(
    choice: Choice, state: SearchState, terms: Terms, actions: Float[Array, "n d"]
) -> Estimate | None:
    """The same for the gain on average over many contexts, for terms with a leading axis.

    The standard deviation is that of the average itself, which allows for the correlation between
    contexts. A GP compares every pair of contexts for this, so a few hundred are plenty.
    """
    return choose(*choice).estimate_mean(state.memory, terms, actions)


def shortlist(choice: Choice, state: SearchState, terms: Terms) -> Float[Array, "n d"] | None:
    """Actions worth reporting, in an array of fixed size; None for a user's search.

    A short table comes whole and in order, followed by any declared-safe actions. Otherwise these
    are the best actions tried and good points near them, and some may be listed twice.
    """
    return choose(*choice).shortlist(state.memory, terms)
