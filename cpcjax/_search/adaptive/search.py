"""The adaptive search as a value."""

from jaxtyping import Array, Float

from cpcjax._records import Brief, Observation, Terms
from cpcjax._search.adaptive import acquisition, posterior
from cpcjax._search.adaptive import memory as learning
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.model import Score
from cpcjax._search.posterior import Predictor
from cpcjax._search.safety import Caution
from cpcjax._search.shared.difference import DifferenceSearch, Groundwork
from cpcjax._search.shared.domain import Domain, Neighbourhood


class AdaptiveSearch(DifferenceSearch[AdaptiveMemory]):
    """GP-UCB in a trust region, with a price on the risk of a flag."""

    def build(self, brief: Brief, groundwork: Groundwork) -> AdaptiveMemory:
        return learning.init(brief, groundwork, self.tuning)

    def start(self, memory: AdaptiveMemory, omega: Float[Array, " k"]) -> AdaptiveMemory:
        return learning.start(memory, omega, self.tuning)

    def learn(self, memory: AdaptiveMemory, seen: Observation) -> AdaptiveMemory:
        return learning.learn(memory, seen, self.tuning)

    def posterior(self, memory: AdaptiveMemory, terms: Terms) -> Predictor:
        return posterior.predictor(memory, terms, self.tuning)

    def std_of_mean(self, memory: AdaptiveMemory, terms: Terms, actions: Array) -> Array:
        return posterior.std_of_mean(memory, terms, actions)

    def caution(self, memory: AdaptiveMemory, terms: Terms) -> Caution:
        return acquisition.caution(memory, terms, self.tuning)

    def acquisition(self, memory: AdaptiveMemory, terms: Terms) -> Score:
        return acquisition.priced_upper_bound(memory, terms, self.tuning)

    def neighbourhood(self, memory: AdaptiveMemory, terms: Terms) -> tuple[Domain, Neighbourhood]:
        return memory.domain, acquisition.neighbourhood(memory, terms)
