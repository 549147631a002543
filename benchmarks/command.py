"""`python -m benchmarks.command`: what a sheet of 96 units adds to opening a trial.

Each contender is a fresh process on a copy of one trial, with its programs cached. They take turns,
so that a machine's changing speed touches them alike. The reference is a script that loads the
trial and takes one step.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from examples import spreadsheets

UNITS, TURNS = 96, 5
FORMATS = ("csv", "xlsx")
ONE_STEP = """
import cpcjax
trial = cpcjax.Trial.load("copy")
trial.ask(context={"supplier": "alder", "purity": 95.0})
trial.tell(outcome=60.0)
"""


def measure(folder: Path) -> dict[str, dict[str, float]]:
    """Each contender's median seconds, and its ratio to the reference."""
    environment = os.environ | {"CPCJAX_CACHE": str(folder / "cache")}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.

    def python(*arguments: str) -> float:
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - started

    def cpcjax(line: str) -> list[str]:
        return ["-m", "cpcjax", *line.split()]

    spreadsheets.make_files(folder)
    units = spreadsheets.feeds(np.random.default_rng(1), UNITS).assign(id=range(UNITS))
    units.to_csv(folder / "units.csv", index=False)
    units.to_excel(folder / "units.xlsx", index=False)
    python(*cpcjax(spreadsheets.INIT))
    python(*cpcjax("ask my.trial week1.csv --out first.csv"))
    spreadsheets.lab(folder / "first.csv")
    python(*cpcjax("tell my.trial first.csv"))
    shutil.copy(folder / "my.trial", folder / "asked.trial")

    contenders = {"one step": ("my.trial", ["-c", ONE_STEP])}
    for suffix in FORMATS:
        python(*cpcjax(f"ask asked.trial units.csv --out sheet.{suffix}"))
        spreadsheets.lab(folder / f"sheet.{suffix}")
        ask = cpcjax(f"ask copy units.{suffix} --out out/sheet.{suffix}")
        contenders[f"ask, {suffix}"] = "my.trial", ask
        contenders[f"tell, {suffix}"] = "asked.trial", cpcjax(f"tell copy sheet.{suffix}")
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(TURNS + 1):  # The first turn fills the cache.
        for name, (trial, arguments) in contenders.items():
            shutil.copy(folder / trial, folder / "copy")
            shutil.rmtree(folder / "out", ignore_errors=True)
            times[name].append(python(*arguments))
    seconds = {name: statistics.median(turns[1:]) for name, turns in times.items()}
    return {
        name: {"seconds": round(x, 3), "ratio": round(x / seconds["one step"], 2)}
        for name, x in seconds.items()
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(measure(Path(scratch)), indent=1))
