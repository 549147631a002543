"""Compiled programs, kept in this process and on disk, with no global JAX setting.

JAX's own persistent cache finds a program only after tracing it again, which takes seconds here,
and it is switched on for the whole process. So this module stores executables itself, under a name
that can be worked out without tracing. That is sound only where the package's source, JAX's options
and the arguments' structure determine the program. One whose arguments hold a user's function is
therefore never stored under such a name.

A program holds hundreds to thousands of memory mappings, and XLA crashes when a process has used up
the 65,530 that Linux allows by default. So the programs that were used longest ago are dropped to
make room. JAX's caches belong to the host program, and are left alone.
"""

import functools
import gc
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

import jax
from jaxtyping import PyTree

from cpcjax._host import executables
from cpcjax._host.executables import Executable, Leaf, Lowered, Signature, as_array, options

FEW_NUMBERS = 200_000  # in all the arguments: a history of 10,000 rows and 10 columns has fewer
MOST = 96  # programs in this process
FEWEST = 10  # more than a trial takes turns with, so that none is compiled again at every step
CROWDED = 30_000  # mappings: under half of Linux's limit, which leaves room to compile

Made = TypeVar("Made")
_programs: dict[Hashable, object] = {}  # the one used longest ago is first
_lock = threading.RLock()


class Program:
    """Machine code for one function and signature. It is loaded if it is stored. Otherwise it is
    traced now and compiled in another thread, while this one can trace the next.

    Args:
        name: What it is stored under, or None if it cannot be stored.
        lower: Traces the function.

    Attributes:
        shapes: Those of its results, or None if it was never traced.
    """

    def __init__(self, name: str | None, lower: Callable[[], Lowered]) -> None:
        self._name, self._lower, self.shapes = name, lower, None
        self._untested = executables.load(name)
        self._code: Future[Executable] = Future()
        if self._untested is None:
            self._compile()

    def _compile(self) -> None:
        lowered, x64 = self._lower(), executables.uses_x64()

        def build() -> Executable:
            with jax.enable_x64(x64):  # the caller's choice may be local to its thread
                return executables.compiled(lowered, self._name)

        thread = ThreadPoolExecutor(1)
        self._code, self._untested, self.shapes = thread.submit(build), None, lowered.results
        thread.shutdown(wait=False)

    def __call__(self, leaves: Sequence[Leaf]) -> PyTree:
        """Run on flattened arguments. Whatever is wrong with stored code, compiling cures it."""
        if (loaded := self._untested) is not None:
            with suppress(Exception):
                results, code = jax.block_until_ready(loaded(*leaves)), Future[Executable]()
                code.set_result(loaded)
                self._code, self._untested = code, None
                return results
        if loaded is not None or self._code.exception() is not None:
            self._compile()
        return self._code.result()(*leaves)


def remembered(make: Callable[..., Made]) -> Callable[..., Made]:
    """Cache a function that makes a program. All such functions share the room."""

    @functools.wraps(make)
    def recall(*arguments: Hashable) -> Made:
        key = make, arguments
        with _lock:
            program = _programs.pop(key, None)
            if program is None:
                _make_room()
                program = make(*arguments)
            _programs[key] = program
            return cast(Made, program)

    return recall


def forget(keep: int = 0) -> None:
    """Drop all but the `keep` programs used last."""
    with _lock:
        for key in list(_programs)[: max(len(_programs) - keep, 0)]:
            del _programs[key]


def _make_room() -> None:
    forget(keep=MOST - 1)
    if len(_programs) > FEWEST and _mappings() > CROWDED:
        forget(keep=FEWEST)
        gc.collect()  # a program is part of reference cycles, which keep its mappings alive


def _mappings() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return 0


@remembered
def _program(function: Callable[..., PyTree], given: Signature, is_brief: bool) -> Program:
    chosen = options(False) | (executables.unoptimised() if is_brief else {})
    name = executables.name_of(function, given, chosen)
    return Program(name, functools.partial(executables.lower, function, given, chosen, bool(name)))


def _find(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], once: bool
) -> tuple[Program, list[Leaf]]:
    """The program for a call, and the flattened arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(as_array, leaves))
    is_brief = once and sum(leaf.size for leaf in leaves) <= FEW_NUMBERS
    return _program(function, executables.signature_of(leaves, structure), is_brief), leaves


def call(function: Callable[..., PyTree], *arguments: PyTree, once: bool = False) -> PyTree:
    """Like `jax.jit(function)(*arguments)`, from the host, for a function of this package.

    Args:
        once: Whether a process calls it only a few times. Then it is not optimised, so it compiles
            in half the time and runs about three times as long. On small arguments that saves
            seconds and costs a tenth of one.
    """
    program, leaves = _find(function, arguments, once)
    return program(leaves)


def expect(function: Callable[..., PyTree], *arguments: PyTree, once: bool = False) -> PyTree:
    """Start to compile for a `call` that will follow, and return without waiting for the compiler.

    Only the arguments' shapes matter, so they may be those that an earlier `expect` returned: the
    results' shapes, or None if the program was stored.
    """
    return _find(function, arguments, once)[0].shapes
