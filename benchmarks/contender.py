"""One contender on one case, in a process of its own, on every core. `speed` calls the turns."""

import importlib
import json
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data

CORES = len(os.sched_getaffinity(0))
_loaded: dict[str, Any] = {}


def peak_megabytes() -> float:
    """Of this process, since it started. Linux only."""
    line = next(
        x for x in Path("/proc/self/status").read_text().splitlines() if x.startswith("VmHWM")
    )
    return int(line.split()[1]) / 1024


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _one(index: int) -> tuple[float, np.ndarray]:
    return timed(lambda: _loaded["peer"].run(_loaded["runs"][index]), 1)


def serve(work: Callable[[], Any], runs: int) -> Any:
    """Do the work once for each line of input, and report its rate. Returns the last result."""
    print("ready", flush=True)
    for _ in iter(sys.stdin.readline, ""):
        seconds, result = timed(work, 1)
        print(runs / seconds, flush=True)
    return result


def peer(name: str, tables: Path, stride: int) -> tuple[dict[str, float], np.ndarray]:
    """A process a core, each with one BLAS thread, which is the fastest way to use them."""
    runs = data.load(tables)[::stride]
    _loaded.update(peer=importlib.import_module(f"benchmarks.{name}_peer"), runs=runs)
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        pool.map(_one, range(CORES), 1)
        done = serve(lambda: pool.map(_one, range(len(runs)), max(len(runs) // 64, 1)), len(runs))
    seconds, chosen = zip(*done, strict=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    actions = [
        np.where(
            i[:, None] < len(run.candidates), run.candidates.take(i, 0, mode="clip"), run.baselines
        )
        for run, i in zip(runs, chosen, strict=True)
    ]
    figures = {"runs": len(runs), "peak_mb": peak}
    if stride > 1:  # few runs of uneven length: a core that idles at the end must not count
        figures["runs_per_second"] = CORES / statistics.mean(seconds)
        figures["relative_standard_error"] = (
            statistics.stdev(seconds) / statistics.mean(seconds) / len(runs) ** 0.5
        )
    return figures, np.stack(actions)


def library(name: str, ratings: str | None) -> tuple[dict[str, float], np.ndarray]:
    """The public `sweep`, whole: it also draws the problem, fits Ŷ and builds the dataset.

    Like the peers, it does not work out the regret.
    """
    import jax

    import cpcjax
    from benchmarks.cases import make_case, predrawn, without_regret

    case = make_case(name, ratings)
    jax.config.update("jax_enable_x64", case.x64)
    problem = predrawn(case) if name == "movielens" else case.problem
    count = case.seeds * len(case.omega)

    def work(problem: Any = problem) -> Any:
        return cpcjax.sweep(
            without_regret(problem), case.settings, seeds=case.seeds, omega=case.omega
        )

    figures = {"runs": count, "compile_seconds": timed(work, 1)[0] - timed(work, 1)[0]}
    actions = serve(work, count).action.isel(methods=0).transpose("seed", "omega", ...).values
    figures["peak_mb"] = peak_megabytes()
    if problem is not case.problem:
        work(case.problem)
        figures["runs_per_second_with_factorisation"] = (
            count / timed(lambda: work(case.problem), 1)[0]
        )
    return figures, actions.reshape(count, case.settings.steps, -1)


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    if request["who"] == "cpcjax":
        figures, actions = library(request["case"], request["data"])
    else:
        figures, actions = peer(request["who"], request["tables"], request["stride"])
    np.save(request["actions"], actions)
    print(json.dumps(figures))
