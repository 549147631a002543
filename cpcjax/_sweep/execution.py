"""Running a job: chunks of seeds, spread over threads, devices and machines, with a checkpoint."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.experimental import multihost_utils

from cpcjax._host import codec
from cpcjax._host.executables import uses_x64
from cpcjax._host.files import PathLike, as_path, refuse_newer, write_atomically
from cpcjax._host.process import one_blas_thread, without_debugging
from cpcjax._math.arrays import usual_promotion
from cpcjax._reasons import Reason
from cpcjax._sim.run import warn_of_failed_runs
from cpcjax._step.advice import raise_for_status
from cpcjax._sweep import program, results
from cpcjax._sweep.grid import in_words, points
from cpcjax._sweep.job import OPTIONAL_TRACES, Job

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
_NEWER = "regret", *OPTIONAL_TRACES
Chunk = dict[str, np.ndarray]


def stored_chunk_size(folder: Path) -> int | None:
    """The chunk size of the sweep that was started in this folder, if that can be read."""
    try:
        size = json.loads((folder / MANIFEST).read_text())["chunk_size"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return size if type(size) is int and size > 0 else None


def agrees(fresh: Chunk, stored: Chunk) -> bool:
    """Whether a chunk came out as it was stored, up to rounding and fields that are newer."""
    return all(
        name in stored
        and values.shape == stored[name].shape
        and np.allclose(values, stored[name], rtol=1e-4, atol=1e-8, equal_nan=True)
        for name, values in fresh.items()
        if name not in ("gain_bound_steps", *_NEWER)
    )


def completed(stored: Chunk, fresh: Chunk) -> Chunk:
    """The chunk, with NaN for each field that the release which wrote it did not have."""
    return {x: np.full_like(fresh[x], np.nan) for x in _NEWER if x in fresh} | stored


class Checkpoint:
    """A folder with a file for each finished chunk, and `checkpoint.json` to describe the sweep.

    A folder that describes another sweep is refused, so that two are never mixed.
    """

    def __init__(self, folder: Path, description: dict[str, object]) -> None:
        self.folder, self.manifest = folder, folder / MANIFEST
        self.description = json.loads(
            codec.dumps({"format_version": FORMAT_VERSION, **description})
        )
        if not self.manifest.exists():
            return
        try:
            stored = json.loads(self.manifest.read_text())
            version = int(stored["format_version"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.manifest} is damaged: start again in a new folder") from None
        refuse_newer(version, FORMAT_VERSION, self.manifest)
        if changed := [key for key, value in self.description.items() if stored.get(key) != value]:
            raise self.mismatch(", ".join(changed))

    def mismatch(self, what: str) -> ValueError:
        """The error for a sweep that differs from the stored one in `what`."""
        return ValueError(
            f"cannot resume {self.folder}: it was started with other {what}; "
            "repeat those, or use a new folder"
        )

    def read(self, index: int) -> Chunk | None:
        """The chunk, or None if it has to be computed: it is missing, or damaged."""
        try:
            with (
                (self.folder / f"{index}.npz").open("rb") as file,
                np.load(file, allow_pickle=False) as stored,
            ):
                chunk = {name: stored[name] for name in stored.files if name != "format_version"}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        if "status" in chunk:  # 0.1.0 had no shift monitor, so it raised no alarm
            chunk.setdefault("shifted", np.zeros_like(chunk["status"]))
        if "gain_bound" in chunk:  # 0.2.0 did not record which steps each bound covers
            chunk.setdefault("gain_bound_steps", np.zeros(chunk["gain_bound"].shape[:-1], np.int32))
        return chunk if self.manifest.exists() else None

    def write(self, index: int, chunk: Chunk) -> None:
        """Store a chunk. The description goes first, so no chunk is ever there without it."""
        if not self.manifest.exists():
            write_atomically(self.manifest, json.dumps(self.description, indent=1).encode())
        content = io.BytesIO()
        np.savez(content, format_version=FORMAT_VERSION, **chunk)  # type: ignore[arg-type]
        write_atomically(self.folder / f"{index}.npz", content.getbuffer())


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
        inner = points(job.grid.inner)
        point = inner[variant % len(inner)] | points(job.grid.outer)[chunk // job.blocks]
        try:
            raise_for_status(arrays["status"][seed, variant], settings, *values)
        except ValueError as error:
            raise ValueError(f"at {in_words(point)}, {error}") from None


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
