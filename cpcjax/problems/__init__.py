"""The paper's three problems, and `Table`, which replays real data.

An instance of each class is a function from a key to a `Problem`.
"""

from cpcjax.problems import reactor
from cpcjax.problems._movielens import MovieLens
from cpcjax.problems._synthetic import Synthetic
from cpcjax.problems._table import Table
from cpcjax.problems.reactor import Reactor

__all__ = ["MovieLens", "Reactor", "Synthetic", "Table", "reactor"]
