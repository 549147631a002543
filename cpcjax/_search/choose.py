"""The searches by name, and which of them the settings ask for."""

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.search import Search
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._search.adaptive.search import AdaptiveSearch
from cpcjax._search.algorithm import Algorithm, UsersSearch
from cpcjax._search.either import Either
from cpcjax._search.linear.search import LinearSearch
from cpcjax._search.safeopt.search import SafeOptSearch

SAFEOPT, ADAPTIVE, LINEAR = SafeOptSearch(), AdaptiveSearch(), LinearSearch()
LINEAR_IF_NOISY = Either(LINEAR, ADAPTIVE)


def choose(settings: Settings, constraints: tuple[Constraint, ...]) -> Algorithm | Either:
    """The search in `settings.search`, or else the one for which the settings are shorthand.

    A prior, a fixed β or one of the paper's rules means SafeOpt. An average or a Lipschitz constant
    is a promise made for noisy outcomes, so there the linear search may serve. Whether it does
    depends on ω, which a sweep varies inside one compiled program.
    """
    if isinstance(settings.search, Search):
        return UsersSearch(settings.search)
    if isinstance(settings.search, Algorithm | Either):
        return settings.search
    if not is_adaptive(settings):
        return SAFEOPT
    expects_noise = any(c.average or c.lipschitz is not None for c in constraints)
    return LINEAR_IF_NOISY if expects_noise else ADAPTIVE
