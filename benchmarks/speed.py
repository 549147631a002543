"""`make bench`: every contender side by side in one run, written to benchmarks/results.json."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import agreement, data, latency, scaling
from benchmarks.cases import make_case, tables
from benchmarks.contender import CORES, timed

CASES = ("headline", "reactor", "400 candidates", "2,500 candidates", "movielens", "float32")
TURNS = 5
SAFEOPT_STRIDE = 9  # it is slow, and its time varies much by seed: one turn, on every 9th run
# The first two pin OpenBLAS to an old kernel on some machines, which would weaken the peers. The
# last makes every start compile Python source, which an installed package does not.
DROPPED = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE")
ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in DROPPED}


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


def _seconds(command: list[str], cache: Path) -> float:
    """A whole command, from the shell's point of view."""
    variables = ENVIRONMENT | {"CPCJAX_CACHE": str(cache)}
    command = [sys.executable, "-m", *command]
    return timed(
        lambda: subprocess.run(command, env=variables, stdout=subprocess.DEVNULL, check=True), 1
    )[0]


def _twice(command: Callable[[], list[str]], folder: Path) -> dict[str, float]:
    """With an empty cache and then with the one that this leaves: medians of three."""
    caches = [Path(tempfile.mkdtemp(dir=folder)) for _ in range(3)]
    first, second = np.median([[_seconds(command(), c) for _ in range(2)] for c in caches], axis=0)
    return {"first_seconds": first, "second_seconds": second, "ratio": second / first}


def starts(folder: Path) -> dict[str, float]:
    def sweep(seeds: int = 10) -> list[str]:
        return [
            "cpcjax",
            "sweep",
            "reactor",
            f"--seeds={seeds}",
            f"--out={tempfile.mkdtemp(dir=folder)}",
        ]

    return _twice(sweep, folder) | {"demo_seconds": _seconds(sweep(256), folder / "demo")}


def trials(folder: Path) -> dict[str, Any]:
    """A process that loads a trial, asks and tells; with 100 steps stored, and with 5,000."""
    os.environ["CPCJAX_CACHE"] = str(folder / "trials")
    calls = {n: latency.record(folder / f"trial-{n}", n) for n in (100, 5000)}
    short, long = (["benchmarks.latency", str(folder / f"trial-{n}")] for n in calls)
    turns = [[_seconds(command, folder / "trials") for command in (short, long)] for _ in range(4)]
    seconds = np.median(turns[1:], axis=0)
    return _twice(lambda: short, folder) | {
        "calls": calls,
        "seconds_with_5000_steps": seconds[1],
        "ratio_with_5000_steps": seconds[1] / seconds[0],
    }


def growth() -> dict[str, Any]:
    def measure(size: dict[str, int]) -> dict[str, float]:
        return module(sys.executable, "scaling", json.dumps(size))

    report = {}
    for name, (size, key) in scaling.GROWTH.items():
        small, large = measure(size), measure(size | {key: 10 * size[key]})
        ratio = large["seconds"] / small["seconds"]
        report[name] = {"from": size, "small": small, "large": large, "seconds_ratio": ratio}
    return report | {"100,000 steps": measure(scaling.LONGEST)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--safeopt", required=True, help="the Python of safeopt's environment")
    parser.add_argument("--data", help="MovieLens 100K; by default it is downloaded")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        folder, rate = Path(scratch), matrix_product_rate()
        cases = {name: race(name, arguments.data, arguments.safeopt, folder) for name in CASES}
        agreement.record(folder / "steps.npz")
        work = 100**3 * 100 / 3  # T³N/3: the triangular products of a run that never skips a step
        headline = cases["headline"]
        report = {
            "format_version": 2,
            "machine": {
                "cores": CORES,
                "kind": platform.machine(),
                "matrix_product_gflops": rate / 1e9,
            },
            "versions": {
                "python": platform.python_version(),
                "jax": jax.__version__,
                "numpy": np.__version__,
            },
            "ratios": headline["ratios"],
            "share_of_matrix_product_rate": {
                who: work * headline[who]["runs_per_second"] / rate
                for who in ("cpcjax", "numpy", "safeopt")
            },
            "cases": cases,
            "agreement_with_safeopt": module(
                arguments.safeopt, "agreement", str(folder / "steps.npz")
            ),
            "starts": starts(folder),
            "trials": trials(folder),
            "growth": growth(),
        }
    text = json.dumps(
        json.loads(json.dumps(report), parse_float=lambda x: float(f"{float(x):.4g}")), indent=1
    )
    Path(__file__).with_name("results.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
