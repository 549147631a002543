"""The methods that a sweep compares, each by a label. All of them meet the same draws."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from cpcjax._inputs.functions import Function, function_of
from cpcjax._inputs.rules import Search
from cpcjax._inputs.settings import Settings
from cpcjax._sim.problem import Problem, ProblemLike, draw_problem
from cpcjax._sim.run import METHODS, as_pytree, method_index

Given = str | Search | Settings | Mapping[str, Any]
Methods = Sequence[str] | Mapping[str, Given]
UNGUARDED = "bo"
OF_THE_PROBLEM = "predictor", "scale"  # these leave the draws as they are
SHARED = "steps", "omega"  # by all the methods of a sweep
INHERITED = "alpha", "batch", "delay"  # from the sweep's settings, unless a method has its own


class Method(NamedTuple):
    """One label on a sweep's axis of methods.

    Attributes:
        label: Its name in the results.
        kind: The built-in method whose guard it runs under. "bo" has none.
        given: What the user gave for it, unless that was just the name of a built-in one.
        settings: Those that it runs with.
        functions: Its own predictor and scale, where it has them in place of the problem's.
    """

    label: str
    kind: str
    given: Given | None
    settings: Settings
    functions: Mapping[str, Function | None]

    def of(self, problem: ProblemLike) -> ProblemLike:
        """The problem, as this method meets it."""
        if not self.functions:
            return problem
        return jax.tree_util.Partial(_with_functions, as_pytree(problem), dict(self.functions))


def _with_functions(
    problem: ProblemLike, functions: dict[str, Function | None], key: Array
) -> Problem:
    return replace(draw_problem(problem, key), **functions)  # type: ignore[arg-type]


def read_methods(
    methods: Methods, settings: Settings, unguarded: Collection[str] = ()
) -> list[Method]:
    """Check `sweep`'s arguments of these names."""
    labelled = _labelled(methods)
    unguarded = [unguarded] if isinstance(unguarded, str) else list(unguarded)
    if unknown := [label for label in unguarded if label not in labelled]:
        raise ValueError(
            f"unguarded names {unknown[0]!r}, which is not a method of this sweep: choose from "
            + ", ".join(labelled)
        )
    found = [_read_method(label, given, settings) for label, given in labelled.items()]
    return [x._replace(kind=UNGUARDED) if x.label in unguarded else x for x in found]


def _read_method(label: str, given: Given, settings: Settings) -> Method:
    if isinstance(given, str):
        method_index(given)
        return Method(label, given, None, settings, {})
    if isinstance(given, Settings):
        return Method(label, "cpc", given, _inheriting(label, given, settings), {})
    changes = {"search": given} if isinstance(given, Search) else given
    allowed = [*OF_THE_PROBLEM, *(x.name for x in fields(Settings) if x.name not in SHARED)]
    if not isinstance(changes, Mapping):
        raise ValueError(
            f"the method {label!r} is a {type(given).__name__}: give a cpcjax.Search, a "
            'cpcjax.Settings, a dict of changes such as {"predictor": f, "preset": "paper"}, '
            f"or one of {', '.join(METHODS)}"
        )
    if unknown := [name for name in changes if name not in allowed]:
        raise ValueError(
            f"the method {label!r} cannot change {unknown[0]!r}: choose from {', '.join(allowed)}"
        )
    functions = {
        x: function_of(x, "context", "action")(changes[x]) for x in OF_THE_PROBLEM if x in changes
    }
    others: dict[str, Any] = {
        name: value for name, value in changes.items() if name not in functions
    }
    return Method(label, "cpc", given, replace(settings, **others), functions)


def _inheriting(label: str, own: Settings, settings: Settings) -> Settings:
    """A method's settings, with the sweep's in the fields that say what the task is."""
    usual = Settings()
    unset = [x for x in (*SHARED, *INHERITED) if getattr(own, x) == getattr(usual, x)]
    for name in (x for x in SHARED if x not in unset and getattr(own, x) != getattr(settings, x)):
        raise ValueError(
            f"the method {label!r} has its own {name}, but all methods share that: leave it out, "
            f'and give the sweep over={{"{name}": [...]}} to try several'
        )
    return replace(own, **{name: getattr(settings, name) for name in unset})


def _labelled(methods: Methods) -> dict[str, Given]:
    """A built-in method that comes in a list is labelled by its own name."""
    given = [methods] if isinstance(methods, str | Search | Settings) else methods
    if not all(isinstance(label, str) and label for label in given):
        raise ValueError(
            "every method needs a label that is text: to compare a search of your own, write "
            'methods={"default": "cpc", "mine": my_search}'
        )
    if not len(given) or len(set(given)) < len(given):
        raise ValueError(f"methods must name one or more different methods, not {methods}")
    return dict(given) if isinstance(given, Mapping) else {str(x): str(x) for x in given}


def by_program(methods: Sequence[Method]) -> list[list[Method]]:
    """The methods that differ only in their guard, and so share a program, in the order given."""
    groups: dict[int, list[Method]] = {}
    for method in methods:
        groups.setdefault(id(method.given), []).append(method)
    return list(groups.values())
