"""What a sweep compares: its methods, its axes, and the arguments of each of its points."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from cpcjax._inputs.rules import Search
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import finite
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import METHODS, as_pytree, method_index

Methods = Sequence[str] | Mapping[str, str | Search]
UNGUARDED = "bo"
Values = ArrayLike | Sequence[float]  # of one axis

# These leave a seed's set-up as it is, so all their values share it.
INNER = ("omega", "alpha", "epsilon", "eta", "confidence", "beta", "control", "confirm_at")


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
    """Check the axes, and return each as a vector of floats. ω is always one of them."""
    given = {"omega": settings.omega if omega is None else omega, **over}
    axes = {
        name: np.atleast_1d(finite(values, name)).astype(float) for name, values in given.items()
    }
    parts = [
        part for name in axes for part in name.split("+") if part != "omega" or name != "omega"
    ]
    if twice := [part for part in parts if parts.count(part) > 1]:
        raise ValueError(f"{twice[0]} is on two axes: sweep it once")
    for name, values in axes.items():
        if values.ndim != 1 or not values.size or len(np.unique(values)) < len(values):
            raise ValueError(f"{name} must be one or more different numbers, not {values}")
    return axes


def make_grid(
    problem: ProblemLike, settings: Settings, methods: Sequence[str], axes: dict[str, np.ndarray]
) -> Points:
    """Build the settings and the problem at every point, so that a bad value fails at once."""
    indices = [method_index(method) for method in methods]
    inner = {name: values for name, values in axes.items() if name in INNER}
    outer = {name: values for name, values in axes.items() if name not in INNER}
    arguments = []
    for outer_point in _points(outer):
        variants = [_assign(problem, settings, outer_point | point) for point in _points(inner)]
        each = [variant[1] for variant in variants] * len(indices)
        stacked = jax.tree.map(lambda *leaves: np.stack([_array(x) for x in leaves]), *each)
        method = np.repeat(indices, len(variants)).astype(np.int32)
        arguments.append((jax.tree.map(_array, as_pytree(variants[0][0])), stacked, method))
    return Points(tuple(methods), inner, outer, arguments)


def _array(leaf: ArrayLike) -> np.ndarray:
    """Python numbers become floats, so that 1 and 1.0 are one compilation."""
    return np.asarray(leaf, float if type(leaf) in (int, float) else None)


def _points(axes: dict[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(axes, map(float, p), strict=True)) for p in itertools.product(*axes.values())]


def _assign(
    problem: ProblemLike, settings: Settings, point: dict[str, float]
) -> tuple[ProblemLike, Settings]:
    """Set each named number. A name such as "a+b" sets both a and b to the same value."""
    for names, value in point.items():
        for name in names.split("+"):
            path = name.split(".")
            if path[0] == "problem" and len(path) > 1:
                problem = _replace(problem, path[1:], value, name)
            else:
                settings = _replace(settings, path, value, name)
    return problem, settings


def _replace(record: Any, path: list[str], value: float, name: str) -> Any:
    """Set a nested field through the constructors, which check the value."""
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    numeric = [field.name for field in fields if not field.metadata.get("static")]
    if path[0] not in numeric:
        raise ValueError(
            f"cannot sweep {name}: {type(record).__name__} has no number called {path[0]}"
            + (f"; it has {', '.join(numeric)}" if numeric else "")
        )
    old = getattr(record, path[0])
    if len(path) == 1 and dataclasses.is_dataclass(old):
        raise ValueError(f"cannot sweep {name}: name one of its numbers, as in {name}.NAME")
    if isinstance(record, Settings) and old is None and path[0] not in INNER:
        raise ValueError(f"cannot sweep {name}: give the settings a {path[0]}, and name its number")
    new = _replace(old, path[1:], value, name) if len(path) > 1 else value
    return dataclasses.replace(record, **{path[0]: new})
