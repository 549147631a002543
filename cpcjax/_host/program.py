"""The compiled program of a sweep: a chunk of seeds on each local device."""

import functools
import hashlib
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpcjax._core.settings import Settings
from cpcjax._files import write_atomically
from cpcjax._host.compiler import compiled, with_options
from cpcjax._sim.run import set_up, simulate

TRACED_WITH = ("jax", "jaxlib", "tinygp", "equinox", "optax", "numpy", "scipy")


# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever.
_BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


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
        return fields | (trace._asdict() if traces else {})

    return each(one_seed, seeds)


@functools.cache
def _over_devices(devices: tuple[Any, ...], wide: bool, traces: bool) -> Callable[..., Any]:
    chunk = functools.partial(run_chunk, wide=wide, traces=traces)
    if len(devices) == 1:
        return chunk
    split, whole = PartitionSpec("runs"), PartitionSpec()
    specs = split, whole, whole, whole
    return jax.shard_map(
        chunk, mesh=_mesh(devices), in_specs=specs, out_specs=split, check_vma=False
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(list(devices), ("runs",))


def build(example: tuple[Any, ...], wide: bool, traces: bool, cache: Path | None) -> Program:
    """Compile for arguments like `example`. The seeds are split between the local devices.

    With `cache`, tracing is skipped next time too. That is sound only if the package's source and
    the arguments' structure determine the program, so not for a user's own functions.
    """
    devices = tuple(jax.local_devices())
    function = _over_devices(devices, wide, traces)
    if cache is None or len(devices) > 1:
        place = (
            NamedSharding(_mesh(devices), PartitionSpec("runs")) if len(devices) > 1 else devices[0]
        )
        lowered = compiled(function).lower(jax.device_put(example[0], place), *example[1:])
        program = lowered.compile()
        return Program(
            lambda seeds, *rest: program(jax.device_put(seeds, place), *rest),
            thread_safe=not _BLOCKS_THE_POOL.search(lowered.as_text()),
        )
    leaves, structure = jax.tree.flatten(example)
    shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
    path = cache / _digest(str(structure), shapes, wide, traces)
    stored = path.read_bytes() if path.is_file() else b""
    content = stored[32:]
    if hashlib.sha256(content).digest() != stored[:32]:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        content = bytes(jax.export.export(flat)(*leaves).serialize())
        write_atomically(path, hashlib.sha256(content).digest() + content)
    loaded = with_options(jax.export.deserialize(bytearray(content)).call).lower(*leaves).compile()
    return Program(lambda *arguments: loaded(*jax.tree.leaves(arguments)), thread_safe=not wide)


def _digest(*parts: Any) -> str:
    names = "jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable"
    context = jax.default_backend(), [getattr(jax.config, name, None) for name in names]
    digest = hashlib.sha256(
        repr((parts, context, [metadata.version(n) for n in TRACED_WITH])).encode()
    )
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
