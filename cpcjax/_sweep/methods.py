"""The methods that a sweep compares: built-in ones and the user's own searches, each by a label."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cpcjax._inputs.search import Search
from cpcjax._sim.run import METHODS, method_index

Methods = Sequence[str] | Mapping[str, str | Search]
UNGUARDED = "bo"


class Method(NamedTuple):
    """One label on a sweep's axis of methods.

    Attributes:
        label: Its name in the results.
        kind: The built-in method whose guard it runs under. "bo" has none.
        search: The user's search, or None for the one that the settings choose.
    """

    label: str
    kind: str
    search: Search | None


def read_methods(methods: Methods, unguarded: Collection[str] = ()) -> list[Method]:
    """Check `sweep`'s arguments of these names."""
    labelled = _labelled(methods)
    unguarded = [unguarded] if isinstance(unguarded, str) else list(unguarded)
    if unknown := [label for label in unguarded if label not in labelled]:
        raise ValueError(
            f"unguarded names {unknown[0]!r}, which is not a method of this sweep: choose from "
            + ", ".join(labelled)
        )
    found = []
    for label, given in labelled.items():
        if isinstance(given, str):
            method_index(given)
        elif not isinstance(given, Search):
            raise ValueError(
                f"the method {label!r} is a {type(given).__name__}: give a cpcjax.Search, or one "
                f"of {', '.join(METHODS)}"
            )
        kind, search = (given, None) if isinstance(given, str) else ("cpc", given)
        found.append(Method(label, UNGUARDED if label in unguarded else kind, search))
    return found


def _labelled(methods: Methods) -> dict[str, str | Search]:
    """A built-in method that comes in a list is labelled by its own name."""
    given = [methods] if isinstance(methods, str | Search) else methods
    if not all(isinstance(label, str) and label for label in given):
        raise ValueError(
            "every method needs a label that is text: to compare a search of your own, write "
            'methods={"default": "cpc", "mine": my_search}'
        )
    if not len(given) or len(set(given)) < len(given):
        raise ValueError(f"methods must name one or more different methods, not {methods}")
    return dict(given) if isinstance(given, Mapping) else {str(x): str(x) for x in given}


def by_search(methods: Sequence[Method]) -> list[list[Method]]:
    """The methods that share a search, and so a compiled program, in the order first given."""
    groups: dict[int, list[Method]] = {}
    for method in methods:
        groups.setdefault(id(method.search), []).append(method)
    return list(groups.values())
