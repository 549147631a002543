"""Compiled programs that a later process can load, with no tracing and no global JAX setting.

That is sound only where the package's source and the arguments' structure determine the program,
so one whose arguments hold a user's function is never stored.
"""

import functools
import re
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from cpcjax._host import cache, outline
from cpcjax._host.codec import Json
from cpcjax._host.compiler import options
from cpcjax._host.recent import remembered
from cpcjax._host.threads import one_blas_thread

_CONFIGURATION = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever.
_BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


class Signature(NamedTuple):
    """All of a call that decides its program."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], Any], ...]  # each leaf's shape and type
    configuration: tuple[object, ...]


def signature(arguments: tuple[Any, ...]) -> Signature:
    leaves, structure = jax.tree.flatten(arguments)
    return _signature(list(map(_as_array, leaves)), structure)


def _signature(leaves: Sequence[Any], structure: PyTreeDef) -> Signature:
    configuration = tuple(getattr(jax.config, name, None) for name in _CONFIGURATION)
    return Signature(structure, tuple((x.shape, x.dtype) for x in leaves), configuration)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, Array):
        return leaf
    leaf = np.asarray(leaf)
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_thread_safe(lowered: jax.stages.Lowered) -> bool:
    """Whether several calls of the program may run at once."""
    return not _BLOCKS_THE_POOL.search(lowered.as_text())


class _Compiled(NamedTuple):
    run: Callable[..., Any]
    thread_safe: bool
    export: Callable[[], tuple[Json, bytes]] | None  # None if it may have come from a cache


class Program:
    """A function for one signature. If `small`, a step's matrix products are."""

    def __init__(self, function: Callable[..., Any], given: Signature, small: bool) -> None:
        self._function, self._given, self._small = function, given, small
        self._compiled: _Compiled | None = None
        self._is_kept = False
        self._on_trial: str | None = None  # the name of a loaded program that has not run yet

    def prepare(self, keep: bool) -> "Program":
        """Compile, if that is still to do. With `keep`, try the cache first, and fill it after."""
        name = self._name() if keep and not self._is_kept else None
        stored = None if name is None else cache.read(name)
        if self._compiled is None and stored is not None:
            with suppress(Exception):  # whatever the loader objects to, compiling cures it
                self._compiled, self._on_trial = _load(*stored), name
        if self._compiled is None or (name is not None and stored is None):
            self._build(name)
        self._is_kept |= keep
        return self

    def _build(self, name: str | None) -> None:
        if self._compiled is None or self._compiled.export is None:
            self._compiled = _compile(self._function, self._given, self._small, name is not None)
        if name is not None and self._compiled.export is not None:
            with suppress(outline.ForeignError, jax.errors.JaxRuntimeError):
                cache.write(name, *self._compiled.export())

    def _name(self) -> str | None:
        structure, shapes, configuration = self._given
        function = getattr(self._function, "func", self._function)  # it may be a `partial`
        bound = getattr(self._function, "keywords", {})
        if jax.default_backend() != "cpu" or jax.process_count() > 1:
            return None
        try:
            parts = function.__module__, function.__name__, bound, self._small, shapes
            return cache.name_for([repr((parts, configuration)), outline.outline(structure)])
        except outline.ForeignError:
            return None

    @property
    def thread_safe(self) -> bool:
        assert self._compiled is not None
        return self._compiled.thread_safe

    def run(self, leaves: Sequence[Any]) -> Any:
        """A loaded program can still fail when it first runs, and is then compiled anew."""
        assert self._compiled is not None
        if (name := self._on_trial) is not None:
            with suppress(jax.errors.JaxRuntimeError):
                results = jax.block_until_ready(self._compiled.run(*leaves))
                self._on_trial = None
                return results
            self._build(name)
            self._on_trial = None
        return self._compiled.run(*leaves)

    def __call__(self, *arguments: Any) -> Any:
        return self.run(list(map(_as_array, jax.tree.leaves(arguments))))


def _compile(function: Callable[..., Any], given: Signature, small: bool, keep: bool) -> _Compiled:
    shapes = [jax.ShapeDtypeStruct(*shape) for shape in given.shapes]

    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(given.structure, leaves))

    # What comes out of JAX's own cache is exported without its kernels. A new name is never in it.
    is_fresh = keep or not jax.config.values["jax_compilation_cache_dir"]
    flat.__name__ += f"_{uuid.uuid4().hex}" if keep else ""
    traced = jax.jit(flat, keep_unused=True, compiler_options=options(small)).trace(*shapes)
    lowered = traced.lower()
    compiled, thread_safe = lowered.compile(), is_thread_safe(lowered)

    def export() -> tuple[Json, bytes]:
        results, tree = jax.tree.flatten(traced.out_info)
        notes = {
            "results": outline.outline(tree),
            "keys_in": [i for i, leaf in enumerate(shapes) if _is_key(leaf)],
            "keys_out": [i for i, leaf in enumerate(results) if _is_key(leaf)],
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
    device, results = jax.local_devices()[0], outline.rebuild(notes["results"])
    executable = device.client.deserialize_executable(code, [device])
    _link_lapack()

    def run(*given: Any) -> Any:
        leaves = list(given)
        for i in notes["keys_in"]:
            leaves[i] = jax.random.key_data(leaves[i])
        placed = [x if _is_on(x, device) else jax.device_put(x, device) for x in leaves]
        found = executable.execute(placed)
        for i in notes["keys_out"]:
            found[i] = jax.random.wrap_key_data(found[i])
        return jax.tree.unflatten(results, found)

    return _Compiled(run, notes["thread_safe"], None)


def _is_on(leaf: Any, device: Any) -> bool:
    return isinstance(leaf, Array) and (jax.local_device_count() == 1 or leaf.device == device)


@remembered
def _program(function: Callable[..., Any], given: Signature) -> Program:
    return Program(function, given, small=False)


def call(function: Callable[..., Any], *arguments: Any, keep: bool = False) -> Any:
    """`jax.jit(function)(*arguments)` from the host, for a function of this package."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(_as_array, leaves))
    program = _program(function, _signature(leaves, structure)).prepare(keep)
    with one_blas_thread():
        results = program.run(leaves)
        jax.block_until_ready(jax.tree.leaves(results)[:1])
    return results
