"""The compiled program of a sweep: one seed at a time on a CPU, or a chunk on each device."""

from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from cpcjax._host.executables import Signature, as_array, options, signature
from cpcjax._host.programs import remembered
from cpcjax._host.stages import BLOCKS_THE_POOL, Results, Staged, at_once
from cpcjax._inputs.functions import Function
from cpcjax._inputs.settings import Settings
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import draw, prepare, simulate
from cpcjax._sweep.constants import with_numbers_as_data


class Mode(NamedTuple):
    """What a program depends on, besides its arguments."""

    wide: bool  # run all of a chunk at once, under `vmap`
    small: bool  # a step's matrix products are small
    traces: tuple[str, ...]  # those that are kept, besides the totals
    group: int  # on a CPU, the seeds whose states are held between the stages


class ChunkRunner(NamedTuple):
    """A compiled `run_chunk`, for one device or for many."""

    call: Callable[..., PyTree]
    thread_safe: bool  # whether several calls may run at once


def run_seed(
    seed: Array,
    problem: ProblemLike,
    variants: Settings,
    methods: Array,
    record: Function | None,
    *,
    mode: Mode,
) -> Generator[None, None, Results]:
    """Run every variant of one seed, and return arrays of shape (variants, ...).

    A variant is a method and a point on the inner axes. They share the first two stages: the
    simulator's draws, and the fits to the history.
    """
    key, settings = jax.random.key(seed), jax.tree.map(lambda x: x[0], variants)
    drawn = with_numbers_as_data(draw(problem, settings, key))
    yield
    setup = prepare(drawn, settings, key)
    yield
    result, recorded = _each(
        lambda x: simulate(setup, x[0], x[1], record), (variants, methods), mode
    )
    fields = result._asdict() | recorded | {x: getattr(result.trace, x) for x in mode.traces}
    del fields["trace"]
    return {name: value for name, value in sorted(fields.items()) if value is not None}


def run_chunk(seeds: Array, *shared: PyTree, mode: Mode) -> Results:
    """The same for several seeds, as one program. The arrays have shape (seeds, variants, ...)."""
    return _each(lambda seed: at_once(partial(run_seed, mode=mode), seed, *shared), seeds, mode)


def _each(function: Callable[[PyTree], PyTree], items: PyTree, mode: Mode) -> PyTree:
    """An accelerator is fastest with all the runs at once. A CPU is fastest with one at a time,
    whose state then stays in the processor's cache."""
    return jax.vmap(function)(items) if mode.wide else jax.lax.map(function, items)


def build(example: tuple[PyTree, ...], mode: Mode, code: str) -> ChunkRunner:
    """Compile for arguments like `example`.

    A program is used again only while `code`, the fingerprint of the user's functions, is the same.
    That is empty if there are none.
    """
    if mode.wide or jax.local_device_count() > 1:
        return _for_devices(signature(example), mode, code)
    return _for_a_cpu(signature((np.resize(example[0], mode.group), *example[1:])), mode, code)


@remembered
def _for_a_cpu(given: Signature, mode: Mode, code: str) -> ChunkRunner:
    staged = Staged(partial(run_seed, mode=mode), given, mode.small, is_ours=not code)

    def call(seeds: np.ndarray, *shared: PyTree) -> dict[str, np.ndarray]:
        leaves = jax.device_put(list(map(as_array, jax.tree.leaves(shared))))
        groups = np.resize(seeds, (-(-len(seeds) // mode.group), mode.group))
        found = [staged([group, *leaves]) for group in groups]
        return {name: np.concatenate([x[name] for x in found])[: len(seeds)] for name in found[0]}

    return ChunkRunner(call, staged.thread_safe)


@remembered
def _for_devices(given: Signature, mode: Mode, code: str) -> ChunkRunner:
    """Split the seeds between the local devices, and give each a copy of everything else."""

    def chunk(*leaves: Array) -> dict[str, Array]:
        return run_chunk(*jax.tree.unflatten(given.structure, leaves), mode=mode)

    mesh = Mesh(jax.local_devices(), ("runs",))
    specs = (PartitionSpec("runs"), *[PartitionSpec()] * (len(given.shapes) - 1))
    places = [NamedSharding(mesh, spec) for spec in specs]
    shared = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    placed = [
        jax.ShapeDtypeStruct(*shape, sharding=place)
        for shape, place in zip(given.shapes, places, strict=True)
    ]
    lowered = jax.jit(shared, compiler_options=options(mode.small)).lower(*placed)
    compiled = lowered.compile()

    def call(*arguments: PyTree) -> dict[str, Array]:
        return compiled(*jax.device_put(jax.tree.leaves(arguments), places))

    return ChunkRunner(call, not BLOCKS_THE_POOL.search(lowered.as_text()))
