"""A sweep: one job for each program that its methods and sizes need, and their results joined."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpcjax._host import codec
from cpcjax._host.files import PathLike, as_path
from cpcjax._host.progress import progress_bar
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Data, function_of
from cpcjax._sim.problem import ProblemLike
from cpcjax._sweep import results
from cpcjax._sweep.execution import execute
from cpcjax._sweep.grid import (
    Method,
    Methods,
    Values,
    assign,
    by_program,
    find_sizes,
    in_words,
    points,
    read_axes,
    read_methods,
)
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
    traces: bool | Sequence[str] = True,
    record: Callable[..., Mapping[str, Data]] | None = None,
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
            and "bo", which is Bayesian optimization with no safety constraint. To compare your own,
            give a dict from labels to any of those names, a `Search`, a `Settings`, or a dict of
            changes, such as `{"predictor": f, "scale": g, "preset": "paper"}`. A `Settings` takes
            the sweep's steps and ω, and its α, batch and delay unless it has its own. All the
            methods of one seed meet the same problem, history, contexts and noise.
        unguarded: The labels of methods that are to run without the guard, so that all their
            suggestions are taken and no promise holds. Every other method but "bo" is guarded.
        omega: The tolerances to try, in the outcome's units. By default, that of the settings.
        over: More axes, by name: "alpha", "steps", "preset.scores", "problem.history". A name may
            lead to any field, or to an argument that has a default in one of your functions, as
            "problem.noise" and "search.temperature" may. "changepoint.at+problem.shift_at" moves
            two numbers together. Each value of a size or a choice is compiled separately.
        traces: Whether to keep every step, or only each run's totals; or the names of the traces
            to keep. Where the steps are an axis, shorter traces are floats that end in NaN.
        record: A function of (state, proposal), in JAX, that returns a dict of arrays. Each is kept
            for every step, under its name. The state is the one that the proposal was asked of.
        chunk_size: How many seeds one call runs on one device. Results do not depend on it.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        progress: True for a bar in a terminal or a notebook, or a function that is called with the
            number of runs done and the number in all.

    Returns:
        The fields of `Result` over (methods, omega, the other axes, seed), and those of its trace
        with a further axis, step. `is_guarded` says which runs had the guard.
    """
    chosen = read_methods(methods, settings, unguarded)
    axes = read_axes(settings, omega, over or {})
    planned = plan_sweep(problem, settings, seeds, chosen, axes, traces, chunk_size, record)
    if progress is not True:
        return run_sweep(planned, checkpoint, progress or None)
    with progress_bar("sweep") as report:
        return run_sweep(planned, checkpoint, report)


class Sweep(NamedTuple):
    """A checked sweep, with a job for each point of its `sizes` and each group of `by_program`."""

    settings: Settings
    methods: Sequence[Method]
    sizes: dict[str, np.ndarray]
    jobs: list[list[Job]]


def plan_sweep(
    problem: ProblemLike,
    settings: Settings,
    seeds: int | Sequence[int],
    methods: Sequence[Method],
    axes: dict[str, np.ndarray],
    traces: bool | Sequence[str] = True,
    chunk_size: int | None = None,
    record: Callable[..., Data] | None = None,
) -> Sweep:
    """Check every job before any of them runs."""
    groups, function = by_program(methods), function_of("record", "state", "proposal")(record)
    sizes = find_sizes(problem, [group[0].settings for group in groups], axes)
    others = {name: values for name, values in axes.items() if name not in sizes}
    traces = [traces] if isinstance(traces, str) else traces
    traces = list(traces) if isinstance(traces, Iterable) else bool(traces)
    copies = len(methods) * len(points(sizes))

    def plan(point: dict[str, Data], group: list[Method]) -> Job:
        kinds = tuple(dict.fromkeys(method.kind for method in group))
        sized = assign(problem, group[0].settings, point)
        try:
            return plan_job(
                *sized,
                seeds,
                kinds,
                others,
                traces,
                chunk_size,
                function,
                group[0].of,
                copies,
                "steps" in sizes,
            )
        except ValueError as error:
            where = {"method": group[0].label} if group[0].given is not None else {}
            if not (where := where | point):
                raise
            raise ValueError(f"with {in_words(where)}: {error}") from error

    return Sweep(
        settings, methods, sizes, [[plan(x, group) for group in groups] for x in points(sizes)]
    )


def run_sweep(
    planned: Sweep,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xarray.Dataset":
    """Run the jobs in turn. Each size, and each method of the user's, has a folder of its own
    inside the checkpoint's."""
    total, finished, sized = sum(job.own_runs for jobs in planned.jobs for job in jobs), 0, []
    for size, jobs in enumerate(planned.jobs):
        parts: dict[str, xarray.Dataset] = {}
        for number, (job, group) in enumerate(zip(jobs, by_program(planned.methods), strict=True)):
            inside = [f"size-{size}"] if planned.sizes else []
            if group[0].given is not None:
                inside.append(f"search-{number}")
            folder = None if checkpoint is None else as_path(checkpoint).joinpath(*inside)

            def report(done: int, before: int = finished) -> None:
                if progress:
                    progress(before + done, total)

            dataset, finished = execute(job, folder, report), finished + job.own_runs
            parts |= {method.label: results.labelled(dataset, method) for method in group}
        sized.append(results.side_by_side([parts[method.label] for method in planned.methods]))
    order = [x for x in sized[0]["flagged"].dims if x != "seed"]
    joined = results.over_sizes(sized, planned.sizes).transpose(*order, *planned.sizes, "seed", ...)
    own = {x.label: x.settings for x in planned.methods if x.given is not None}
    notes = {"settings": codec.dumps(planned.settings), "alpha": float(planned.settings.alpha)}
    return joined.assign_attrs(notes | ({"method_settings": codec.dumps(own)} if own else {}))
