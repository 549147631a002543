"""One process of `benchmarks.batching`. It uses only what release 0.3.0 offers, and prints JSON."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cpcjax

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


def measure(way: str) -> dict[str, float]:
    started, found = time.perf_counter(), {}
    if way == "sweep":
        reports: list[float] = []

        def report(done: int, total: int) -> None:
            reports.append(time.perf_counter())

        def work() -> Any:
            return cpcjax.sweep(PROBLEM, SETTINGS, seeds=RUNS, progress=report)

        work()
        found["seconds to compile"] = reports[1] - started
    else:
        seeds = np.arange(RUNS, dtype=np.int32)
        program = jax.jit(WAYS[way]).lower(seeds).compile()
        found["seconds to compile"] = time.perf_counter() - started
        found |= size_of(program.as_text() or "")

        def work() -> Any:
            return program(seeds)

    if {"--edited", "--once"} & set(sys.argv):
        jax.block_until_ready(work())
        return found
    found["milliseconds a run"] = milliseconds(work)
    # It ends with this process, even if that is killed.
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
    with subprocess.Popen([sys.executable, "-c", spin]) as rival:
        found["milliseconds beside a busy process"] = milliseconds(work)
        rival.kill()
    return found


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
