"""What users wait for, beside the same waits in another release.

    python -m benchmarks.waits FOLDER [TASK ...]

FOLDER is a checkout of the other release, from 0.3.0 on. Each turn runs in new processes, from an
empty cache. The medians go to waits.json, with one more turn of this release at ten times the rows
or the rounds.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cpcjax
from benchmarks import records, releases

REPORT = Path(__file__).with_name("waits.json")
USUAL, ROUND = {"mg": 50}, 500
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


def trial(started: float, scale: int) -> None:
    unit = {"context": {"age": 63, "site": "west"}, "baseline_action": USUAL, "id": "patient 1"}
    with timed("from the start to the first proposal", started):
        readmes_trial(400 * scale).ask(**unit)
    with timed("a second trial, with 2% more rows"):
        readmes_trial(408 * scale).ask(**unit)


def plan(started: float, scale: int) -> None:
    with timed("from the start to the plan", started):
        str(readmes_trial(400 * scale).plan())


def rounds(started: float, scale: int) -> None:
    """A mailing under the promise on average. The first round, which compiles, is timed apart."""
    rng, rates = np.random.default_rng(0), {"none": 0.1, "short": 0.15, "long": 0.18}
    usual, visits = {"mail": "none"}, 1.0 * (rng.uniform(size=5000) < rates["none"])
    history = cpcjax.History(
        context=people(5000, rng), action=usual, outcome=visits, objective=visits
    )
    promise = cpcjax.Constraint(average=True, limits=(0, 1))
    options = {
        "steps": ROUND * 10 * scale,
        "omega": 0.01,
        "constraints": promise,
        "path": "m.trial",
    }
    first = "a new trial and its first round of 500"
    with timed(first):
        mailing = cpcjax.Trial({"mail": list(rates)}, history, **options)
    for number in range(10 * scale):
        units = people(ROUND, rng).assign(id=number * ROUND + np.arange(ROUND))
        name = "the further rounds of 500" if number else first
        with timed(name):
            sheet = mailing.ask_batch(units, baseline_action=usual)
        visits = 1.0 * (rng.uniform(size=ROUND) < sheet["mail"].astype(str).map(rates).to_numpy())
        results = pd.DataFrame({"id": sheet["id"], "objective": visits, "outcome": visits})
        with timed(name):
            mailing.tell_batch(results)


def load(started: float, scale: int) -> None:
    with timed("loading that trial, from an empty cache"):
        cpcjax.Trial.load("m.trial")


def reload(started: float, scale: int) -> None:
    with timed("loading it once its programs are cached"):
        cpcjax.Trial.load("m.trial")


def step(started: float, scale: int) -> None:
    """A script that is run once for each unit, on the trial that `trial` left."""
    with timed("a script that loads a trial, tells and asks", started):
        stored = cpcjax.Trial.load(f"{400 * scale}.trial")
        stored.tell(id=next(iter(stored.awaited)), objective=-40.0, outcome=18.0)
        stored.ask(context={"age": 55, "site": "east"}, id=time.time_ns())


PARTS = {part.__name__: part for part in (trial, step, plan, rounds, load, reload)}
# The processes of one task share a folder. Each names its cache, which the first to do so fills.
TASKS = {
    "trial": [("trial", "a"), ("step", "a"), ("step", "a")],
    "plan": [("plan", "a")],
    "rounds": [("rounds", "a"), ("load", "b"), ("reload", "b")],
    "demo": [],
}


def measure(task: str, release: Path, scale: int = 1) -> dict[str, float]:
    found: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        for part, cache in TASKS[task]:
            call = __spec__.name, "--part", part, str(time.time()), str(scale)
            found |= releases.run(release, folder, *call, cache=cache)
        if task == "demo":
            started = time.time()
            releases.run(release, folder, "cpcjax", "sweep", "reactor", "--seeds=256")
            found["make demo"] = time.time() - started
    return {name: x for name, x in found.items() if name != "hangs"}


def run_part(name: str, started: str, scale: str) -> None:
    warnings.simplefilter("ignore")
    PARTS[name](float(started), int(scale))
    FOUND[f"peak megabytes of {name}"] = resource.getrusage(0).ru_maxrss / 1024
    for figure in FOUND.items():
        releases.say(*figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of the other release")
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; by default, all")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    for task in options.tasks or TASKS:
        report = releases.side_by_side(options.folder, partial(measure, task), options.turns)
        for name, seconds in measure(task, releases.THIS, 10).items() if TASKS[task] else ():
            report[name]["ten_times_the_size"] = seconds
        for name, found in report.items():
            print(name, found, flush=True)
            records.update(REPORT, name, found, format_version=2)


if __name__ == "__main__":
    run_part(*sys.argv[2:]) if sys.argv[1:2] == ["--part"] else main()
