"""What the checks of overlap cost, side by side with `Rules(check_overlap=False)`."""

import json
import statistics
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import cpcjax
from cpcjax._app.studies import OMEGAS, built_in

TURNS = 5


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def sweep_ratio(name: str) -> float:
    """The median over turns, in which the two take turns."""
    sweep = partial(cpcjax.sweep, built_in(name), seeds=8, omega=OMEGAS[name])
    both = [
        partial(sweep, cpcjax.Settings(preset=cpcjax.Rules(check_overlap=on)))
        for on in (True, False)
    ]
    times = [[cpu_seconds(work) for work in both] for _ in range(TURNS + 1)][1:]
    return statistics.median(checked / unchecked for checked, unchecked in times)


def ask_milliseconds() -> float:
    """A whole `Trial.ask`, checks included, with 100,000 rows of 20 columns."""
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(100_000, 20))
    history = cpcjax.History(context=contexts, action=3.0, outcome=rng.normal(size=100_000))
    trial, times = cpcjax.Trial(np.arange(4.0), history, omega=5.0), []
    for context in rng.normal(size=(40, 20)):
        start = time.perf_counter()
        trial.ask(
            context=context, baseline_action=3.0, suggestion=2.0
        )  # no search: the guard alone
        times.append(time.perf_counter() - start)
        trial.tell(objective=0.0, outcome=0.0)
    return 1000 * statistics.median(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ratios = {name: sweep_ratio(name) for name in ("reactor", "synthetic")}
    print(json.dumps({"sweep_ratio": ratios, "ask_milliseconds": ask_milliseconds()}))
