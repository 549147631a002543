"""The methods and the other axes of a sweep, and the arguments of each of its points.

Each method has a label, and all of them meet the same draws.

There are three kinds of axis. The values of an *inner* one share a seed's set-up. Those of an
*outer* one each need their own, but share a program. A *size*, such as the steps, and a choice,
such as the scores, need a program for each value.
"""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from cpcjax._inputs.settings import Search, Settings
from cpcjax._inputs.values import Function, finite, function_of
from cpcjax._sim.problem import Problem, ProblemLike, draw_problem
from cpcjax._sim.run import METHODS, as_pytree, method_index

Values = ArrayLike | Sequence[float | str]  # of one axis

# These leave a seed's set-up as it is, so all their values share it.
INNER = ("omega", "alpha", "epsilon", "eta", "confidence", "beta", "control", "confirm_at")
Given = str | Search | Settings | Mapping[str, Any]
Methods = Sequence[str] | Mapping[str, Given]
UNGUARDED = "bo"
OF_THE_PROBLEM = "predictor", "scale"  # these leave the draws as they are
SHARED = "steps", "omega"  # by all the methods of a sweep
INHERITED = "alpha", "batch", "delay"  # from the sweep's settings, unless a method has its own


@dataclasses.dataclass(frozen=True)
class Points:
    """The points of a sweep.

    Attributes:
        methods: The methods' names.
        inner: The axes whose values share a seed's set-up, and so run in the same call.
        outer: The other axes. Each of their points has a set-up, and calls, of its own.
        arguments: For each outer point: the problem, the settings of all variants stacked into
            arrays, and the index of each variant's method.
    """

    methods: tuple[str, ...]
    inner: dict[str, np.ndarray]
    outer: dict[str, np.ndarray]
    arguments: list[tuple[ProblemLike, Settings, np.ndarray]]

    @property
    def variants(self) -> int:
        """How many runs share one set-up: the methods times the inner points."""
        return len(self.arguments[0][2])


def read_axes(
    settings: Settings, omega: Values | None, over: Mapping[str, Values]
) -> dict[str, np.ndarray]:
    """Check the axes, and return each as a vector of floats, or of choices. ω is always one."""
    given = {"omega": settings.omega if omega is None else omega, **over}
    axes = {name: _read_axis(name, values) for name, values in given.items()}
    parts = [
        part for name in axes for part in name.split("+") if part != "omega" or name != "omega"
    ]
    if twice := [part for part in parts if parts.count(part) > 1]:
        raise ValueError(f"{twice[0]} is on two axes: sweep it once")
    for name, values in axes.items():
        if values.ndim != 1 or not values.size or len(np.unique(values)) < len(values):
            raise ValueError(f"{name} must be one or more different values, not {values}")
    return axes


def _read_axis(name: str, values: Values) -> np.ndarray:
    listed = np.atleast_1d(np.asarray(values, object))
    if name not in INNER and any(all(isinstance(x, kind) for x in listed) for kind in (str, bool)):
        return np.array(listed.tolist())
    return np.atleast_1d(finite(values, name)).astype(float)


def find_sizes(
    problem: ProblemLike, each: Sequence[Settings], axes: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The axes whose values need a program each, under any of these settings."""

    def structure(settings: Settings, point: dict[str, Any]) -> object:
        own, settings = assign(problem, settings, point)
        return jax.tree.structure((as_pytree(own), settings))

    def is_size(settings: Settings, name: str) -> bool:
        first, *others = (structure(settings, {name: x}) for x in axes[name].tolist())
        return any(x != first for x in others or [structure(settings, {})])

    for name in axes:
        if name.startswith("search.") and all(settings.search is None for settings in each):
            raise ValueError(f"cannot sweep {name}: give the settings or a method a cpcjax.Search")
    sizes = {x: axes[x] for x in axes if x not in INNER and any(is_size(one, x) for one in each)}
    return {
        name: x.astype(int) if x.dtype == float and not np.any(x % 1) else x
        for name, x in sizes.items()
    }


def make_grid(
    problem: ProblemLike,
    settings: Settings,
    methods: Sequence[str],
    axes: dict[str, np.ndarray],
    vary: Callable[[ProblemLike], ProblemLike],
) -> Points:
    """Build the settings and the problem at every point, so that a bad value fails at once.

    `vary` gives the problem a method's own predictor and scale.
    """
    indices = [method_index(method) for method in methods]
    inner = {name: values for name, values in axes.items() if name in INNER}
    outer = {name: values for name, values in axes.items() if name not in INNER}
    arguments = []
    for outer_point in points(outer):
        variants = [assign(problem, settings, outer_point | point) for point in points(inner)]
        each = [variant[1] for variant in variants] * len(indices)
        stacked = jax.tree.map(lambda *leaves: np.stack([_array(x) for x in leaves]), *each)
        method = np.repeat(indices, len(variants)).astype(np.int32)
        arguments.append((jax.tree.map(_array, as_pytree(vary(variants[0][0]))), stacked, method))
    return Points(tuple(methods), inner, outer, arguments)


def _array(leaf: ArrayLike) -> np.ndarray:
    """Python numbers become floats, so that 1 and 1.0 are one compilation."""
    return np.asarray(leaf, float if type(leaf) in (int, float) else None)


def points(axes: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Every combination of these axes' values, with the last axis moving fastest."""
    each = itertools.product(*(np.asarray(values).tolist() for values in axes.values()))
    return [dict(zip(axes, point, strict=True)) for point in each]


def assign(
    problem: ProblemLike, settings: Settings, point: dict[str, Any]
) -> tuple[ProblemLike, Settings]:
    """Set each named value. A name such as "a+b" sets both a and b. A method with no search of the
    user's is the same at every value of that search's numbers."""
    for names, value in point.items():
        for name in names.split("+"):
            first, *rest = name.split(".")
            if first == "problem" and rest:
                problem = _replace(problem, rest, value, name)
            elif first != "search" or settings.search is not None or not rest:
                settings = _replace(settings, [first, *rest], value, name)
    return problem, settings


def _parts(record: Any) -> dict[str, Any]:
    """What can be set: a record's fields, or a function's arguments that have defaults."""
    if dataclasses.is_dataclass(record):
        return {
            x.name: getattr(record, x.name) for x in dataclasses.fields(record) if x.name[0] != "_"
        }
    listed = inspect.signature(record).parameters.values() if callable(record) else ()
    return {x.name: x.default for x in listed if x.default is not x.empty}


def _as_given(part: Any) -> Any:
    return part.given if isinstance(part, Function) else part


def _replace(record: Any, path: list[str], value: Any, name: str) -> Any:
    """Set a nested part through the constructors, which check the value."""
    (first, *rest), parts = path, {key: _as_given(x) for key, x in _parts(record).items()}
    if isinstance(record, Search) and first not in parts:  # it may be in any of its functions
        if owners := {
            key: _replace(x, path, value, name) for key, x in parts.items() if first in _parts(x)
        }:
            return dataclasses.replace(record, **owners)
        parts = {key: x for function in parts.values() for key, x in _parts(function).items()}
    if first not in parts:
        what = getattr(record, "__name__", type(record).__name__)
        raise ValueError(
            f"cannot sweep {name}: {what} has no number called {first}. An axis is a field of the "
            "settings, of the problem or of a part of theirs, or an argument of one of their "
            "functions that has a default" + f". Here there are {', '.join(parts)}" * bool(parts)
        )
    old = parts[first]
    if isinstance(record, Settings) and old is None and first not in INNER:
        raise ValueError(f"cannot sweep {name}: give the settings a {first}, and name its number")
    if rest:
        value = _replace(old, rest, value, name)
    elif _is_count(record, first, old) and isinstance(value, float) and value.is_integer():
        value = int(value)
    elif dataclasses.is_dataclass(old) and isinstance(value, float):
        raise ValueError(f"cannot sweep {name}: name one of its numbers, as in {name}.NAME")
    if dataclasses.is_dataclass(record):
        return dataclasses.replace(record, **{first: value})  # type: ignore[type-var]
    return jax.tree_util.Partial(record, **{first: value})


def _is_count(record: Any, name: str, old: Any) -> bool:
    """Whether the part takes whole numbers. Our own records say so, and a user's has one now."""
    if isinstance(record, Problem) or not type(record).__module__.startswith("cpcjax."):
        return type(old) is int or name == "history"
    return any(x.name == name and x.metadata.get("static") for x in dataclasses.fields(record))


def in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} = {x:g}" if isinstance(x, float) else f"{name} = {x}" for name, x in point.items()
    )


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
