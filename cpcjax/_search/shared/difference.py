"""The common ground of the searches that model a target's difference from the baseline's value."""

from abc import abstractmethod
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from cpcjax._inputs.rows import Rows
from cpcjax._records import Brief
from cpcjax._search.algorithm import Algorithm, M
from cpcjax._search.shared.domain import Domain, make_domain
from cpcjax._search.shared.prior_mean import PriorMean, evenly_spaced, fit_prior_means
from cpcjax._search.tuning import Tuning


class Groundwork(NamedTuple):
    """What such a search takes from the candidates and the history. Two can share it."""

    domain: Domain
    history: Rows  # as many rows as a fit can afford
    prior_means: PriorMean  # one for each target


class DifferenceSearch(Algorithm[M]):
    """A search that subtracts a prior mean, fitted to the history, from everything that it sees."""

    tuning: Tuning = field(default=Tuning(), kw_only=True)

    def init(self, brief: Brief) -> M:
        domain = make_domain(brief, self.tuning)
        history = evenly_spaced(brief.history)
        return self.build(brief, Groundwork(domain, history, fit_prior_means(history, self.tuning)))

    @abstractmethod
    def build(self, brief: Brief, groundwork: Groundwork) -> M:
        """The first memory."""

    def suits(self, memory: M) -> Bool[Array, ""]:
        """Whether this search is meant for the run that has just started."""
        return jnp.array(True)
