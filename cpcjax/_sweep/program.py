"""The compiled program of a sweep: a chunk of seeds on each local device."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from cpcjax._host import programs
from cpcjax._host.compiler import options
from cpcjax._host.recent import remembered
from cpcjax._inputs.settings import Settings
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import set_up, simulate


class Mode(NamedTuple):
    """What a program depends on, besides its arguments."""

    wide: bool  # run all of a chunk at once, under `vmap`
    small: bool  # a step's matrix products are small
    traces: bool  # keep every step, and not only the totals


class ChunkRunner(NamedTuple):
    """A compiled `run_chunk`, for one device or for many."""

    call: Callable[..., dict[str, Array]]
    thread_safe: bool  # whether several calls may run at once


def run_chunk(
    seeds: Array,
    problem: ProblemLike,
    variants: Settings,
    methods: Array,
    *,
    wide: bool,
    traces: bool,
) -> dict[str, Array]:
    """Run every variant of every seed, and return arrays of shape (seeds, variants, ...).

    A variant is a method and a point on the inner axes. A seed's variants share its set-up: the
    problem, the history and the fitted predictor.

    An accelerator is fastest with `wide`, which runs them all at once. A CPU is fastest with one
    run at a time, whose state stays in the processor's cache and which skips the branches that it
    does not take.
    """

    def each(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        return jax.vmap(function)(items) if wide else jax.lax.map(function, items)

    def one_seed(seed: Array) -> dict[str, Array]:
        setup = set_up(problem, jax.tree.map(lambda x: x[0], variants), jax.random.key(seed))
        fields = each(lambda variant: simulate(setup, *variant), (variants, methods))._asdict()
        trace = fields.pop("trace")
        fields |= trace._asdict() if traces else {}
        return {name: value for name, value in fields.items() if value is not None}

    return each(one_seed, seeds)


def build(example: tuple[PyTree, ...], mode: Mode, code: str, keep: bool) -> ChunkRunner:
    """Compile for arguments like `example`. The seeds are split between the local devices.

    A program is used again only while `code`, the fingerprint of the user's functions, is the same.
    With `keep`, one that holds none of those is stored for the next process.
    """
    given = programs.signature(example)
    if jax.local_device_count() > 1:
        return _for_many_devices(given, mode, code)
    program = _for_one_device(given, mode, code).prepare(keep)
    return ChunkRunner(program, program.thread_safe)


@remembered
def _for_one_device(given: programs.Signature, mode: Mode, code: str) -> programs.Program:
    """`code` is not used here. As an argument, it is part of the key that the program has."""
    chunk = functools.partial(run_chunk, wide=mode.wide, traces=mode.traces)
    return programs.Program(chunk, given, mode.small, in_threads=True)


@remembered
def _for_many_devices(given: programs.Signature, mode: Mode, code: str) -> ChunkRunner:
    """Split the seeds between the local devices, and give each a copy of everything else."""

    def chunk(*leaves: Array) -> dict[str, Array]:
        arguments = jax.tree.unflatten(given.structure, leaves)
        return run_chunk(*arguments, wide=mode.wide, traces=mode.traces)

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

    return ChunkRunner(call, programs.is_thread_safe(lowered))
