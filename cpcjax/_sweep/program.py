"""The compiled program of a sweep: a chunk of seeds on each local device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpcjax._host import programs
from cpcjax._host.compiler import options
from cpcjax._host.recent import remembered
from cpcjax._inputs.settings import Settings
from cpcjax._sim.run import set_up, simulate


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


def build(example: tuple[Any, ...], mode: Mode, code: str, keep: bool) -> Program:
    """Compile for arguments like `example`. The seeds are split between the local devices.

    A program is used again only while `code`, the fingerprint of the user's functions, is the same.
    With `keep`, one that holds none of those is stored for the next process.
    """
    given = programs.signature(example)
    if jax.local_device_count() > 1:
        return _for_many_devices(given, mode, code)
    program = _for_one_device(given, mode, code).prepare(keep)
    return Program(program, program.thread_safe)


@remembered
def _for_one_device(given: programs.Signature, mode: Mode, code: str) -> programs.Program:
    chunk = functools.partial(run_chunk, wide=mode.wide, traces=mode.traces)
    return programs.Program(chunk, given, mode.small)


@remembered
def _for_many_devices(given: programs.Signature, mode: Mode, code: str) -> Program:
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

    def call(*arguments: Any) -> dict[str, Array]:
        return compiled(*jax.device_put(jax.tree.leaves(arguments), places))

    return Program(call, programs.is_thread_safe(lowered))
