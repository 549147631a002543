"""The compiled program of a sweep: one seed at a time on a CPU, or a chunk on each device.

The steps call the user's `observe`, so an edit of one number in it would compile them all again.
Instead the first stage, which is short, computes those numbers and hands them on as data.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from cpcjax._host.executables import Signature, as_array, options, signature
from cpcjax._host.programs import remembered
from cpcjax._host.stages import BLOCKS_THE_POOL, Results, Staged, at_once
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Data, Function, UserFunction, function_of
from cpcjax._math.arrays import apart
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import Drawn, draw, prepare, simulate

MOST_NUMBERS = 100  # each costs a little at every step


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


def _is_number(given: Data) -> bool:
    kind = given.aval
    is_written = isinstance(given, core.Literal) and kind.shape == ()
    return is_written and jnp.issubdtype(kind.dtype, jnp.floating)


def _numbers(program: core.Jaxpr) -> list[Data]:
    """Those in the function's own loops and branches are not reached."""
    return [x for equation in program.eqns for x in equation.invars if _is_number(x)]


def _lifted(function: UserFunction, *example: Data) -> UserFunction:
    """The function, reading each of its numbers from a value that is computed now."""
    program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
    numbers = _numbers(program.jaxpr)
    if not 0 < len(numbers) <= MOST_NUMBERS:
        return function
    values = apart([jnp.asarray(x.val, x.aval.dtype) for x in numbers])
    variables = [core.Var(x.aval) for x in numbers]
    unused = iter(variables)
    equations = [
        equation.replace(invars=[next(unused) if _is_number(x) else x for x in equation.invars])
        for equation in program.jaxpr.eqns
    ]
    changed = program.jaxpr.replace(invars=[*program.jaxpr.invars, *variables], eqns=equations)

    def call(*arguments: Data) -> Data:
        if _kinds(arguments) != _kinds(example):
            return function(*arguments)
        found = jax.core.eval_jaxpr(changed, program.consts, *jax.tree.leaves(arguments), *values)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return function_of("the simulator")(call)


def _kinds(arguments: tuple[Data, ...]) -> Data:
    return jax.tree.map(lambda x: (x.shape, x.dtype), arguments)


def with_numbers_as_data(drawn: Drawn) -> Drawn:
    """For the two functions that the last stage calls, `observe` and `mean`."""
    problem, scene = drawn.problem, jax.tree.map(lambda x: x[0], drawn.scenes)
    example = scene.unit, scene.baselines[0]
    observe = _lifted(problem.observe, scene.noise, *example)
    problem = eqx.tree_at(lambda x: x.observe, problem, observe)
    if problem.mean is not None:
        problem = eqx.tree_at(lambda x: x.mean, problem, _lifted(problem.mean, *example))
    return drawn._replace(problem=problem)
