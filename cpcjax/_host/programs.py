"""Compiled programs that a later process can load, with no tracing and no global JAX setting.

JAX's own persistent cache finds a program only after tracing it again, which takes seconds here,
and it is switched on for the whole process. So this module stores executables itself, under a name
that can be worked out without tracing. That is sound only where the package's source, JAX's options
and the arguments' structure determine the program. One whose arguments hold a user's function is
therefore never stored.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import PyTree

from cpcjax._host import cache, executables
from cpcjax._host.compiler import options, unoptimised
from cpcjax._host.debugging import without_debugging
from cpcjax._host.executables import Executable, Leaf, Lowered, Signature, as_array
from cpcjax._host.recent import remembered

FEW_NUMBERS = 200_000  # in all the arguments: a history of 10,000 rows and 10 columns has fewer


def uses_x64() -> bool:
    """Whether this thread computes in double precision, which another thread must be told."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


class Program:
    """A function compiled for one signature. Call `prepare` before running it.

    Args:
        function: A pure function of this package, or a `functools.partial` of one.
        given: The signature to compile it for.
        is_brief: Whether it will run so briefly that optimising it would take longer than it saves.
    """

    def __init__(
        self, function: Callable[..., PyTree], given: Signature, is_brief: bool = False
    ) -> None:
        self._function, self._given = function, given
        self._options = options(False) | (unoptimised() if is_brief else {})
        self._compiled: Executable | None = None
        self._is_kept = False
        self._untested: str | None = None  # the name of a loaded program that has not run yet
        self._building: Future[None] | None = None  # see `begin`
        self._result_shapes: PyTree | None = None

    def prepare(self, keep: bool) -> "Program":
        """Compile, if that is still to do. With `keep`, try the cache first, and fill it after."""
        if (building := self._building) is not None:
            building.exception()  # Wait for it. If it failed, the error comes up again below.
            self._building = None
        name, is_ready = self._look_up(keep)
        if not is_ready:
            self._build(name)
        self._is_kept |= keep
        return self

    def begin(self, keep: bool) -> PyTree | None:
        """Trace, and leave the compiling to another thread, for which `prepare` then waits.

        Returns the results' shapes, or None if there is nothing to wait for.
        """
        if self._building is not None:
            return self._result_shapes
        if self._compiled is not None:
            return None
        name, is_ready = self._look_up(keep)
        if is_ready:
            self._is_kept |= keep
            return None
        lowered, x64 = self._lower(name), uses_x64()

        def build() -> None:
            with jax.enable_x64(x64):  # the caller's choice may be local to its thread
                self._compiled = executables.compiled(lowered)
            self._store(name)
            self._is_kept |= keep

        thread = ThreadPoolExecutor(1)
        self._result_shapes, self._building = lowered.results, thread.submit(build)
        thread.shutdown(wait=False)
        return lowered.results

    def _look_up(self, keep: bool) -> tuple[str | None, bool]:
        """Load the program if it is stored. Returns its name, and whether no more is to be done."""
        given = self._function, self._given, self._options
        name = executables.name_of(*given) if keep and not self._is_kept else None
        stored = None if name is None else cache.read(name)
        if self._compiled is None and stored is not None:
            with suppress(Exception):  # whatever the loader objects to, compiling cures it
                self._compiled, self._untested = executables.load(*stored), name
        return name, self._compiled is not None and (name is None or stored is not None)

    def _lower(self, name: str | None) -> Lowered:
        return executables.lower(self._function, self._given, self._options, keep=name is not None)

    def _build(self, name: str | None) -> None:
        """Compile unless an executable that can be stored is at hand. With a name, store it."""
        if self._compiled is None or self._compiled.export is None:
            self._compiled = executables.compiled(self._lower(name))
        self._store(name)

    def _store(self, name: str | None) -> None:
        if name is not None and self._compiled is not None and self._compiled.export is not None:
            with suppress(Exception):  # the program works whether or not it can be stored
                cache.write(name, *self._compiled.export())

    def run(self, leaves: Sequence[Leaf]) -> PyTree:
        """Run on flattened arguments. A loaded program that fails its first run is recompiled."""
        assert self._compiled is not None
        if (name := self._untested) is not None:
            with suppress(Exception):
                results = jax.block_until_ready(self._compiled.run(*leaves))
                self._untested = None
                return results
            self._build(name)
            self._untested = None
        return self._compiled.run(*leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.run(list(map(as_array, jax.tree.leaves(arguments))))


@remembered
def _program(function: Callable[..., PyTree], given: Signature, is_brief: bool) -> Program:
    return Program(function, given, is_brief)


def _find(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], once: bool
) -> tuple[Program, list[Leaf]]:
    """The program for a call, and the flattened arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(as_array, leaves))
    is_brief = once and sum(leaf.size for leaf in leaves) <= FEW_NUMBERS
    return _program(function, executables.signature_of(leaves, structure), is_brief), leaves


def call(
    function: Callable[..., PyTree], *arguments: PyTree, keep: bool = False, once: bool = False
) -> PyTree:
    """Like `jax.jit(function)(*arguments)`, from the host, for a function of this package.

    Args:
        keep: Whether to load the program from the cache if it is there, and store it if it is not.
        once: Whether a process calls it only a few times. Then it is not optimised, so it compiles
            in half the time and runs about three times as long. On small arguments that saves
            seconds and costs a tenth of one.
    """
    return _run(*_find(function, arguments, once), keep)


def _run(program: Program, leaves: Sequence[Leaf], keep: bool) -> PyTree:
    return program.prepare(keep).run(leaves)


def expect(
    function: Callable[..., PyTree], *arguments: PyTree, keep: bool = False, once: bool = False
) -> PyTree | None:
    """Start to compile for a `call` that will follow, and return without waiting for the compiler.

    Meanwhile this thread can trace the next program. Only the arguments' shapes matter, so they may
    be those that an earlier `expect` returned: the results' shapes, or None if it had nothing to
    compile.
    """
    return _find(function, arguments, once)[0].begin(keep)


class Deferred:
    """A `call` that starts to compile now, and runs when its result is asked for.

    Attributes:
        shapes: Those of the results, or None if there was nothing to compile.
    """

    def __init__(
        self, function: Callable[..., PyTree], *arguments: PyTree, keep: bool, once: bool
    ) -> None:
        self._program, leaves = _find(function, arguments, once)
        # NumPy's arrays are copied, as their owner may change them in the meantime.
        self._leaves = [x.copy() if isinstance(x, np.ndarray) else x for x in leaves]
        self._keep, self._x64 = keep, uses_x64()
        self.shapes = self._program.begin(keep)

    def result(self) -> PyTree:
        with jax.enable_x64(self._x64), without_debugging():
            return _run(self._program, self._leaves, self._keep)
