"""Cutting one computation into stages, each of which can be compiled by itself.

The computation is a generator, and each of its `yield`s ends a stage. Every stage is traced inside
the one before it, so JAX finds whatever it reads of the earlier stages, even through a closure.
A call runs one stage for several items, such as seeds, in turn. It packs all that it computes into
one array for each type, since handing on each of a state's hundreds would cost a kernel apiece.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend import core
from jaxtyping import PyTree

from cpcjax._host import collector
from cpcjax._host.executables import Signature, signature
from cpcjax._host.outline import is_key
from cpcjax._inputs.values import is_concrete
from cpcjax._math.promotion import usual_promotion

Results = dict[str, Array]
InStages = Callable[..., Generator[None, None, Results]]


class Place(NamedTuple):
    """Where a value lies among the known arrays: the arguments, and then each stage's packs."""

    array: int
    start: int
    shape: tuple[int, ...]

    def read(self, known: Sequence[Array]) -> Array:
        flat = known[self.array].ravel()
        return flat[self.start : self.start + math.prod(self.shape)].reshape(self.shape)

    def read_each(self, known: Sequence[Array]) -> np.ndarray:
        """On the host: the value for every item."""
        rows = np.asarray(known[self.array])[:, self.start : self.start + math.prod(self.shape)]
        return rows.reshape(len(rows), *self.shape)


class Stage(NamedTuple):
    function: Callable[..., list[Array]]  # from all the known arrays to its own packs
    given: Signature


class _Traced(NamedTuple):
    jaxpr: core.Jaxpr
    constants: list[Any]  # None for each that an earlier stage computes

    @property
    def inputs(self) -> list[Any]:
        pairs = zip(self.jaxpr.constvars, self.constants, strict=True)
        return [*(x for x, constant in pairs if constant is None), *self.jaxpr.invars]


def at_once(function: InStages, *arguments: PyTree) -> Results:
    """Run through all the stages, for a caller who compiles them as one program."""
    stages = function(*arguments)
    while True:
        try:
            next(stages)
        except StopIteration as end:
            return end.value


@usual_promotion()
@collector.paused()
def cut(function: InStages, given: Signature) -> tuple[list[Stage], dict[str, Place]]:
    """The stages in order, and where each result lies once all have run.

    The first of the `given` arguments is a vector of items, of which `function` takes one.
    """
    known = [ShapeDtypeStruct(*shape) for shape in given.shapes]
    (count,), own = known[0].shape, [ShapeDtypeStruct((), known[0].dtype), *known[1:]]
    traced, names = _trace(function, given, own)
    stages, places = [], [Place(i, 0, x.shape) for i, x in enumerate(own)]
    for one in traced:
        found = {id(x): place for x, place in zip(one.inputs, places, strict=True)}
        packs: dict[Any, list[int]] = {}  # which results go into each
        shapes = [_as_data(x.aval) for x in one.jaxpr.outvars]
        for i, x in enumerate(one.jaxpr.outvars):
            if id(x) not in found:  # or else the stage only hands it on
                packs.setdefault(shapes[i].dtype, []).append(i)
        run = partial(_run, one, places, list(packs.values()))
        stages.append(Stage(partial(_for_each_item, run, len(own)), signature(tuple(known))))
        for dtype, members in packs.items():
            start = 0
            for i in members:
                found[id(one.jaxpr.outvars[i])] = Place(len(known), start, shapes[i].shape)
                start += shapes[i].size
            known.append(ShapeDtypeStruct((count, start), dtype))
        places = [found[id(x)] for x in one.jaxpr.outvars]
    return stages, dict(zip(names, places, strict=True))


def _trace(
    function: InStages, given: Signature, shapes: list[ShapeDtypeStruct]
) -> tuple[list[_Traced], list[str]]:
    """Each stage returns what the next one reads. The last returns the results, by these names."""
    traced: list[_Traced] = []
    names: list[str] = []

    def note(stage: core.ClosedJaxpr) -> list[Array]:
        traced.insert(
            0, _Traced(stage.jaxpr, [x if is_concrete(x) else None for x in stage.consts])
        )
        return [x for x in stage.consts if not is_concrete(x)]

    def onward(stages: Iterator[None]) -> list[Array]:
        try:
            next(stages)
        except StopIteration as end:
            names.extend(end.value)
            return list(end.value.values())
        return note(jax.make_jaxpr(lambda: onward(stages))())

    def first(*leaves: Array) -> list[Array]:
        return onward(function(*jax.tree.unflatten(given.structure, leaves)))

    note(jax.make_jaxpr(first)(*shapes))
    return traced, names


def _as_data(kind: Any) -> ShapeDtypeStruct:
    """A random key travels as its data."""
    shape = ShapeDtypeStruct(kind.shape, kind.dtype)
    return jax.eval_shape(jax.random.key_data, shape) if is_key(shape) else shape


def _for_each_item(run: Callable[..., list[Array]], arguments: int, *known: Array) -> list[Array]:
    items, shared, packs = known[0], known[1:arguments], known[arguments:]
    return jax.lax.map(lambda own: run(own[0], *shared, *own[1]), (items, packs))


def _run(stage: _Traced, places: list[Place], packs: list[list[int]], *known: Array) -> list[Array]:
    def read(place: Place, kind: Any) -> Any:
        value: Any = place.read(known)
        is_data = is_key(kind) and not is_key(value)
        return jax.random.wrap_key_data(value, dtype=kind.dtype) if is_data else value

    given = (read(x, y.aval) for x, y in zip(places, stage.inputs, strict=True))
    constants = [next(given) if x is None else x for x in stage.constants]
    found = map(jnp.asarray, jax.core.eval_jaxpr(stage.jaxpr, constants, *given))
    flat = [(jax.random.key_data(x) if is_key(x) else x).ravel() for x in found]
    return [jax.lax.concatenate([flat[i] for i in members], 0) for members in packs]
