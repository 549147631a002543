"""Which search the settings ask for."""

from jaxtyping import PyTree

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._records import Terms
from cpcjax._search import adaptive, pooled, safeopt
from cpcjax._search.beliefs import Beliefs


def choose(settings: Settings, constraints: tuple[Constraint, ...]) -> Search:
    """The user's own, or the one that follows the preset's rules."""
    if not is_adaptive(settings):
        return settings.search or safeopt.SEARCH
    expects_noise = any(c.average or c.lipschitz is not None for c in constraints)
    return pooled.SEARCH if expects_noise else adaptive.SEARCH


def believe(memory: PyTree, terms: Terms) -> Beliefs | None:
    """A built-in search's posteriors and safe set. A user's search has none to show."""
    if isinstance(memory, pooled.Memory):
        return pooled.believe(memory, terms)
    if isinstance(memory, adaptive.Memory):
        return adaptive.believe(memory, terms)
    return safeopt.believe(memory, terms) if isinstance(memory, safeopt.Memory) else None
