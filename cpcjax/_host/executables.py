"""From a function to machine code, and from that to the cache and back.

Storing and loading use low-level calls of jaxlib. If any of them fails in any way, the program is
compiled as usual. The compiler's options suit long loops of small operations on a CPU, and apply to
one program only.
"""

import dataclasses
import functools
import re
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from cpcjax._host import cache
from cpcjax._host.codec import Json
from cpcjax._host.process import constants_embedded, tracing_quickly
from cpcjax._math.arrays import usual_promotion

# Every option of JAX's is part of a program's key unless it is known to leave programs alone, so
# an option that a later JAX adds is covered too. Promotion is fixed while a program is traced.
_HARMLESS = re.compile(r"cache|_log|dump|traceback|pprint|_guard|_promotion|timeout")
_OPTIONS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))

Options = dict[str, Any]  # XLA gives each option a type of its own
Leaf = Array | np.ndarray
Executable = Callable[..., PyTree]  # of the arguments' leaves

_CPU_OPTIONS: Options = {
    "xla_cpu_multi_thread_eigen": False,  # the cores are busy with other runs
    # The first makes two kernels of a reduction. The second would undo `arrays.apart`. The third
    # makes a kernel of every constant that it lifts out of a loop.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander,"
    "while-loop-invariant-code-motion",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # compiles sooner than 3, and runs as fast
    "xla_cpu_use_fusion_emitters": False,  # halves the compile time where it exists (jax 0.10)
}
# Eigen starts a matrix product sooner than YNNPACK, and runs it more slowly.
_FOR_SMALL_PRODUCTS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
_PACKAGES = ("cpcjax.", "tinygp.")


def _accepts(options: Options) -> bool:
    """Whether XLA compiles a trivial program with these options. Each version knows others."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


@functools.cache
def options(small: bool = False) -> Options:
    """The options that this version of XLA knows. With `small`, those for small products too."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_FOR_SMALL_PRODUCTS if small else {})
    if _accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepts({name: value})}


def unoptimised() -> Options:
    """The options that skip LLVM's optimisation, wherever `options` could set its level."""
    level = "xla_backend_optimization_level"
    return {level: 0} if level in options() else {}


def uses_x64() -> bool:
    """Whether this thread computes in double precision, which another thread must be told."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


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
        return cache.name_for([repr(parts), outline(given.structure)])
    except ForeignError:
        return None


class Lowered(NamedTuple):
    """A program that is ready for the compiler, which needs no more of Python's time."""

    code: jax.stages.Lowered
    arguments: list[jax.ShapeDtypeStruct]
    results: PyTree  # their shapes


@usual_promotion()
@tracing_quickly()
def lower(
    function: Callable[..., PyTree], given: Signature, chosen: Options, keep: bool
) -> Lowered:
    """Trace the function. With `keep`, make sure that its executable can be stored."""
    shapes = [jax.ShapeDtypeStruct(*shape) for shape in given.shapes]

    def flat(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(given.structure, leaves))

    # What comes out of JAX's own cache is exported without its kernels. A new name is never in it.
    flat.__name__ += f"_{uuid.uuid4().hex}" if keep else ""
    with constants_embedded():
        traced = jax.jit(flat, keep_unused=True, compiler_options=chosen).trace(*shapes)
        return Lowered(traced.lower(), shapes, traced.out_info)


def compiled(lowered: Lowered, name: str | None) -> Executable:
    """Compile, and store the code under this name if there is one."""
    built = lowered.code.compile()
    if name is None:
        return built
    with suppress(Exception):  # the program works whether or not it can be stored
        results, tree = jax.tree.flatten(lowered.results)
        notes = {
            "results": outline(tree),
            "keys_in": [i for i, leaf in enumerate(lowered.arguments) if is_key(leaf)],
            "keys_out": [i for i, leaf in enumerate(results) if is_key(leaf)],
        }
        code: Any = built.runtime_executable()
        if len(code.get_parameter_layouts()) == len(lowered.arguments):  # JAX added no constants
            cache.write(name, notes, code.serialize())
    return built


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers one, which a loaded program never is."""
    jax.jit(jnp.linalg.eigh).lower(np.eye(2, dtype=np.float32))


def load(name: str | None) -> Executable | None:
    """The executable that is stored under this name, unless there is none that can be loaded."""
    if name is not None and (stored := cache.read(name)) is not None:
        with suppress(Exception):
            return _deserialised(*stored)
    return None


def _deserialised(notes: Json, code: bytes) -> Executable:
    """Stored code knows only plain arrays, so keys are unwrapped for it."""
    device, results = jax.local_devices()[0], rebuild(notes["results"])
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

    return run


class ForeignError(TypeError):
    """The structure holds a function, or a class of the user's."""


class _Leaf:
    """Stands for an array."""


def is_key(leaf: jax.Array | jax.ShapeDtypeStruct) -> bool:
    """Whether a leaf is a random key, which must be unwrapped to be stored."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def outline(structure: PyTreeDef) -> Json:
    """Describe a structure as nested [label, contents] pairs. Raises `ForeignError`.

    Only records of cpcjax and tinygp are outlined, and rebuilding one runs none of its code.
    """
    return _describe(jax.tree.unflatten(structure, [_Leaf()] * structure.num_leaves))


def rebuild(outlined: Json) -> PyTreeDef:
    """The structure that `outline` described."""
    return jax.tree.structure(_make(outlined))


def _describe(node: PyTree) -> Json:
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is _Leaf:
        return ["leaf", None]
    if kind in (tuple, list):
        return [kind.__name__, list(map(_describe, node))]
    if kind is dict and all(type(name) is str for name in node):
        return ["dict", {name: _describe(value) for name, value in node.items()}]
    if kind is PyTreeDef:
        return ["structure", outline(node)]
    if not _is_record(kind):
        raise ForeignError(kind.__name__)
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    fields = {name: _describe(getattr(node, name)) for name in names}
    return [f"{kind.__module__}:{kind.__name__}", fields]


def _is_record(kind: type) -> bool:
    has_fields = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return has_fields and kind.__module__.startswith(_PACKAGES)


def _make(outlined: Json) -> PyTree:
    """A tree of placeholders. Records are filled in directly, without their constructors."""
    if not isinstance(outlined, list):
        return outlined
    match outlined:
        case "leaf", _:
            return _Leaf()
        case "tuple", items:
            return tuple(map(_make, items))
        case "list", items:
            return list(map(_make, items))
        case "structure", inner:
            return rebuild(inner)
    label, fields = outlined[0], {name: _make(value) for name, value in outlined[1].items()}
    if label == "dict":
        return fields
    module, name = label.split(":")
    if not _is_record(kind := getattr(sys.modules[module], name)):
        raise ForeignError(name)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    record = object.__new__(kind)
    vars(record).update(fields)
    return record
