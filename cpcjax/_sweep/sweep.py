"""A sweep: one job for each search that it compares, and their results side by side."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpcjax._host import codec
from cpcjax._host.files import PathLike, as_path
from cpcjax._host.progress import progress_bar
from cpcjax._inputs.settings import Settings
from cpcjax._sim.problem import ProblemLike
from cpcjax._sweep import results
from cpcjax._sweep.execution import execute
from cpcjax._sweep.grid import Method, Methods, Values, by_search, read_axes, read_methods
from cpcjax._sweep.job import Job, plan_job

if TYPE_CHECKING:
    import xarray


def sweep(
    problem: ProblemLike,
    settings: Settings,
    *,
    seeds: int | Sequence[int] = 100,
    methods: Methods = ("cpc",),
    unguarded: Collection[str] = (),
    omega: Values | None = None,
    over: Mapping[str, Values] | None = None,
    traces: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> "xarray.Dataset":
    """Run every seed at every point of a grid, for every method, on all cores and devices.

    After `jax.distributed.initialize`, make the same call in every process: they share the work,
    and each gets the whole result.

    Args:
        problem: A `Problem`, or a function that draws one from a JAX key.
        settings: The values of whatever is not swept.
        seeds: How many seeds to run, counting from 0, or a list of the seeds themselves.
        methods: Any of "cpc", which is cpcjax; "oracle", which is told the baseline's true outcome;
            and "bo", which is Bayesian optimization with no safety constraint. To compare searches
            of your own, give a dict from labels to those names or to `Search` values. All the
            methods of one seed meet the same problem, history, contexts and noise.
        unguarded: The labels of methods that are to run without the guard, so that all their
            suggestions are taken and no promise holds. Every other method but "bo" is guarded.
        omega: The tolerances to try, in the outcome's units. By default, that of the settings.
        over: More axes, by name: "alpha", "drift.gamma", "problem.noise". A name such as
            "changepoint.at+problem.shift_at" moves several numbers together.
        traces: Whether to keep every step, or only each run's totals.
        chunk_size: How many seeds one call runs on one device. Results do not depend on it.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        progress: True for a bar in a terminal or a notebook, or a function that is called with the
            number of runs done and the number in all.

    Returns:
        The fields of `Result` over (methods, omega, the other axes, seed), and those of its trace
        with a further axis, step. `is_guarded` says which runs had the guard.
    """
    chosen, axes = read_methods(methods, unguarded), read_axes(settings, omega, over or {})
    planned = plan_sweep(problem, settings, seeds, chosen, axes, traces, chunk_size)
    if progress is not True:
        return run_sweep(planned, checkpoint, progress or None)
    with progress_bar("sweep") as report:
        return run_sweep(planned, checkpoint, report)


class Sweep(NamedTuple):
    """A checked sweep. Searches keep different things in memory, so each has a job of its own."""

    settings: Settings
    methods: Sequence[Method]
    jobs: list[Job]  # in the order of `by_search`


def plan_sweep(
    problem: ProblemLike,
    settings: Settings,
    seeds: int | Sequence[int],
    methods: Sequence[Method],
    axes: dict[str, np.ndarray],
    traces: bool = True,
    chunk_size: int | None = None,
) -> Sweep:
    """Check every job before any of them runs."""
    jobs = []
    for group in by_search(methods):
        search, kinds = group[0].search, tuple(dict.fromkeys(method.kind for method in group))
        own = settings if search is None else replace(settings, search=search)
        jobs.append(plan_job(problem, own, seeds, kinds, axes, traces, chunk_size, len(methods)))
    return Sweep(settings, methods, jobs)


def run_sweep(
    planned: Sweep,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Run the jobs in turn. Each search of the user's has a folder inside the checkpoint's."""
    parts: dict[str, xarray.Dataset] = {}
    sizes = [job.own_runs for job in planned.jobs]
    for number, group in enumerate(by_search(planned.methods)):
        job, folder = planned.jobs[number], checkpoint
        if folder is not None and group[0].search is not None:
            folder = as_path(folder) / f"search-{number}"

        def report(done: int, before: int = sum(sizes[:number])) -> None:
            if progress:
                progress(before + done, sum(sizes))

        dataset = execute(job, folder, report)
        parts |= {method.label: results.labelled(dataset, method) for method in group}
    joined = results.side_by_side([parts[method.label] for method in planned.methods])
    return joined.assign_attrs(settings=codec.dumps(planned.settings))
