"""The common ground of the models of a target's difference from the baseline's value."""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._math.arrays import resize
from cpcjax._records import Brief, Suggestion, Terms
from cpcjax._search import domain
from cpcjax._search.domain import Acquisition, Domain, Neighbourhood
from cpcjax._search.model import M, Model
from cpcjax._search.prior_mean import (
    MOST_LEVEL_ROWS,
    PriorMean,
    evenly_spaced,
    fit_prior_means,
    levelled,
)
from cpcjax._search.tuning import Tuning

LATE = 0.25  # the power of the taper on savings: a late find still improves the recommendation


class Groundwork(NamedTuple):
    """What such a model takes from the candidates and the history. Two can share it."""

    domain: Domain
    history: Rows  # as many rows as a fit can afford
    prior_means: PriorMean  # one for each target
    level_rows: Int[Array, ""]  # how many rows their levels rest on


def lay_groundwork(brief: Brief, tuning: Tuning) -> Groundwork:
    history, longer = (
        evenly_spaced(brief.history, x) for x in (MOST_TRAINING_ROWS, MOST_LEVEL_ROWS)
    )
    history = jax.tree.map(lambda x: resize(x, max(len(x), 2)), history)  # it may have no rows
    means = fit_prior_means(history, tuning)
    means = levelled(means, longer, tuning) if len(longer) > len(history) else means
    return Groundwork(domain.make_domain(brief, tuning), history, means, longer.used.sum())


def curiosity(variance: Array, noise: Array | float) -> Array:
    """The share of a search's savings that may go into a try of an action.

    Only an action whose `variance` is large beside the `noise` gets any, as one try settles it.
    """
    return (variance / (variance + noise)) ** 2


def savings(idle: Array, spacing: Array, tuning: Tuning) -> Array:
    """How many steps' worth of optimism and of risk the next real try may spend.

    A step that repeats what is known teaches nothing, and leaves its share of the flags unspent.
    Such `idle` steps are saved up for options that lie far apart, which nothing but a try of their
    own can reveal. Where the candidates are close together, short moves find the way for less.
    """
    return idle * jnp.minimum(spacing / tuning.sample_spread, 1) ** 2


def next_idle(idle: Array, information: Array, tuning: Tuning) -> Array:
    """`information` is a step's predictive variance, as a multiple of the noise's."""
    return jnp.where(information > tuning.informative, 0, idle + 1)


class DifferenceSearch(Model[M]):
    """A model that subtracts a prior mean, fitted to the history, from everything that it sees."""

    def init(self, brief: Brief) -> M:
        return self.build(brief, lay_groundwork(brief, self.tuning))

    @abstractmethod
    def build(self, brief: Brief, groundwork: Groundwork) -> M:
        """The first memory."""

    @abstractmethod
    def neighbourhood(self, memory: M, terms: Terms) -> tuple[Domain, Neighbourhood]:
        """The candidates, and where among them to look first."""

    def maximise(self, memory: M, terms: Terms, score: Acquisition) -> Suggestion:
        (candidates, near), fixed = self.neighbourhood(memory, terms), memory.goals.safe_actions
        return domain.maximise(candidates, score, fixed, near, terms, self.tuning)

    def shortlist(self, memory: M, terms: Terms) -> Float[Array, "n d"]:
        (candidates, near), fixed = self.neighbourhood(memory, terms), memory.goals.safe_actions
        best = self.recommend(memory, terms).action
        return domain.shortlist(candidates, fixed, near, best, self.tuning)
