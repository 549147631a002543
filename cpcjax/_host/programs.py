"""Compiled programs that a later process can load, with no tracing and no global JAX setting.

JAX's own persistent cache finds a program only after tracing it again, which takes seconds here,
and it is switched on for the whole process. So this module stores executables itself, under a name
that can be worked out without tracing. That is sound only where the package's source, JAX's options
and the arguments' structure determine the program. One whose arguments hold a user's function is
therefore never stored.

Storing and loading use low-level calls of jaxlib. If any of them fails in any way, the program is
compiled as usual.
"""

import functools
import re
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from cpcjax._host import cache, collector, outline
from cpcjax._host.codec import Json
from cpcjax._host.compiler import Options, options, unoptimised
from cpcjax._host.debugging import without_debugging
from cpcjax._host.recent import remembered
from cpcjax._host.threads import one_blas_thread
from cpcjax._math.promotion import usual_promotion

# Every option of JAX's is part of a program's key unless it is known to leave programs alone, so
# an option that a later JAX adds is covered too. Promotion is fixed while a program is traced.
_HARMLESS = re.compile(r"cache|_log|dump|traceback|pprint|_guard|_promotion|timeout")
_OPTIONS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))
# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever.
_BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')

FEW_NUMBERS = 200_000  # in all the arguments: a history of 10,000 rows and 10 columns has fewer

Leaf = Array | np.ndarray


class Signature(NamedTuple):
    """Everything about a call that decides which program it needs."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each leaf's shape and type
    configuration: str  # the values of JAX's options


def signature(arguments: tuple[PyTree, ...]) -> Signature:
    """The signature of a call with these arguments, under this thread's options."""
    leaves, structure = jax.tree.flatten(arguments)
    return _signature(list(map(_as_array, leaves)), structure)


def _signature(leaves: Sequence[Leaf], structure: PyTreeDef) -> Signature:
    values = jax.config.values
    configuration = repr([values[name] for name in _OPTIONS])
    return Signature(structure, tuple((x.shape, x.dtype) for x in leaves), configuration)


def _as_array(leaf: ArrayLike) -> Leaf:
    """An array of the type that JAX would give it, without a copy to the device."""
    if isinstance(leaf, Array | jax.ShapeDtypeStruct):
        return cast(Leaf, leaf)
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def uses_x64() -> bool:
    """Whether this thread computes in double precision, which another thread must be told."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def is_thread_safe(lowered: jax.stages.Lowered) -> bool:
    """Whether several calls of the program may run at once."""
    return not _BLOCKS_THE_POOL.search(lowered.as_text())


class _Compiled(NamedTuple):
    """An executable that takes the arguments' leaves, whether it was compiled or loaded."""

    run: Callable[..., PyTree]
    thread_safe: bool
    export: Callable[[], tuple[Json, bytes]] | None  # None if it may have come from a cache


class Program:
    """A function compiled for one signature. Call `prepare` before running it.

    Args:
        function: A pure function of this package, or a `functools.partial` of one.
        given: The signature to compile it for.
        small: Whether its matrix products are small, which decides the compiler's options.
        is_brief: Whether it will run so briefly that optimising it would take longer than it saves.
        in_threads: Whether to find out if it is `thread_safe`, which means reading all its code.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        given: Signature,
        small: bool,
        is_brief: bool = False,
        in_threads: bool = False,
    ) -> None:
        self._function, self._given, self._in_threads = function, given, in_threads
        self._options = options(small) | (unoptimised() if is_brief else {})
        self._compiled: _Compiled | None = None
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
                self._compiled = _compile(lowered, self._in_threads)
            self._store(name)
            self._is_kept |= keep

        thread = ThreadPoolExecutor(1)
        self._result_shapes, self._building = lowered.results, thread.submit(build)
        thread.shutdown(wait=False)
        return lowered.results

    def _look_up(self, keep: bool) -> tuple[str | None, bool]:
        """Load the program if it is stored. Returns its name, and whether no more is to be done."""
        name = self._name() if keep and not self._is_kept else None
        stored = None if name is None else cache.read(name)
        if self._compiled is None and stored is not None:
            with suppress(Exception):  # whatever the loader objects to, compiling cures it
                self._compiled, self._untested = _load(*stored), name
        return name, self._compiled is not None and (name is None or stored is not None)

    def _lower(self, name: str | None) -> "_Lowered":
        return _lower(self._function, self._given, self._options, keep=name is not None)

    def _build(self, name: str | None) -> None:
        """Compile unless an executable that can be stored is at hand. With a name, store it."""
        if self._compiled is None or self._compiled.export is None:
            self._compiled = _compile(self._lower(name), self._in_threads)
        self._store(name)

    def _store(self, name: str | None) -> None:
        if name is not None and self._compiled is not None and self._compiled.export is not None:
            with suppress(Exception):  # the program works whether or not it can be stored
                cache.write(name, *self._compiled.export())

    def _name(self) -> str | None:
        """The program's name in the cache, or None if it must not be stored."""
        structure, shapes, configuration = self._given
        function = getattr(self._function, "func", self._function)  # it may be a `partial`
        bound = getattr(self._function, "keywords", {})
        if jax.default_backend() != "cpu" or jax.process_count() > 1:
            return None
        try:
            parts = function.__module__, function.__name__, bound, self._options, shapes
            return cache.name_for([repr((parts, configuration)), outline.outline(structure)])
        except outline.ForeignError:
            return None

    @property
    def thread_safe(self) -> bool:
        assert self._compiled is not None
        return self._compiled.thread_safe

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
        return self.run(list(map(_as_array, jax.tree.leaves(arguments))))


class _Lowered(NamedTuple):
    """A program that is ready for the compiler, which needs no more of Python's time."""

    code: jax.stages.Lowered
    arguments: list[jax.ShapeDtypeStruct]
    results: PyTree  # their shapes
    is_fresh: bool  # whether it is certain not to come out of JAX's own cache


@usual_promotion()
@collector.paused()
def _lower(
    function: Callable[..., PyTree], given: Signature, chosen: Options, keep: bool
) -> _Lowered:
    """Trace the function. With `keep`, make sure that its executable can be stored."""
    shapes = [jax.ShapeDtypeStruct(*shape) for shape in given.shapes]

    def flat(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(given.structure, leaves))

    # What comes out of JAX's own cache is exported without its kernels. A new name is never in it.
    is_fresh = keep or not jax.config.values.get("jax_compilation_cache_dir")
    flat.__name__ += f"_{uuid.uuid4().hex}" if keep else ""
    traced = jax.jit(flat, keep_unused=True, compiler_options=chosen).trace(*shapes)
    return _Lowered(traced.lower(), shapes, traced.out_info, is_fresh)


def _compile(lowered: _Lowered, in_threads: bool) -> _Compiled:
    code, shapes, result_shapes, is_fresh = lowered
    compiled, thread_safe = code.compile(), in_threads and is_thread_safe(code)

    def export() -> tuple[Json, bytes]:
        results, tree = jax.tree.flatten(result_shapes)
        notes = {
            "results": outline.outline(tree),
            "keys_in": [i for i, leaf in enumerate(shapes) if outline.is_key(leaf)],
            "keys_out": [i for i, leaf in enumerate(results) if outline.is_key(leaf)],
            "thread_safe": thread_safe,
        }
        executable: Any = compiled.runtime_executable()
        if len(executable.get_parameter_layouts()) != len(shapes):  # JAX has added constants
            raise outline.ForeignError("constants")
        return notes, executable.serialize()

    return _Compiled(compiled, thread_safe, export if is_fresh else None)


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers one, which a loaded program never is."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _load(notes: Json, code: bytes) -> _Compiled:
    """Load a stored executable. It knows only plain arrays, so keys are unwrapped for it."""
    device, results = jax.local_devices()[0], outline.rebuild(notes["results"])
    executable = device.client.deserialize_executable(code, [device])
    _link_lapack()

    def run(*given: Array) -> PyTree:
        leaves = list(given)
        for i in notes["keys_in"]:
            leaves[i] = jax.random.key_data(leaves[i])
        away = {i: x for i, x in enumerate(leaves) if not _is_on(x, device)}
        for i, placed in jax.device_put(away, device).items():
            leaves[i] = placed
        found = executable.execute(leaves)
        for i in notes["keys_out"]:
            found[i] = jax.random.wrap_key_data(found[i])
        return jax.tree.unflatten(results, found)

    return _Compiled(run, notes["thread_safe"], None)


def _is_on(leaf: Leaf, device: object) -> bool:
    return isinstance(leaf, Array) and (jax.local_device_count() == 1 or leaf.device == device)


@remembered
def _program(function: Callable[..., PyTree], given: Signature, is_brief: bool) -> Program:
    return Program(function, given, small=False, is_brief=is_brief)


def _find(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], once: bool
) -> tuple[Program, list[Leaf]]:
    """The program for a call, and the flattened arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(_as_array, leaves))
    is_brief = once and sum(leaf.size for leaf in leaves) <= FEW_NUMBERS
    return _program(function, _signature(leaves, structure), is_brief), leaves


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
    program.prepare(keep)
    with one_blas_thread():
        results = program.run(leaves)
        jax.block_until_ready(jax.tree.leaves(results)[:1])
    return results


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
