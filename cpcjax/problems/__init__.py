"""The paper's three problems. Each class is a function from a key to a `Problem`."""

from cpcjax.problems import reactor
from cpcjax.problems._movielens import MovieLens
from cpcjax.problems._synthetic import Synthetic
from cpcjax.problems.reactor import Reactor

__all__ = ["MovieLens", "Reactor", "Synthetic", "reactor"]
