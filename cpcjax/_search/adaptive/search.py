"""The adaptive search as a value."""

from jaxtyping import Array, Float

from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.adaptive import acquisition, reports
from cpcjax._search.adaptive import memory as learning
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.beliefs import Beliefs, Estimate
from cpcjax._search.shared import domain
from cpcjax._search.shared.difference import DifferenceSearch, Groundwork


class AdaptiveSearch(DifferenceSearch[AdaptiveMemory]):
    """GP-UCB in a trust region, with a price on the risk of a flag."""

    def build(self, brief: Brief, groundwork: Groundwork) -> AdaptiveMemory:
        return learning.init(brief, groundwork, self.tuning)

    def start(self, memory: AdaptiveMemory, omega: Float[Array, " k"]) -> AdaptiveMemory:
        return learning.start(memory, omega, self.tuning)

    def suggest(self, memory: AdaptiveMemory, terms: Terms) -> Suggestion:
        return acquisition.suggest(memory, terms, self.tuning)

    def learn(self, memory: AdaptiveMemory, seen: Observation) -> AdaptiveMemory:
        return learning.learn(memory, seen, self.tuning)

    def recommend(self, memory: AdaptiveMemory, terms: Terms) -> Suggestion:
        return reports.recommend(memory, terms, self.tuning)

    def believe(self, memory: AdaptiveMemory, terms: Terms) -> Beliefs:
        return reports.believe(memory, terms, self.tuning)

    def estimate(self, memory: AdaptiveMemory, terms: Terms, actions: Array) -> Estimate:
        return reports.estimate(memory, terms, actions, self.tuning)

    def estimate_mean(self, memory: AdaptiveMemory, terms: Terms, actions: Array) -> Estimate:
        return reports.estimate_mean(memory, terms, actions, self.tuning)

    def shortlist(self, memory: AdaptiveMemory, terms: Terms) -> Float[Array, "n d"]:
        near, best = (
            acquisition.neighbourhood(memory, terms),
            self.recommend(memory, terms).action,
        )
        return domain.shortlist(memory.domain, memory.goals.safe_actions, near, best, self.tuning)
