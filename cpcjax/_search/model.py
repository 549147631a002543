"""The layer above every built-in model: the choice of a step, the recommendation, the estimates.

A model learns, gives its posterior as `Marginals`, and brings the acquisition function that suits
it. All else is worked out here, in the same way for each of them.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import field
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PyTree

from cpcjax._inputs.settings import BuiltInSearch, Search
from cpcjax._inputs.values import Data, read_row
from cpcjax._math.arrays import same_action
from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.domain import Acquisition
from cpcjax._search.pending import Awaited
from cpcjax._search.posterior import (
    MOST_FAILURES,
    Beliefs,
    Caution,
    Estimate,
    Goals,
    Marginals,
    Normal,
    Predictor,
    Safety,
    for_a_step,
    for_recommending,
)
from cpcjax._search.tuning import Tuning

Known = TypeVar("Known")  # a search's memory
Answer = TypeVar("Answer")
LEAST_GAIN = 1e-4  # on a model's own scale: less is rounding
LAST_RESORT = 50.0  # taken off a probe's score, so that any worthwhile safe action beats it

# A model's own score for some actions. One at −∞ is not worth a try.
Score = Callable[[Float[Array, "n d"], Marginals, Safety], Float[Array, " n"]]


class Algorithm(BuiltInSearch, Generic[Known]):
    """A search, as pure functions of its *memory*: a pytree of all that it has learnt.

    The value holds only settings, and the memory holds only arrays. So a state contains no Python
    function, and the programs that return one can be stored.
    """

    @abstractmethod
    def init(self, brief: Brief) -> Known:
        """Learn from the history. A sweep does this once a seed, before ω is known."""

    @abstractmethod
    def start(self, memory: Known, omega: Float[Array, " k"]) -> Known:
        """Take each constraint's tolerance, once a run."""

    @abstractmethod
    def suggest(self, memory: Known, terms: Terms) -> Suggestion:
        """The action to try next, which may be the baseline's."""

    def hold(self, memory: Known, awaited: Awaited) -> Known:
        """Take note of a step whose outcome will come after further steps have been asked."""
        return memory

    @abstractmethod
    def learn(self, memory: Known, seen: Observation) -> Known:
        """Take in a finished step. Steps that were held may finish in any order."""

    @abstractmethod
    def recommend(self, memory: Known, terms: Terms) -> Suggestion:
        """The action to adopt in this context. Awaited steps play no part in it."""

    def ask(self, memory: Known, question: Callable[..., Answer]) -> Answer:
        """Put a question to the search that runs, with its memory. `Either` has a choice of two."""
        return question(self, memory)

    def update(self, memory: Known, change: Callable[..., Known]) -> Known:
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


class Memory(Protocol):
    @property
    def goals(self) -> Goals: ...


M = TypeVar("M", bound=Memory)


class Model(Algorithm[M]):
    """A search that is built on a posterior."""

    tuning: Tuning = field(default=Tuning(), kw_only=True)

    @abstractmethod
    def posterior(self, memory: M, terms: Terms) -> Predictor:
        """In this context. What all the actions share is computed once."""

    @abstractmethod
    def std_of_mean(self, memory: M, terms: Terms, actions: Array) -> Float[Array, "targets n"]:
        """That of each gain on average over many contexts, for terms with a leading axis."""

    @abstractmethod
    def maximise(self, memory: M, terms: Terms, score: Acquisition) -> Suggestion:
        """The action on offer with the highest score, or the baseline's if all are at −∞."""

    @abstractmethod
    def shortlist(self, memory: M, terms: Terms) -> Float[Array, "n d"]:
        """A fixed number of actions that are worth reporting. A short table comes whole and in
        order, followed by any declared-safe actions. Otherwise some may be listed twice."""

    def acquisition(self, memory: M, terms: Terms) -> Score:
        """How this model ranks actions, unless the user has a function for that: by default, by
        the upper bound μ + βσ on the gain, if that is above 0."""
        beta = memory.goals.objective_beta(terms)
        beta = jnp.where(terms.is_guarded, beta, self.tuning.unguarded_beta)

        def score(actions: Array, found: Marginals, judged: Safety) -> Array:
            upper = found.objective.mean + beta * found.objective.std
            return jnp.where(judged.is_safe & (upper > LEAST_GAIN), upper, -jnp.inf)

        return score

    def caution(self, memory: M, terms: Terms) -> Caution:
        """What this model makes of the guard's β."""
        return Caution(terms.beta)

    def _judge(self, memory: M, terms: Terms) -> Callable[[Array], tuple[Marginals, Safety]]:
        """A β of the user's own is taken as it is."""
        predict, goals = self.posterior(memory, terms), memory.goals
        caution = Caution(terms.beta) if goals.has_own_beta else self.caution(memory, terms)

        def judge(actions: Array) -> tuple[Marginals, Safety]:
            found, probe = predict(actions), self.tuning.probe_beta
            return found, for_a_step(goals, terms, actions, found, caution, probe)

        return judge

    def suggest(self, memory: M, terms: Terms) -> Suggestion:
        """The safe action with the highest score, or else a probe, or else the baseline's."""
        judge, function = self._judge(memory, terms), memory.goals.rules.acquisition

        def by_the_user(actions: Array) -> tuple[Array, Safety]:
            """The baseline's action is scored too, as the one to beat. Ties are judged without
            units, so the scores are divided by the largest."""
            assert callable(function)
            actions = jnp.vstack([actions, terms.baseline_action])
            found, judged = judge(actions)
            seen = _beliefs(memory, terms, actions, found, judged)
            scores = _as_scores(function(seen, terms), actions)
            is_better = (scores >= scores[-1]) | (jnp.isnan(scores[-1]) & ~jnp.isnan(scores))
            is_open = (judged.is_safe | judged.is_plausible) & is_better & (scores > -jnp.inf)
            size = jnp.abs(scores).max(where=is_open & jnp.isfinite(scores), initial=0)
            scores = jnp.minimum(scores / jnp.where(size > 0, size, 1), 2)
            scores -= LAST_RESORT * ~judged.is_safe
            return jax.tree.map(lambda x: x[:-1], (jnp.where(is_open, scores, -jnp.inf), judged))

        own = None if callable(function) else self.acquisition(memory, terms)

        def score(actions: Array) -> tuple[Array, Array]:
            if own is None:
                scores, judged = by_the_user(actions)
            else:
                found, judged = judge(actions)
                scores = own(actions, found, judged)
            return jnp.where(judged.is_safe | judged.is_plausible, scores, -jnp.inf), judged.is_safe

        return self.maximise(memory, terms, score)

    def believe(self, memory: M, terms: Terms, actions: Float[Array, "n d"]) -> Beliefs:
        """The posterior and the safe set of a step with these terms."""
        return _beliefs(memory, terms, actions, *self._judge(memory, terms)(actions))

    def recommend(self, memory: M, terms: Terms) -> Suggestion:
        """The action of highest merit among those that may be recommended."""
        terms = _for_recommending(memory, terms)
        predict = self.posterior(memory, terms)

        def score(actions: Array) -> tuple[Array, Array]:
            found = predict(actions)
            is_safe = for_recommending(memory.goals, terms, actions, found)[1]
            return jnp.where(is_safe, found.gains().merit, -jnp.inf), is_safe

        return self.maximise(memory, terms, score)

    def estimate(self, memory: M, terms: Terms, actions: Float[Array, "n d"]) -> Estimate:
        """Each action's gain in one context. The actions need not be candidates."""
        terms = _for_recommending(memory, terms)
        found = self.posterior(memory, terms)(actions)
        chance, is_safe = for_recommending(memory.goals, terms, actions, found)
        gain = _gain(memory, terms, actions, found)
        stays = same_action(actions, terms.baseline_action)
        return Estimate(*gain, jnp.where(stays, 1, chance), is_safe | stays)

    def estimate_mean(self, memory: M, terms: Terms, actions: Float[Array, "n d"]) -> Estimate:
        """The same on average over many contexts, which are taken one at a time to save memory.

        An average is judged by a lower bound on the mean gain. The other constraints are judged by
        the mean chance of no flag, which must reach Φ(β) as it must in a single context.
        """
        goals, std = memory.goals, self.std_of_mean(memory, terms, actions)

        def one(terms: Terms) -> tuple[Estimate, Array]:
            found = self.posterior(memory, _for_recommending(memory, terms))(actions)
            fails = sum(found.failure) * ~same_action(actions, terms.baseline_action)
            return self.estimate(memory, terms, actions), fails

        each, failure = jax.lax.map(one, terms)
        gain, chance = each.gain.mean(axis=0), each.chance.mean(axis=0)
        needed = ndtr(jnp.max(jnp.asarray(goals.flag_beta(terms), chance.dtype)))
        if goals.rules.min_safe_chance is not None:
            needed = jnp.maximum(needed, goals.rules.min_safe_chance)
        is_safe = (chance >= needed) | jnp.all(each.chance == 1, axis=0)  # a mean of 1s may round
        is_safe &= goals.meets_averages((gain - goals.loss_beta * std)[1:])
        return Estimate(gain, std, chance, is_safe & (failure.mean(axis=0) < MOST_FAILURES))


def _for_recommending(memory: Memory, terms: Terms) -> Terms:
    beta = jnp.asarray(memory.goals.flag_beta(terms), terms.bound.dtype)
    return terms._replace(beta=beta, is_guarded=True, pending=None)


def _gain(memory: Memory, terms: Terms, actions: Array, found: Marginals) -> Normal:
    """The baseline's own action gains exactly 0, and none gains or loses more than the limits."""
    stays, most = same_action(actions, terms.baseline_action), memory.goals.widths[:, None]
    gain = found.gains().gain
    mean, std = jnp.clip(gain.mean, -most, most), jnp.minimum(gain.std, most)
    return Normal(jnp.where(stays, 0, mean), jnp.where(stays, 0, std))


def _beliefs(
    memory: Memory, terms: Terms, actions: Array, found: Marginals, judged: Safety
) -> Beliefs:
    goals, gain = memory.goals, _gain(memory, terms, actions, found)
    stays, q = same_action(actions, terms.baseline_action), found.q
    if any(goals.averaged):
        mean = jnp.where(goals.is_averaged, gain.mean[1:] + goals.omega[:, None], q.mean)
        q = Normal(mean, jnp.where(goals.is_averaged, gain.std[1:], q.std))
    is_offered = terms.is_excluded is None or ~terms.is_excluded(actions)
    return Beliefs(
        actions=actions,
        gain=Normal(gain.mean[0], gain.std[0]),
        q=Normal(q.mean.T, q.std.T),
        chance=jnp.where(stays, 1, judged.chance),
        is_safe=(judged.is_safe & is_offered) | stays,
    )


def _as_scores(scores: Data, actions: Array) -> Float[Array, " n"]:
    if jnp.shape(scores) not in ((len(actions),), (len(actions), 1)):
        raise ValueError(
            f"acquisition returned shape {jnp.shape(scores)} for {len(actions)} actions: it must "
            "return one score for each, as `seen.gain.mean + 2 * seen.gain.std` does"
        )
    return jnp.asarray(scores, actions.dtype).ravel()
