"""The axes of a sweep, and the arguments of each of its points.

There are three kinds of axis. The values of an *inner* one share a seed's set-up. Those of an
*outer* one each need their own, but share a program. A *size*, such as the steps, and a choice,
such as the scores, need a program for each value.
"""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from cpcjax._inputs.functions import Function
from cpcjax._inputs.rules import Search
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import finite
from cpcjax._sim.problem import Problem, ProblemLike
from cpcjax._sim.run import as_pytree, method_index

Values = ArrayLike | Sequence[float | str]  # of one axis

# These leave a seed's set-up as it is, so all their values share it.
INNER = ("omega", "alpha", "epsilon", "eta", "confidence", "beta", "control", "confirm_at")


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
