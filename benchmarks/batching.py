"""The ways to run many seeds at once, beside the same in another release.

    python -m benchmarks.batching FOLDER [WAY ...]

FOLDER is a checkout of the other release, from 0.3.0 on. The case is the suite's dose problem with
the default search: 41 doses, two context columns, 100 steps and 64 runs in float32. Each turn runs
in a new process with an empty cache, and the medians go to batching.json.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cpcjax
from benchmarks import records, releases

REPORT = Path(__file__).with_name("batching.json")
RUNS, STEPS, HISTORY = 64, 100, 400
DOSES, USUAL, NOISE = np.linspace(0, 1, 41), 0.9, 0.25 if "--edited" in sys.argv else 0.2
SETTINGS = cpcjax.Settings(steps=STEPS, omega=1.5)


def observe(noise: Array, context: Array, dose: Array) -> tuple[Array, Array]:
    return -dose, 10 * dose / (dose + 0.05 + 0.25 * context[0]) + 3 * context[1] + NOISE * noise


PROBLEM = cpcjax.Problem(
    candidates=DOSES,
    observe=observe,
    baseline=lambda key, context: USUAL,
    context=lambda key, step: jax.random.uniform(key, (2,)),
    noise=jax.random.normal,
    history=HISTORY,
)


def begin(seed: Array) -> tuple[cpcjax.State, tuple[Array, Array]]:
    """A user's own first state, and the units of its steps."""
    keys = jax.random.split(jax.random.key(seed))
    contexts = jax.random.uniform(keys[0], (HISTORY + STEPS, 2))
    noise, usual = jax.random.normal(keys[1], (HISTORY + STEPS,)), jnp.full(HISTORY, USUAL)
    objective, outcome = jax.vmap(observe)(noise[:HISTORY], contexts[:HISTORY], usual)
    history = cpcjax.History(
        context=contexts[:HISTORY], action=usual, outcome=outcome, objective=objective
    )
    return cpcjax.init(DOSES, history, SETTINGS, seed=seed), (noise[HISTORY:], contexts[HISTORY:])


def step(state: cpcjax.State, unit: tuple[Array, Array]) -> tuple[cpcjax.State, Array]:
    proposal = cpcjax.ask(state, context=unit[1], baseline_action=USUAL)
    objective, outcome = observe(*unit, proposal.action)
    return cpcjax.tell(state, proposal, objective=objective, outcome=outcome)[0], proposal.action


def scan_of_a_vmap(seeds: Array) -> Array:
    states, units = jax.vmap(begin, out_axes=(0, 1))(seeds)
    return jax.lax.scan(jax.vmap(step), states, units)[1].T


WAYS: dict[str, Callable[[Array], Array]] = {
    "vmap of run": jax.vmap(lambda seed: cpcjax.run(PROBLEM, SETTINGS, seed).trace.action),
    "vmap of a scan": jax.vmap(lambda seed: jax.lax.scan(step, *begin(seed))[1]),
    "scan of a vmap": scan_of_a_vmap,
}


def size_of(text: str) -> dict[str, int]:
    """Counts in a compiled program's text, of which the last two are of every run's whole GP."""
    large = [
        kind
        for shape, kind in re.findall(r"= \w+\[([\d,]+)\]\S* (select|copy)\(", text)
        if np.prod([*map(int, shape.split(","))]) >= 2 * RUNS * STEPS**2
    ]
    kernels = len(re.findall(r" (?:fusion|dot|custom-call|sort)\(", text))
    return {"kernels": kernels, "selects": large.count("select"), "copies": large.count("copy")}


def milliseconds(work: Callable[[], Any]) -> float:
    """For each run: the median of three calls, or of fewer if they are slow."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 5:
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times) / RUNS


def run_part(way: str, *options: str) -> None:
    """One process. With "--edited" or "--once", it only waits for its first result."""
    started = time.perf_counter()
    if way == "sweep":
        reports: list[float] = []

        def report(done: int, total: int) -> None:
            reports.append(time.perf_counter())

        (work := partial(cpcjax.sweep, PROBLEM, SETTINGS, seeds=RUNS, progress=report))()
        after = " after an edit" if "--edited" in options else ""
        releases.say(f"seconds to the first result{after}", reports[1] - started)
    else:
        seeds = np.arange(RUNS, dtype=np.int32)
        program = jax.jit(WAYS[way]).lower(seeds).compile()
        releases.say("seconds to compile", time.perf_counter() - started)
        for count in size_of(program.as_text() or "").items():
            releases.say(*count)
        work = partial(program, seeds)
    if {"--edited", "--once"} & set(options):
        jax.block_until_ready(work())
        return
    releases.say("milliseconds a run", milliseconds(work))
    if "--busy" in options:  # The rival ends with this process, even if that is killed.
        spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
        with subprocess.Popen([sys.executable, "-c", spin]) as rival:
            releases.say("milliseconds beside a busy process", milliseconds(work))
            rival.kill()


def measure(way: str, release: Path) -> dict[str, float]:
    """A sweep runs once more in the same cache, with one constant of the simulator edited."""
    with tempfile.TemporaryDirectory() as folder:
        part = partial(releases.run, release, folder, __spec__.name, "--part", way)
        found = part("--busy") if release == releases.THIS else part()
        return part("--edited") | found if way == "sweep" else found


def finishing(processes: int) -> dict[str, float]:
    """How many new processes hang in the scan of a vmap. They share JAX's cache of programs."""
    with tempfile.TemporaryDirectory() as folder:
        releases.ENVIRONMENT["JAX_COMPILATION_CACHE_DIR"] = folder
        call = releases.THIS, folder, __spec__.name, "--part", "scan of a vmap", "--once"
        hangs = sum(releases.run(*call)["hangs"] for _ in range(processes))
    return {"processes": processes, "hangs": hangs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of the other release")
    parser.add_argument("ways", nargs="*", help=f"any of {['sweep', *WAYS]}; by default, all")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--hangs", type=int, help="only see how many of so many processes hang")
    options = parser.parse_args()
    if options.hangs:
        print(found := finishing(options.hangs))
        return records.update(REPORT, "fresh processes", found, format_version=1)
    for way in options.ways or ("sweep", *WAYS):
        report = releases.side_by_side(options.folder, partial(measure, way), options.turns)
        print(way, report, flush=True)
        records.update(REPORT, way, report, format_version=1)


if __name__ == "__main__":
    run_part(*sys.argv[2:]) if sys.argv[1:2] == ["--part"] else main()
