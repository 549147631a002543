"""Running a job: chunks of seeds, spread over threads, devices and machines."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.experimental import multihost_utils

from cpcjax._host.executables import uses_x64
from cpcjax._host.files import PathLike, as_path
from cpcjax._host.process import one_blas_thread, without_debugging
from cpcjax._math.promotion import usual_promotion
from cpcjax._reasons import Reason
from cpcjax._sim.run import warn_of_failed_runs
from cpcjax._step.status import raise_for_status
from cpcjax._sweep import program, results
from cpcjax._sweep.checkpoint import Checkpoint, Chunk, agrees, completed, stored_chunk_size
from cpcjax._sweep.job import Job

if TYPE_CHECKING:
    import xarray


@usual_promotion()
@without_debugging()
def execute(
    job: Job, checkpoint: PathLike | None = None, report: Callable[[int], None] = lambda done: None
) -> "xarray.Dataset":
    """Compute this process's share of the chunks, then gather the others'.

    `report` is told how many runs are done.
    """
    if checkpoint is not None:
        job = job.resumed(stored_chunk_size(as_path(checkpoint)))
    _refuse_other_jobs(job)
    store = None if checkpoint is None else Checkpoint(as_path(checkpoint), job.describe())
    count, mine = job.chunks, job.own_chunks
    done = {i: chunk for i in mine if store and (chunk := store.read(i))}
    built = program.build(job.arguments([0]), job.mode, job.code)
    if store and done:
        # The checkpoint cannot hold the user's functions, so recompute a chunk and compare.
        index, fresh = next(_compute(job, built, [min(done)]))
        if not agrees(fresh, done[index]):
            raise store.mismatch("code: a stored chunk no longer comes out the same")
        done = {i: completed(chunk, fresh) for i, chunk in done.items()}
    report(finished := sum(map(job.runs_in, done)))
    for index, chunk in _compute(job, built, [i for i in mine if i not in done]):
        if store:
            store.write(index, chunk)
        done[index], finished = chunk, finished + job.runs_in(index)
        report(finished)
    if jax.process_count() > 1:
        done = _gather(done or dict(_compute(job, built, [0])), count)
    chunks = [{k: v[: len(job.seeds_of(i))] for k, v in done[i].items()} for i in range(count)]
    dataset = results.to_dataset(chunks, job.grid, job.seeds, job.settings)
    warn_of_failed_runs(dataset["shifted"].values, np.concatenate([c["status"] for c in chunks]))
    return dataset


def _refuse_other_jobs(job: Job) -> None:
    """Refuse processes that were given different sweeps: they would mix results, or hang."""
    if jax.process_count() > 1:
        digests = multihost_utils.process_allgather(np.frombuffer(job.digest(), np.uint8))
        if others := np.flatnonzero((digests != digests[0]).any(axis=1)).tolist():
            raise ValueError(
                f"process {others[0]} was given another sweep than process 0: start every process "
                "with the same problem, settings, seeds, axes and release"
            )


def _compute(
    job: Job, built: program.ChunkRunner, chunks: list[int]
) -> Iterator[tuple[int, Chunk]]:
    """Yield the chunks in order. XLA releases the interpreter lock, so threads fill the cores."""
    batches: list[list[int]] = []
    for index in chunks:
        last = batches[-1] if batches else []
        if (
            0 < len(last) < jax.local_device_count()
            and last[0] // job.blocks == index // job.blocks
        ):
            last.append(index)
        else:
            batches.append([index])
    x64 = uses_x64()

    def work(batch: list[int]) -> Chunk:
        with jax.enable_x64(x64), without_debugging():  # these are local to each thread
            return jax.device_get(built.call(*job.arguments(batch)))

    pool = ThreadPoolExecutor(job.workers if built.thread_safe else 1)
    try:
        with one_blas_thread():
            for batch, arrays in zip(batches, pool.map(work, batches), strict=True):
                _raise_for_any_status(job, batch[0], arrays)
                for slot, index in enumerate(batch):
                    rows = slice(slot * job.chunk_size, (slot + 1) * job.chunk_size)
                    yield index, {name: array[rows] for name, array in arrays.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def _raise_for_any_status(job: Job, chunk: int, arrays: Chunk) -> None:
    """Raise for the first run that could not start, which compiled code can only report."""
    cannot_start = ~np.isin(arrays["status"], (0, Reason.OUTSIDE_LIMITS))
    for seed, variant in np.argwhere(cannot_start)[:1]:
        stacked = job.grid.arguments[chunk // job.blocks][1]
        settings = jax.tree.map(lambda leaf, v=variant: leaf[v], stacked)
        values = (arrays[name][seed, variant] for name in ("alpha_prime", "total_epsilon"))
        raise_for_status(arrays["status"][seed, variant], settings, *values)


def _gather(done: dict[int, Chunk], count: int) -> dict[int, Chunk]:
    """Collect every process's chunks. All must send equally many, so some repeat their last."""
    processes, own = jax.process_count(), [done[i] for i in sorted(done)]
    own += own[-1:] * (math.ceil(count / processes) - len(own))
    stacked = {name: np.stack([chunk[name] for chunk in own]) for name in own[0]}
    everyone = multihost_utils.process_allgather(stacked)
    return {
        i: {name: array[i % processes, i // processes] for name, array in everyone.items()}
        for i in range(count)
    }
