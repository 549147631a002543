"""Which search the settings ask for."""

from jaxtyping import PyTree

from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings
from cpcjax._records import Terms
from cpcjax._search import safeopt
from cpcjax._search.beliefs import Beliefs


def choose(settings: Settings) -> Search:
    """The user's own, or the one that follows the preset's rules."""
    return settings.search or safeopt.SEARCH


def believe(memory: PyTree, terms: Terms) -> Beliefs | None:
    """A built-in search's posteriors and safe set. A user's search has none to show."""
    return safeopt.believe(memory, terms) if isinstance(memory, safeopt.Memory) else None
