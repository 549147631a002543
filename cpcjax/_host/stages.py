"""A long program in stages, which compile side by side and are stored one by one.

Much of XLA's compiler runs on one core, and for longer the larger a program is. So the function is
a generator, and each of its `yield`s ends a stage. Every stage is traced inside the one before it.
Whatever it reads of the earlier stages, even through a closure, thus becomes its arguments.

A stage is stored under a hash of its own code. If a user edits a constant of a simulator, only the
stages that contain it are compiled again.
"""

import hashlib
import re
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core
from jaxtyping import PyTree

from cpcjax._host import cache, collector, executables, outline
from cpcjax._host.compiler import options
from cpcjax._host.executables import Executable, Lowered, Signature
from cpcjax._host.programs import uses_x64
from cpcjax._inputs.values import is_concrete
from cpcjax._math.promotion import usual_promotion

Results = dict[str, Array]
InStages = Callable[..., Generator[None, None, Results]]

# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever. The library
# has neither, but a user's simulator may.
BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


def at_once(function: InStages, *arguments: PyTree) -> Results:
    """Run through all the stages, for a caller who compiles them as one program."""
    stages = function(*arguments)
    while True:
        try:
            next(stages)
        except StopIteration as end:
            return end.value


class Plan(NamedTuple):
    """How the stages fit together. This is all that a later process needs to load them."""

    names: list[str | None]  # in the cache
    routes: list[list[int]]  # what each hands on: places among its arguments, and then its results
    results: list[str]  # the names of the last stage's
    thread_safe: bool  # whether several calls may run at once


class Staged:
    """A function of this package, compiled in stages for one signature.

    Args:
        function: A generator function, or a `functools.partial` of one.
        given: The signature to compile it for.
        small: Whether its matrix products are small, which decides the compiler's options.
        is_ours: Whether the arguments alone decide the program, so that it needs no tracing to be
            found in the cache.
    """

    def __init__(self, function: InStages, given: Signature, small: bool, is_ours: bool) -> None:
        self._function, self._given, self._options = function, given, options(small)
        self._name = executables.name_of(function, given, self._options) if is_ours else None
        self._lock = threading.Lock()
        self.plan, self._stages = self._recall() or self._build(may_load=True)
        self._is_untested = any(stage.export is None for stage in self._stages)

    def __call__(self, leaves: list[Array]) -> Results:
        """Run on flattened arguments. A stored stage that fails its first run is compiled anew."""
        with self._lock:
            if self._is_untested:
                self._is_untested = False
                with suppress(Exception):
                    return jax.block_until_ready(self._run(leaves))
                self.plan, self._stages = self._build(may_load=False)
        return self._run(leaves)

    def _run(self, leaves: list[Array]) -> Results:
        for stage, route in zip(self._stages, self.plan.routes, strict=True):
            known = [*leaves, *stage.run(*leaves)]
            leaves = [known[i] for i in route]
        return dict(zip(self.plan.results, leaves, strict=True))

    def _recall(self) -> tuple[Plan, list[Executable]] | None:
        with suppress(Exception):  # whatever is missing or damaged, building cures it
            plan = Plan(*_stored(self._name)[0]["plan"])
            return plan, [executables.load(*_stored(name)) for name in plan.names]
        return None

    def _build(self, may_load: bool) -> tuple[Plan, list[Executable]]:
        """The last stage is the longest, so it is the first to start compiling."""
        traced, results = _trace(self._function, self._given)
        plan, built, x64 = Plan([], [], results, True), [], uses_x64()

        def build(lowered: Lowered, name: str | None) -> Executable:
            with suppress(Exception):
                return executables.load(*_stored(name if may_load else None))
            with jax.enable_x64(x64):  # the caller's choice may be local to its thread
                executable = executables.compiled(lowered)
            if name is not None and executable.export is not None:
                with suppress(Exception):  # the stage works whether or not it can be stored
                    cache.write(name, *executable.export())
            return executable

        with ThreadPoolExecutor(len(traced)) as pool:
            for stage in traced:
                function, given, route = _as_function(stage)
                lowered = executables.lower(function, given, self._options, keep=True)
                text = lowered.code.as_text().partition("\n")[2]  # the first line names it anew
                plan.names.insert(0, self._name_of_stage(text))
                plan.routes.insert(0, route)
                plan = plan._replace(
                    thread_safe=plan.thread_safe and not BLOCKS_THE_POOL.search(text)
                )
                built.insert(0, pool.submit(build, lowered, plan.names[0]))
        if self._name is not None:
            cache.write(self._name, {"plan": plan}, b"")
        return plan, [stage.result() for stage in built]

    def _name_of_stage(self, text: str) -> str | None:
        """One that calls back to Python holds an address in this process, and cannot be stored."""
        digest = hashlib.sha256(text.encode()).hexdigest()
        return None if "callback" in text else cache.name_for([digest, repr(self._options)])


def _stored(name: str | None) -> tuple[Any, bytes]:
    if name is None or (found := cache.read(name)) is None:
        raise LookupError(name)
    return found


class _Stage(NamedTuple):
    jaxpr: core.Jaxpr
    constants: list[Any]  # None for each that an earlier stage computes


@usual_promotion()
@collector.paused()
def _trace(function: InStages, given: Signature) -> tuple[list[_Stage], list[str]]:
    """The stages from the last to the first, and the names of the results."""
    traced: list[_Stage] = []
    names: list[str] = []

    def note(stage: core.ClosedJaxpr) -> list[Array]:
        traced.append(_Stage(stage.jaxpr, [x if is_concrete(x) else None for x in stage.consts]))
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

    note(jax.make_jaxpr(first)(*[jax.ShapeDtypeStruct(*shape) for shape in given.shapes]))
    return traced, names


def _as_function(stage: _Stage) -> tuple[Callable[..., list[Array]], Signature, list[int]]:
    """A function from plain arrays to those that the stage computes; its signature; its route.

    Random keys pass between the stages as their data, and what a stage only hands on is not copied.
    """
    jaxpr, constants = stage
    inputs = [x for x, c in zip(jaxpr.constvars, constants, strict=True) if c is None]
    inputs += jaxpr.invars
    places = {id(x): i for i, x in enumerate(inputs)}
    own = [i for i, x in enumerate(jaxpr.outvars) if id(x) not in places]
    places |= {id(jaxpr.outvars[i]): len(inputs) + n for n, i in enumerate(own)}
    kinds: list[Any] = [x.aval for x in inputs]

    def plain(x: Array) -> Array:
        return jax.random.key_data(x) if outline.is_key(x) else x

    def function(*leaves: Array) -> list[Array]:
        given = (
            jax.random.wrap_key_data(x, dtype=kind.dtype) if outline.is_key(kind) else x
            for x, kind in zip(leaves, kinds, strict=True)
        )
        filled = [next(given) if c is None else c for c in constants]
        found = jax.core.eval_jaxpr(jaxpr, filled, *given)
        return [plain(jax.numpy.asarray(found[i])) for i in own]

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]
    shapes = [jax.eval_shape(plain, x) if outline.is_key(x) else x for x in shapes]
    return function, executables.signature(tuple(shapes)), [places[id(x)] for x in jaxpr.outvars]
