"""`make bench`: every contender side by side in one run, written to benchmarks/results.json."""

import argparse
import json
import platform
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import agreement, data, records, scaling
from benchmarks.cases import make_case, tables
from benchmarks.contender import CORES, timed
from benchmarks.releases import ENVIRONMENT

CASES = ("headline", "reactor", "400 candidates", "2,500 candidates", "movielens", "float32")
TURNS = 5
SAFEOPT_STRIDE = 9  # it is slow, and its time varies much by seed: one turn, on every 9th run


def module(python: str, name: str, argument: str) -> Any:
    command = [python, "-m", f"benchmarks.{name}", argument]
    output = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def race(name: str, ratings: str | None, safeopt: str, folder: Path) -> dict[str, Any]:
    """The contenders take turns, so that a machine's changing speed touches them alike."""
    case, pythons = make_case(name, ratings), {"cpcjax": sys.executable, "numpy": sys.executable}
    pythons |= {"safeopt": safeopt} if name == "headline" and safeopt else {}
    with jax.enable_x64(case.x64):
        data.save(folder / "tables.npz", tables(case))
    request = {"case": name, "data": ratings, "tables": str(folder / "tables.npz")}
    processes: dict[str, Any] = {}
    for who, python in pythons.items():
        own = {
            "who": who,
            "actions": str(folder / who),
            "stride": SAFEOPT_STRIDE if who == "safeopt" else 1,
        }
        processes[who] = subprocess.Popen(
            [python, "-m", "benchmarks.contender", json.dumps(request | own)],
            env=ENVIRONMENT | ({} if who == "cpcjax" else {"OPENBLAS_NUM_THREADS": "1"}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        processes[who].stdout.readline()
    rates: dict[str, list[float]] = {who: [] for who in pythons}
    for turn in range(TURNS):
        for who, process in processes.items():
            if who != "safeopt" or turn == TURNS // 2:
                process.stdin.write(b"go\n")
                rates[who].append(float(process.stdout.readline()))
    figures = {
        who: {"runs_per_second": np.median(rates[who]), "turns": rates[who]}
        | json.loads(process.communicate()[0])
        for who, process in processes.items()
    }
    speed = figures["cpcjax"]["runs_per_second"]
    ratios = {who: speed / figures[who]["runs_per_second"] for who in figures if who != "cpcjax"}
    ours, theirs = np.load(folder / "cpcjax.npy"), np.load(folder / "numpy.npy")
    same = np.isclose(ours, theirs, rtol=1e-5).all(axis=(1, 2)).mean()
    print(name, ratios, f"same decisions in {same:.0%} of runs", flush=True)
    return figures | {"ratios": ratios, "share_of_runs_with_the_decisions_of_numpy": float(same)}


def matrix_product_rate() -> float:
    """Floating-point operations a second, in float64 on every core."""
    a = np.random.default_rng(0).normal(size=(3000, 3000))
    return 2 * 3000**3 / timed(lambda: a @ a, 5)[0]


def growth() -> dict[str, Any]:
    def measure(size: dict[str, int]) -> dict[str, float]:
        return module(sys.executable, "scaling", json.dumps(size))

    report = {}
    for name, (size, key) in scaling.GROWTH.items():
        small, large = measure(size), measure(size | {key: 10 * size[key]})
        ratio = large["seconds"] / small["seconds"]
        report[name] = {"from": size, "small": small, "large": large, "seconds_ratio": ratio}
    return report | {"100,000 steps": measure(scaling.LONGEST)}


def agrees_with_safeopt(python: str, folder: Path) -> Any:
    agreement.record(folder / "steps.npz")
    return module(python, "agreement", str(folder / "steps.npz"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="measure these again, and keep the others")
    parser.add_argument("--safeopt", required=True, help="the Python of safeopt's environment")
    parser.add_argument("--data", help="MovieLens 100K; by default it is downloaded")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    versions = {
        "python": platform.python_version(),
        "jax": jax.__version__,
        "numpy": np.__version__,
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        parts = {x: partial(race, x, options.data, options.safeopt, folder) for x in CASES} | {
            "machine": lambda: {"cores": CORES, "gflops": matrix_product_rate() / 1e9} | versions,
            "agreement": partial(agrees_with_safeopt, options.safeopt, folder),
            "growth": growth,
        }
        for name in options.parts or parts:
            records.update(Path(__file__).with_name("results.json"), name, parts[name](), 3)


if __name__ == "__main__":
    main()
