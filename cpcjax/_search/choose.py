"""Which search the settings ask for."""

from jaxtyping import PyTree

from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings
from cpcjax._records import Terms
from cpcjax._search import adaptive, safeopt
from cpcjax._search.beliefs import Beliefs


def choose(settings: Settings) -> Search:
    """The user's own, or the one that follows the preset's rules."""
    return settings.search or (adaptive.SEARCH if is_adaptive(settings) else safeopt.SEARCH)


def is_adaptive(settings: Settings) -> bool:
    """Whether the default search serves. A prior, a fixed β or a rule of the paper's is SafeOpt."""
    rules = settings.preset
    given = settings.search, settings.objective_prior, settings.outcome_prior, settings.beta
    is_plain = (rules.acquisition, rules.kernels, rules.model) == ("ucb", "fitted", "outcome")
    return is_plain and all(value is None for value in given)


def believe(memory: PyTree, terms: Terms) -> Beliefs | None:
    """A built-in search's posteriors and safe set. A user's search has none to show."""
    if isinstance(memory, adaptive.Memory):
        return adaptive.believe(memory, terms)
    return safeopt.believe(memory, terms) if isinstance(memory, safeopt.Memory) else None
