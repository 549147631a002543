"""One process of `benchmarks.waits`. It uses only what release 0.2.0 offers, and prints seconds.

Its arguments are the part to run, the time at which it was started, and a factor on every size.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd

import cpcjax

SCALE = int(sys.argv[3])
USUAL, ROUND, ROUNDS = {"mg": 50}, 500, 10 * SCALE
FOUND: dict[str, float] = {}


@contextmanager
def timed(name: str, since: float | None = None) -> Iterator[None]:
    started = since or time.time()
    yield
    FOUND[name] = FOUND.get(name, 0) + time.time() - started


def people(count: int, rng: np.random.Generator) -> pd.DataFrame:
    ages, sites = rng.uniform(40, 80, count), rng.choice(["east", "west"], count)
    return pd.DataFrame({"age": ages, "site": sites})


def readmes_trial(rows: int) -> cpcjax.Trial:
    past = people(rows, rng := np.random.default_rng(0))
    drop = 25 - 0.1 * past["age"] + rng.normal(size=rows)
    history = cpcjax.History(context=past, action=USUAL, outcome=drop.rename("drop"))
    doses = {"mg": [10, 20, 30, 40, 50]}
    return cpcjax.Trial(doses, history, steps=100, alpha=0.1, omega=5.0, path=f"{rows}.trial")


def trial(started: float) -> None:
    unit = {"context": {"age": 63, "site": "west"}, "baseline_action": USUAL, "id": "patient 1"}
    with timed("from the start to the first proposal", started):
        readmes_trial(400 * SCALE).ask(**unit)
    with timed("a second trial, with 2% more rows"):
        readmes_trial(408 * SCALE).ask(**unit)


def plan(started: float) -> None:
    with timed("from the start to the plan", started):
        str(readmes_trial(400 * SCALE).plan())


def rounds(started: float) -> None:
    """A mailing under the promise on average. The first round, which compiles, is timed apart."""
    rng, rates = np.random.default_rng(0), {"none": 0.1, "short": 0.15, "long": 0.18}
    usual, visits = {"mail": "none"}, 1.0 * (rng.uniform(size=5000) < rates["none"])
    history = cpcjax.History(
        context=people(5000, rng), action=usual, outcome=visits, objective=visits
    )
    promise = cpcjax.Constraint(average=True, limits=(0, 1))
    options = {"steps": ROUND * ROUNDS, "omega": 0.01, "constraints": promise, "path": "m.trial"}
    first = "a new trial and its first round of 500"
    with timed(first):
        mailing = cpcjax.Trial({"mail": list(rates)}, history, **options)
    for number in range(ROUNDS):
        units = people(ROUND, rng).assign(id=number * ROUND + np.arange(ROUND))
        name = "the further rounds of 500" if number else first
        with timed(name):
            sheet = mailing.ask_batch(units, baseline_action=usual)
        visits = 1.0 * (rng.uniform(size=ROUND) < sheet["mail"].astype(str).map(rates).to_numpy())
        results = pd.DataFrame({"id": sheet["id"], "objective": visits, "outcome": visits})
        with timed(name):
            mailing.tell_batch(results)


def load(started: float) -> None:
    with timed("loading that trial, from an empty cache"):
        cpcjax.Trial.load("m.trial")


def reload(started: float) -> None:
    with timed("loading it once its programs are cached"):
        cpcjax.Trial.load("m.trial")


def sweep(started: float) -> None:
    """The sweep of `make demo`, with a quarter of its seeds."""
    jax.config.update("jax_enable_x64", True)
    reports: list[tuple[int, float]] = []
    cpcjax.sweep(
        cpcjax.problems.Reactor(),
        cpcjax.Settings(),
        seeds=64 * SCALE,
        methods=["cpc", "oracle", "bo"],
        omega=[0.01, 1, 5, 10, 20, 40],
        progress=lambda done, total: reports.append((done, time.time())),
    )
    (_, compiled), (_, first), *_, (runs, last) = reports
    FOUND["from the start to a sweep's first result"] = first - started
    FOUND["a thousand runs of the sweep"] = 1000 * (last - compiled) / runs
    FOUND["the CPU time of the whole sweep"] = time.process_time()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (trial, plan, rounds, load, reload, sweep)}
    parts[sys.argv[1]](float(sys.argv[2]))
    FOUND[f"peak megabytes of {sys.argv[1]}"] = resource.getrusage(0).ru_maxrss / 1024
    print(json.dumps(FOUND))
