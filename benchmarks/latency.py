"""How long a `Trial` keeps its user waiting: in a script that is run once a unit, and in a loop."""

import statistics
import sys
import time
from pathlib import Path

import numpy as np

import cpcjax

USUAL, SPARE_STEPS = 0.9, 100


def _step(trial: cpcjax.Trial, rng: np.random.Generator) -> tuple[float, float]:
    """The seconds of one `ask`, and of its `tell`."""
    context, started = rng.uniform(size=2), time.perf_counter()
    dose = trial.ask(context=context, baseline_action=USUAL).action
    asked = time.perf_counter()
    trial.tell(objective=-dose, outcome=dose + context[0] + 0.05 * rng.normal())
    return asked - started, time.perf_counter() - asked


def record(path: Path, steps: int) -> dict[str, float]:
    """Store a trial of so many steps. Returns the median milliseconds of a stored call."""
    rng = np.random.default_rng(0)
    contexts = rng.uniform(size=(400, 2))
    outcomes = USUAL + contexts[:, 0] + 0.05 * rng.normal(size=400)
    history = cpcjax.History(context=contexts, action=USUAL, outcome=outcomes)
    trial = cpcjax.Trial(
        np.linspace(0, 1, 41), history, steps=steps + SPARE_STEPS, omega=0.5, path=path
    )
    asks, tells = zip(*(_step(trial, rng) for _ in range(steps)), strict=True)
    return {"ask_ms": 1000 * statistics.median(asks), "tell_ms": 1000 * statistics.median(tells)}


if __name__ == "__main__":
    _step(cpcjax.Trial.load(sys.argv[1]), np.random.default_rng())
