"""The runs that share one program, cut into chunks that suit the device."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import PyTree

from cpcjax._guard.promises.budget import best_case_split
from cpcjax._host import codec
from cpcjax._host.process import without_debugging
from cpcjax._inputs.constraints import averaged, relative
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._inputs.task import MEMORY_LIMIT, Task, refuse_over_limit
from cpcjax._inputs.tracing import without_addresses
from cpcjax._inputs.values import Function, require_count
from cpcjax._math.arrays import usual_promotion
from cpcjax._messages import phrase, warn
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.result import Result, Trace
from cpcjax._sim.run import METHODS, fingerprint_of, survey, survey_whole
from cpcjax._step.advice import explain_settings
from cpcjax._sweep.grid import Points, in_words, make_grid, points
from cpcjax._sweep.program import Mode
from cpcjax._sweep.results import RESERVED
from cpcjax._version import __version__

# A chunk should be long enough to hide the cost of a call, and short enough that the cores finish
# together and an interruption loses little. None of these numbers affects a result.
CPU_CHUNK_RUNS = 32
SMALL_RUN_BYTES = 5e6  # larger runs take longer, so a chunk holds fewer
ADAPTIVE_CHUNK_STEPS = 400  # the default search's steps take longer too
SMALL_PRODUCT = 20_000  # candidates × steps, up to which a step's matrix products count as small
ACCELERATOR_CHUNK_BYTES = 2e9
# These can be wide. A sweep that has room only without them does without, unless it names them.
OPTIONAL_TRACES = "context", "baseline_action", "baseline_outcome", "prediction", "q"
SEED_LIMIT = 2**31  # seeds are 32-bit integers


@dataclass(frozen=True)
class Job:
    """Runs that share a program. Chunk i is seed block i % blocks of outer point i // blocks."""

    grid: Points
    settings: Settings
    seeds: np.ndarray
    mode: Mode
    chunk_size: int
    workers: int
    code: str  # the fingerprint of the user's functions
    record: Function | None
    traces: bool | Sequence[str]  # as the user asked for them
    is_size_given: bool  # if not, a checkpoint keeps the chunk size that it was started with
    seed_bytes: float  # the memory that each seed of a chunk takes, on all local devices together

    def __post_init__(self) -> None:
        refuse_over_limit(
            self.chunk_size * self.seed_bytes,
            f"a chunk of {self.chunk_size:,} seeds",
            "use a smaller chunk_size, and a new folder for the checkpoint",
        )

    @property
    def blocks(self) -> int:
        """How many chunks it takes to run all the seeds at one outer point."""
        return math.ceil(len(self.seeds) / self.chunk_size)

    @property
    def chunks(self) -> int:
        return self.blocks * len(self.grid.arguments)

    @property
    def own_chunks(self) -> range:
        """The chunks that fall to this process."""
        return range(jax.process_index(), self.chunks, jax.process_count())

    @property
    def own_runs(self) -> int:
        return sum(map(self.runs_in, self.own_chunks))

    def runs_in(self, chunk: int) -> int:
        return len(self.seeds_of(chunk)) * self.grid.variants

    def resumed(self, chunk_size: int | None) -> "Job":
        """The job with a checkpoint's chunk size, unless the user asked for another."""
        if self.is_size_given or chunk_size is None:
            return self
        return replace(self, chunk_size=chunk_size)

    def seeds_of(self, chunk: int) -> np.ndarray:
        start = chunk % self.blocks * self.chunk_size
        return self.seeds[start : start + self.chunk_size]

    def arguments(self, chunks: Sequence[int]) -> tuple[PyTree, ...]:
        """The program's arguments for up to one chunk a device. Repeats fill what is left over."""
        seeds = np.concatenate([np.resize(self.seeds_of(i), self.chunk_size) for i in chunks])
        seeds = np.resize(seeds, self.chunk_size * jax.local_device_count())
        return seeds, *self.grid.arguments[chunks[0] // self.blocks], self.record

    def describe(self) -> dict[str, object]:
        """What a checkpoint must agree with. Large arrays are given by their hashes."""
        leaves = jax.tree.leaves(self.grid.arguments[0][0])
        return {
            "settings": self.settings,
            "methods": self.grid.methods,
            "axes": [
                [name, axis.tolist()] for name, axis in (self.grid.inner | self.grid.outer).items()
            ],
            "seeds": hashlib.sha256(self.seeds.tobytes()).hexdigest(),
            "problem": hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest(),
            "precision": jax.dtypes.canonicalize_dtype(float).name,
            "traces": self.traces,
            "chunk_size": self.chunk_size,
        }

    def digest(self) -> bytes:
        """A hash of all that decides the results, for the processes of one sweep to compare."""
        structure = without_addresses(jax.tree.structure(self.grid.arguments[0][0]))
        parts = self.describe(), structure, self.code, __version__
        return hashlib.sha256(codec.dumps(parts).encode()).digest()


@usual_promotion()
@without_debugging()
def plan_job(
    problem: ProblemLike,
    settings: Settings,
    seeds: int | Sequence[int],
    methods: Sequence[str],
    axes: dict[str, np.ndarray],
    traces: bool | Sequence[str] = True,
    chunk_size: int | None = None,
    record: Function | None = None,
    vary: Callable[[ProblemLike], ProblemLike] = lambda problem: problem,
    copies: int | None = None,
    is_padded: bool = False,
) -> Job:
    """Check the request, and refuse one that is too large before anything is allocated.

    Args:
        vary: Gives the problem a method's own predictor and scale.
        copies: The methods times the sizes of the whole sweep, as all of their results are kept.
        is_padded: Whether the steps are an axis, so that all traces will be held as floats.
    """
    seeds = range(seeds) if isinstance(seeds, int | np.integer) else seeds
    if np.ndim(seeds[:1]) != 1 or not len(seeds):
        raise ValueError("a sweep needs at least one seed: give a count, or a list of seeds")
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, 1)
    task, own_code = survey(vary(problem), settings)
    refuse_over_limit(one_run := task.run_bytes(settings))
    recorded, code = survey_whole(vary(problem), settings, record) if record else ({}, None)
    for name in recorded.keys() & {*Result._fields, *Trace._fields, *RESERVED, *axes}:
        raise ValueError(
            f"record returns {name!r}, which a sweep uses already: choose another name"
        )
    sizes = _step_bytes(task, traces, is_padded)
    runs = len(seeds) * (copies or len(methods)) * math.prod(len(axis) for axis in axes.values())

    def kept_bytes() -> float:
        """Three times a run's results: the chunks, their concatenation, and the dataset."""
        return 3 * (
            120 + settings.steps * sum(sizes.values()) + 8 * sum(x.size for x in recorded.values())
        )

    if traces is True and runs * kept_bytes() + one_run > MEMORY_LIMIT:
        sizes = {name: size for name, size in sizes.items() if name not in OPTIONAL_TRACES}
    kept = runs * kept_bytes()
    cure = "split the seeds, or drop the traces" + phrase(", or name the few that you need", "")
    refuse_over_limit(kept + one_run, f"a sweep of {runs:,} runs", cure)
    if traces is True and "q" not in sizes:
        warn(f"there is no room for the traces {list(OPTIONAL_TRACES)}: to keep them, {cure}")
    numbers = np.asarray(seeds)
    distinct = numbers.dtype.kind in "iu" and len(np.unique(numbers)) == len(numbers)
    if not distinct or numbers.min() < 0 or numbers.max() >= SEED_LIMIT:
        raise ValueError("seeds must be different whole numbers from 0 to 2**31 - 1")
    grid = make_grid(problem, settings, methods, axes, vary)
    _refuse_cells_with_no_budget(grid, task)
    devices, wide = jax.local_device_count(), jax.default_backend() != "cpu"
    if wide:
        fits = int(ACCELERATOR_CHUNK_BYTES // (one_run * grid.variants))
        wide, workers = fits >= 1, 1
        size = max(1, min(fits, math.ceil(len(seeds) / jax.device_count())))
    else:
        most = int(CPU_CHUNK_RUNS * min(1, SMALL_RUN_BYTES / one_run))
        most = min(most, ADAPTIVE_CHUNK_STEPS // settings.steps) if is_adaptive(settings) else most
        size = max(1, most // grid.variants)
        room = int((MEMORY_LIMIT - kept) // (one_run * size * devices))
        # XLA runs one call a core. A second waits in its queue, or cores idle between calls.
        workers = max(1, min(2 * _cores() // devices, room))
    code = code or fingerprint_of(vary(problem), settings, own_code)
    is_small = task.points * settings.steps <= SMALL_PRODUCT
    mode = Mode(wide, is_small, tuple(sizes), min(size, chunk_size or size))
    numbers, is_given = numbers.astype(np.int32), chunk_size is not None
    seed_bytes = devices * grid.variants * kept_bytes() / 3
    size = size if chunk_size is None else int(chunk_size)
    return Job(
        grid, settings, numbers, mode, size, workers, code, record, traces, is_given, seed_bytes
    )


def _step_bytes(task: Task, traces: bool | Sequence[str], is_padded: bool) -> dict[str, int]:
    """What one step takes in each of the traces that are asked for."""
    names = Trace._fields * traces if isinstance(traces, bool) else traces
    if unknown := [name for name in names if name not in Trace._fields]:
        raise ValueError(
            f"there is no trace called {unknown[0]!r}: choose from {', '.join(Trace._fields)}"
        )
    item, count, constraints = task.dtype.itemsize, len(task.constraints), task.constraints
    context = task.history.context if task.history else None
    widths = dict.fromkeys(("outcome", "bound", "baseline_outcome", "prediction", "q"), count)
    widths |= dict.fromkeys(("action", "baseline_action"), math.prod(task.action_shape))
    widths["context"] = 0 if context is None else math.prod(context.shape[1:])
    is_noisy = any(c.average or c.lipschitz is not None for c in constraints)
    widths |= dict.fromkeys(("gain_bound", "shortfall", "gain_bound_steps"), count * is_noisy)
    return {
        x: widths.get(x, 1) * (8 if is_padded else 1 if x.startswith("is_") else item)
        for x in names
    }


def _refuse_cells_with_no_budget(grid: Points, task: Task) -> None:
    """Name every point whose α, ε and η leave no schedule, as far as that is known beforehand."""
    bounds = int(np.sum(relative(task.constraints) & ~averaged(task.constraints)))
    if averaged(task.constraints).all():
        return
    cells, first = [], None
    for outer, (_, stacked, methods) in zip(points(grid.outer), grid.arguments, strict=True):
        for i, inner in enumerate(points(grid.inner) * len(grid.methods)):
            settings = jax.tree.map(lambda leaf, i=i: leaf[i], stacked)
            split = best_case_split(settings, bounds * (METHODS[methods[i]] != "oracle"))
            if split is not None:
                first = first or (settings, *split)
                cells.append(in_words({k: x for k, x in (inner | outer).items() if k != "omega"}))
    if first is not None:
        named = [cell for cell in dict.fromkeys(cells) if cell]
        listed = "; ".join(named[:20]) + f"; and {len(named) - 20:,} more" * (len(named) > 20)
        where = (
            f"the sweep cannot run at {listed}. At {'the first' if named[1:] else 'that point'}, "
        )
        raise ValueError(where * bool(named) + explain_settings(*first))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
