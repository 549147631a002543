"""A long program in stages, which compile side by side and are stored one by one.

Much of XLA's compiler runs on one core, so several stages are done sooner than one whole program
is. Each is stored under a hash of its own code. If a user edits a constant of a simulator, only the
stages that contain it are compiled again.

The computation is a generator, and each of its `yield`s ends a stage. Every stage is traced inside
the one before it, so JAX finds whatever it reads of the earlier stages, even through a closure.
A call runs one stage for several items, such as seeds, in turn. It packs all that it computes into
one array for each type, since handing on each of a state's hundreds would cost a kernel apiece.
"""

import functools
import hashlib
import math
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend import core
from jaxtyping import PyTree

from cpcjax._host import cache, executables
from cpcjax._host.executables import Signature, is_key, options, signature
from cpcjax._host.process import tracing_quickly
from cpcjax._host.programs import Program
from cpcjax._inputs.values import is_concrete
from cpcjax._math.arrays import usual_promotion

Results = dict[str, Array]
InStages = Callable[..., Generator[None, None, Results]]

# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever. The library
# has neither, but a user's simulator may.
BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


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


class _TracedStage(NamedTuple):
    jaxpr: core.Jaxpr
    constants: list[Any]  # None for each that an earlier stage computes

    @property
    def inputs(self) -> list[Any]:
        pairs = zip(self.jaxpr.constvars, self.constants, strict=True)
        return [*(x for x, constant in pairs if constant is None), *self.jaxpr.invars]


class Staged:
    """A function of this package, compiled in stages for one signature.

    Args:
        function: A generator function, or a `functools.partial` of one.
        given: The signature to compile it for, as `cut` takes it.
        small: Whether its matrix products are small, which decides the compiler's options.
        is_ours: Whether the arguments alone decide the program, so that it needs no tracing to be
            found in the cache.

    Attributes:
        thread_safe: Whether several calls may run at once.
    """

    def __init__(self, function: InStages, given: Signature, small: bool, is_ours: bool) -> None:
        chosen, traced = options(small), functools.cache(partial(cut, function, given))
        lower = functools.cache(lambda i: executables.lower(*traced()[0][i], chosen, keep=True))
        name = executables.name_of(function, given, chosen) if is_ours else None
        if stored := name and cache.read(name):
            names, places, self.thread_safe = stored[0]["plan"]
            self._results = {name: Place(*x) for name, x in places.items()}
            self._stages = [Program(x, partial(lower, i)) for i, x in enumerate(names)]
            return
        names, self._stages, self._results, self.thread_safe = [], [], traced()[1], True
        for i in reversed(range(len(traced()[0]))):  # the last takes longest to compile
            text = lower(i).code.as_text().partition("\n")[2]  # the first line names it anew
            self.thread_safe &= not BLOCKS_THE_POOL.search(text)
            # One that calls back to Python holds an address in this process.
            digest = [hashlib.sha256(text.encode()).hexdigest(), repr(chosen)]
            names.insert(0, None if "callback" in text else cache.name_for(digest))
            self._stages.insert(0, Program(names[0], partial(lower, i)))
        if name is not None:
            cache.write(name, {"plan": [names, self._results, self.thread_safe]}, b"")

    def __call__(self, leaves: list[Array]) -> dict[str, np.ndarray]:
        """Run on flattened arguments."""
        for stage in self._stages:
            leaves = [*leaves, *stage(leaves)]
        return {name: place.read_each(leaves) for name, place in self._results.items()}


def at_once(function: InStages, *arguments: PyTree) -> Results:
    """Run through all the stages, for a caller who compiles them as one program."""
    stages = function(*arguments)
    while True:
        try:
            next(stages)
        except StopIteration as end:
            return end.value


@usual_promotion()
@tracing_quickly()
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
) -> tuple[list[_TracedStage], list[str]]:
    """Each stage returns what the next one reads. The last returns the results, by these names."""
    traced: list[_TracedStage] = []
    names: list[str] = []

    def note(stage: core.ClosedJaxpr) -> list[Array]:
        traced.insert(
            0, _TracedStage(stage.jaxpr, [x if is_concrete(x) else None for x in stage.consts])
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


def _run(
    stage: _TracedStage, places: list[Place], packs: list[list[int]], *known: Array
) -> list[Array]:
    def read(place: Place, kind: Any) -> Any:
        value: Any = place.read(known)
        is_data = is_key(kind) and not is_key(value)
        return jax.random.wrap_key_data(value, dtype=kind.dtype) if is_data else value

    given = (read(x, y.aval) for x, y in zip(places, stage.inputs, strict=True))
    constants = [next(given) if x is None else x for x in stage.constants]
    found = map(jnp.asarray, jax.core.eval_jaxpr(stage.jaxpr, constants, *given))
    flat = [(jax.random.key_data(x) if is_key(x) else x).ravel() for x in found]
    return [jax.lax.concatenate([flat[i] for i in members], 0) for members in packs]
