"""`make gpu-check`: whether JAX's default device makes the CPU's decisions, and how fast each is.

The device runs all the seeds at once under `vmap`, as a sweep does on an accelerator. The CPU runs
them one at a time. Without an accelerator, the CPU plays both parts.

Rounding may tip a close choice, and a run then goes its own way. That is all but absent in float64,
where nearly every run must agree throughout. In float32 it is common, so there only the first steps
must agree, and the mean objectives within their noise.
"""

import argparse
import sys
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import stats

import cpcjax
from benchmarks.batching import PROBLEM, SETTINGS

AVERAGE = cpcjax.Constraint(average=True, limits=(-2, 15))
CASES = {
    "the default search": (PROBLEM, SETTINGS),
    "the promise on average": (replace(PROBLEM, constraints=AVERAGE), replace(SETTINGS, omega=0.5)),
    "the paper's rules": (cpcjax.problems.Synthetic(), cpcjax.Settings(preset="paper", omega=0.3)),
}
FIRST_STEPS, LEAST_SHARE, LEVEL = 10, 0.9, 1e-4


def timed(function: Any, seeds: jax.Array) -> tuple[cpcjax.Result, str]:
    """The runs, on the device that holds the seeds, and what they took."""
    started = time.perf_counter()
    program = jax.jit(function).lower(seeds).compile()
    compiling = time.perf_counter() - started
    jax.block_until_ready(program(seeds))
    started = time.perf_counter()
    runs = jax.device_get(program(seeds))
    rate = len(seeds) / (time.perf_counter() - started)
    return runs, f"{rate:,.0f} runs a second, after {compiling:.0f} s of compiling"


def agrees(ours: cpcjax.Result, theirs: cpcjax.Result, is_double: bool) -> bool:
    same = np.isclose(ours.trace.action, theirs.trace.action, rtol=1e-4)
    whole, first = same.all(axis=1).mean(), same[:, :FIRST_STEPS].all(axis=1).mean()
    print(f"  The same actions: {whole:.0%} of the runs throughout, {first:.0%} at first")
    gaps = ours.mean_objective - theirs.mean_objective
    noise = stats.t.isf(LEVEL / 2, len(gaps) - 1) * stats.sem(gaps) + 1e-4
    is_alike = (whole if is_double else first) >= LEAST_SHARE and abs(gaps.mean()) <= noise
    return bool(is_alike and np.all(ours.flagged <= ours.budget))


def check(problem: Any, settings: cpcjax.Settings, count: int, is_double: bool) -> bool:
    def run(seed: jax.Array) -> cpcjax.Result:
        return cpcjax.run(problem, settings, seed)

    seeds, found = np.arange(count, dtype=np.int32), []
    for device, way, function in (
        (jax.devices()[0], "all at once", jax.vmap(run)),
        (jax.devices("cpu")[0], "one at a time", lambda each: jax.lax.map(run, each)),
    ):
        with jax.enable_x64(is_double):
            runs, speed = timed(function, jax.device_put(seeds, device))
        print(f"  {device.device_kind}, {way}: {speed}", flush=True)
        found.append(runs)
    return agrees(found[0], found[1], is_double)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {list(CASES)}; by default, all")
    parser.add_argument("--seeds", type=int, default=128)
    options, device, failed = parser.parse_args(), jax.devices()[0], []
    print(f"This is jax {jax.__version__} on {device.platform} ({device.device_kind}).")
    if device.platform == "cpu":
        print("JAX has found no accelerator, so every figure below is a CPU's.")
    for name in options.cases or CASES:
        for is_double in (True, False):
            print(label := f"{name}, in {'float64' if is_double else 'float32'}", flush=True)
            failed += [] if check(*CASES[name], options.seeds, is_double) else [label]
    if failed:
        sys.exit(f"The decisions differ by more than rounding for: {'; '.join(failed)}.")
    print("The decisions agree up to rounding.")


if __name__ == "__main__":
    main()
