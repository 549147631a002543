"""The compiled program of a sweep: a chunk of seeds on each local device."""

import functools
import hashlib
import platform
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpcjax._host.compiler import with_options
from cpcjax._host.files import write_atomically
from cpcjax._inputs.settings import Settings
from cpcjax._sim.run import set_up, simulate
from cpcjax._version import __version__

_LIBRARIES = ("jax", "jaxlib", "tinygp", "equinox", "optax", "numpy", "scipy")

_CONFIGURATION = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")
# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever.
_BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


class Mode(NamedTuple):
    """What a program depends on, besides its arguments."""

    wide: bool  # all of a chunk's runs at once
    small: bool  # a step's matrix products are small
    traces: bool


class Program(NamedTuple):
    call: Callable[..., dict[str, Array]]
    thread_safe: bool  # whether several calls may run at once


def run_chunk(
    seeds: Array, problem: Any, variants: Settings, methods: Array, *, wide: bool, traces: bool
) -> dict[str, Array]:
    """Every variant of every seed, as arrays of (seeds, variants, ...).

    An accelerator wants them `wide`, all at once. A CPU wants one run at a time: its state then
    stays in the cache, and it skips the branches that it does not take.
    """

    def each(function: Callable[[Any], Any], items: Any) -> Any:
        return jax.vmap(function)(items) if wide else jax.lax.map(function, items)

    def one_seed(seed: Array) -> dict[str, Array]:
        setup = set_up(problem, jax.tree.map(lambda x: x[0], variants), jax.random.key(seed))
        fields = each(lambda variant: simulate(setup, *variant), (variants, methods))._asdict()
        trace = fields.pop("trace")
        fields |= trace._asdict() if traces else {}
        return {name: value for name, value in fields.items() if value is not None}

    return each(one_seed, seeds)


def build(example: tuple[Any, ...], mode: Mode, code: str, cache: Path | None) -> Program:
    """Compile for arguments like `example`. The seeds are split between the local devices.

    A program is used again only while `code`, the fingerprint of the user's functions, is the same.
    With `cache`, the next process skips tracing too. That is sound only if the package's source and
    the arguments' structure determine the program, so not for a user's own functions.
    """
    leaves, structure = jax.tree.flatten(example)
    shapes = tuple(
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves
    )
    configuration = tuple(getattr(jax.config, name, None) for name in _CONFIGURATION)
    return _build(structure, shapes, mode, cache, (configuration, code))


@functools.lru_cache(maxsize=32)
def _build(
    structure: Any, shapes: tuple[Any, ...], mode: Mode, cache: Path | None, configuration: Any
) -> Program:
    def chunk(*leaves: Array) -> dict[str, Array]:
        return run_chunk(*jax.tree.unflatten(structure, leaves), wide=mode.wide, traces=mode.traces)

    function: Callable[..., Any] = chunk
    mesh = Mesh(jax.local_devices(), ("runs",))
    specs = (PartitionSpec("runs"), *[PartitionSpec()] * (len(shapes) - 1))
    places = [NamedSharding(mesh, spec) if mesh.size > 1 else None for spec in specs]
    if mesh.size > 1:
        function = jax.shard_map(
            chunk, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
        )
    elif cache is not None:
        function = _traced_once(
            chunk, shapes, cache / _digest(str(structure), shapes, mode, configuration)
        )
    placed = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=p)
        for x, p in zip(shapes, places, strict=True)
    ]
    lowered = with_options(function, mode.small).lower(*placed)
    program = lowered.compile()

    def call(*arguments: Any) -> dict[str, Array]:
        leaves = jax.tree.leaves(arguments)
        return program(*(jax.device_put(leaves, places) if mesh.size > 1 else leaves))

    return Program(call, thread_safe=not _BLOCKS_THE_POOL.search(lowered.as_text()))


def _traced_once(
    function: Callable[..., Any], shapes: tuple[Any, ...], path: Path
) -> Callable[..., Any]:
    """The function as StableHLO, which is stored behind its checksum."""
    stored = path.read_bytes() if path.is_file() else b""
    content = stored[32:]
    if hashlib.sha256(content).digest() != stored[:32]:
        content = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
        write_atomically(path, hashlib.sha256(content).digest() + content)
    return jax.export.deserialize(bytearray(content)).call


@functools.cache
def versions() -> dict[str, str]:
    """Of everything that a result depends on."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"cpcjax": __version__, "python": platform.python_version(), **libraries}


def _digest(*parts: Any) -> str:
    context = jax.default_backend()
    digest = hashlib.sha256(repr((parts, context, versions())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
