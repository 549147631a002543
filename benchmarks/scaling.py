"""One sweep of the defaults at a given size, in a process of its own. Prints JSON."""

import json
import sys

import jax

import cpcjax
from benchmarks.contender import peak_megabytes, timed

OMEGA = (0.01, 0.1, 0.3, 1.0)  # so a seed is four runs
SMALL = {"seeds": 250, "candidates": 100, "steps": 100, "history": 400}
# Each is (the smaller sweep, what grows tenfold, the most that time may grow).
GROWTH = {
    "seeds": (SMALL, "seeds", 10),
    "candidates": (SMALL | {"seeds": 8, "candidates": 1000}, "candidates", 10),
    "steps": (SMALL | {"seeds": 16, "steps": 50}, "steps", 1000),
    "calibration rows": (SMALL | {"seeds": 4, "history": 100_103}, "history", 12),
}


def measure(seeds: int, candidates: int, steps: int, history: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    problem = cpcjax.problems.Synthetic(candidates=candidates, history=history)
    settings = cpcjax.Settings(steps=steps)
    cpcjax.sweep(problem, settings, seeds=1, omega=OMEGA)
    seconds, _ = timed(lambda: cpcjax.sweep(problem, settings, seeds=seeds, omega=OMEGA), 1)
    return {"seconds": seconds, "peak_mb": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
