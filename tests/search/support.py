"""The built-in searches with other constants, for negative controls."""

from cpcjax._search.adaptive.search import AdaptiveSearch
from cpcjax._search.linear import LinearSearch
from cpcjax._search.tuning import Tuning


def adaptive(**changes):
    return AdaptiveSearch(tuning=Tuning(**changes))


def linear(**changes):
    return LinearSearch(tuning=Tuning(**changes))
