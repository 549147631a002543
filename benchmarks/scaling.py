"""One sweep of the defaults at a given size, in a process of its own. Prints JSON."""

import json
import sys

import jax
import numpy as np

import cpcjax
from benchmarks import worlds
from benchmarks.contender import peak_megabytes, timed
from benchmarks.suite import SUITE

DOSE = SUITE["dose"]
SMALL = {"seeds": 4, "candidates": 41, "steps": 100, "history": 400}
# Each is (the smaller sweep, what grows tenfold).
GROWTH = {
    "seeds": (SMALL | {"seeds": 50}, "seeds"),
    "candidates": (SMALL | {"seeds": 32, "candidates": 1000}, "candidates"),
    "steps": (SMALL | {"seeds": 16, "steps": 500}, "steps"),
    "history": (SMALL | {"history": 100_000}, "history"),
}
LONGEST = SMALL | {"seeds": 1, "steps": 100_000}


def measure(seeds: int, candidates: int, steps: int, history: int) -> dict[str, float]:
    """On the suite's dose problem. The longest run is made once, so its time includes compiling."""
    jax.config.update("jax_enable_x64", True)
    world = worlds.simulated(DOSE)
    problem = cpcjax.Problem(
        candidates=np.linspace(0, 1, candidates)[:, None],
        observe=lambda noise, context, action: world.observe(context, noise, action)[:2],
        baseline=lambda key, context: world.baseline,
        context=lambda key, step: jax.random.uniform(key, (DOSE.contexts,)),
        noise=lambda key: DOSE.noise * jax.random.normal(key),
        history=history,
    )
    settings = cpcjax.Settings(steps=steps, omega=DOSE.omega)
    if seeds > 1:
        cpcjax.sweep(problem, settings, seeds=seeds)
    seconds, runs = timed(lambda: cpcjax.sweep(problem, settings, seeds=seeds), 1)
    peak = peak_megabytes()
    gains = (runs.objective - runs.baseline_objective).where(~runs.is_violation, 0)
    return {
        "seconds": seconds,
        "peak_mb": peak,
        "score": float(gains.mean()) / worlds.ceiling(DOSE),
        "violations": float(runs.is_violation.mean()),
    }


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
