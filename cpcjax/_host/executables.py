"""From a function to machine code, and from that to bytes and back.

Storing and loading use low-level calls of jaxlib. If any of them fails in any way, the caller
compiles as usual.
"""

import functools
import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from cpcjax._host import cache, collector, outline
from cpcjax._host.codec import Json
from cpcjax._host.compiler import Options
from cpcjax._math.promotion import usual_promotion

# Every option of JAX's is part of a program's key unless it is known to leave programs alone, so
# an option that a later JAX adds is covered too. Promotion is fixed while a program is traced.
_HARMLESS = re.compile(r"cache|_log|dump|traceback|pprint|_guard|_promotion|timeout")
_OPTIONS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))

Leaf = Array | np.ndarray


class Signature(NamedTuple):
    """Everything about a call that decides which program it needs."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each leaf's shape and type
    configuration: str  # the values of JAX's options


def signature(arguments: tuple[PyTree, ...]) -> Signature:
    """The signature of a call with these arguments, under this thread's options."""
    leaves, structure = jax.tree.flatten(arguments)
    return signature_of(list(map(as_array, leaves)), structure)


def signature_of(leaves: Sequence[Leaf], structure: PyTreeDef) -> Signature:
    values = jax.config.values
    configuration = repr([values[name] for name in _OPTIONS])
    return Signature(structure, tuple((x.shape, x.dtype) for x in leaves), configuration)


def as_array(leaf: ArrayLike) -> Leaf:
    """An array of the type that JAX would give it, without a copy to the device."""
    if isinstance(leaf, Array | jax.ShapeDtypeStruct):
        return cast(Leaf, leaf)
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def name_of(function: Callable[..., PyTree], given: Signature, chosen: Options) -> str | None:
    """A name for the cache that needs no tracing, or None if the arguments hold a user's code."""
    inner = getattr(function, "func", function)  # it may be a `partial`
    parts = inner.__module__, inner.__name__, getattr(function, "keywords", {}), chosen, given[1:]
    try:
        return cache.name_for([repr(parts), outline.outline(given.structure)])
    except outline.ForeignError:
        return None


class Executable(NamedTuple):
    """An executable that takes the arguments' leaves, whether it was compiled or loaded."""

    run: Callable[..., PyTree]
    export: Callable[[], tuple[Json, bytes]] | None  # None if it may have come from a cache


class Lowered(NamedTuple):
    """A program that is ready for the compiler, which needs no more of Python's time."""

    code: jax.stages.Lowered
    arguments: list[jax.ShapeDtypeStruct]
    results: PyTree  # their shapes
    is_fresh: bool  # whether it is certain not to come out of JAX's own cache


@usual_promotion()
@collector.paused()
def lower(
    function: Callable[..., PyTree], given: Signature, chosen: Options, keep: bool
) -> Lowered:
    """Trace the function. With `keep`, make sure that its executable can be stored."""
    shapes = [jax.ShapeDtypeStruct(*shape) for shape in given.shapes]

    def flat(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(given.structure, leaves))

    # What comes out of JAX's own cache is exported without its kernels. A new name is never in it.
    is_fresh = keep or not jax.config.values.get("jax_compilation_cache_dir")
    flat.__name__ += f"_{uuid.uuid4().hex}" if keep else ""
    traced = jax.jit(flat, keep_unused=True, compiler_options=chosen).trace(*shapes)
    return Lowered(traced.lower(), shapes, traced.out_info, is_fresh)


def compiled(lowered: Lowered) -> Executable:
    code, shapes, result_shapes, is_fresh = lowered
    built = code.compile()

    def export() -> tuple[Json, bytes]:
        results, tree = jax.tree.flatten(result_shapes)
        notes = {
            "results": outline.outline(tree),
            "keys_in": [i for i, leaf in enumerate(shapes) if outline.is_key(leaf)],
            "keys_out": [i for i, leaf in enumerate(results) if outline.is_key(leaf)],
        }
        executable: Any = built.runtime_executable()
        if len(executable.get_parameter_layouts()) != len(shapes):  # JAX has added constants
            raise outline.ForeignError("constants")
        return notes, executable.serialize()

    return Executable(built, export if is_fresh else None)


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers one, which a loaded program never is."""
    jax.jit(jnp.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def load(notes: Json, code: bytes) -> Executable:
    """Load a stored executable. It knows only plain arrays, so keys are unwrapped for it."""
    device, results = jax.local_devices()[0], outline.rebuild(notes["results"])
    executable = device.client.deserialize_executable(code, [device])
    _link_lapack()

    is_alone = jax.local_device_count() == 1

    def is_here(leaf: Leaf) -> bool:
        return not isinstance(leaf, np.ndarray | np.generic) and (is_alone or leaf.device == device)

    def run(*given: Array) -> PyTree:
        leaves = list(given)
        for i in notes["keys_in"]:
            leaves[i] = jax.random.key_data(leaves[i])
        away = {i: x for i, x in enumerate(leaves) if not is_here(x)}
        for i, placed in jax.device_put(away, device).items():
            leaves[i] = placed
        found = executable.execute(leaves)
        for i in notes["keys_out"]:
            found[i] = jax.random.wrap_key_data(found[i])
        return jax.tree.unflatten(results, found)

    return Executable(run, None)
