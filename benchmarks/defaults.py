"""`make compare`: how much progress the defaults make, and what each ingredient adds.

Each part can be run alone, and replaces its own entry of defaults.json. Seeds count from 0; the
defaults were tuned on seeds from 10,000 up. A pair of numbers is a mean and its 95% half-width.
"""

import argparse
import json
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cpcjax
from benchmarks import scores, worlds
from benchmarks.suite import HELD_OUT, SUITE, VARIANTS

REPORT = Path(__file__).with_name("defaults.json")
SEEDS, ABLATION_SEEDS, OPTUNA_SEEDS, REAL_SEEDS = 24, 8, 3, 64
PAPER_SEEDS = {"reactor": 32, "synthetic": 96, "movielens": 24}
CASES = SUITE | VARIANTS | HELD_OUT

# Each ingredient is taken out by setting constants of the package to values that disable it.
ABLATIONS = {
    "refitting": {"_search.fitting.FIT_RATE": 0},
    "the trend": {"_search.trend.LEAST_ROWS": np.inf},
    "the warp": {"_search.fitting.SOFTNESS": 1e6},
    "the reach": {"_search.memory.FIRST_REACH": 1, "_search.memory.LEAST_REACH": 1},
    "the price on risk": {"_search.adaptive.PACE": 1e6, "_search.adaptive.LAST_PACE": 1e6},
    "the chosen epsilon": {"_guard.budget.MOST_SHARE": 0},
    "relevance from the history": {"_search.fitting.RELEVANCE": 0},
}


def _simulated(cases: dict[str, Any]) -> dict[str, worlds.World]:
    return {name: worlds.simulated(case) for name, case in cases.items()}


def suite(options: argparse.Namespace) -> dict[str, Any]:
    """Every problem, and on the suite's own the paired loss without each ingredient."""
    ablations = {
        name: {f"cpcjax.{key}": value for key, value in changes.items()}
        for name, changes in ({} if options.earlier else ABLATIONS).items()
    }
    constants = {key: pkgutil.resolve_name(key) for each in ablations.values() for key in each}
    report = {}
    for name, run in scores.runners(_simulated(CASES), constants=constants):
        steps, seconds = run(SEEDS)
        report[name] = scores.score(CASES[name], steps) | {"cpu_seconds": seconds}
        if name in SUITE and ablations:
            few = jax.tree.map(lambda x: x[:ABLATION_SEEDS], steps)
            arms = {"nothing": few} | {k: run(ABLATION_SEEDS, v)[0] for k, v in ablations.items()}
            arms = {arm: scores.score(CASES[name], runs) for arm, runs in arms.items()}
            kept = "score", "late", "worst_violation"
            report[name]["without"] = {k: {x: v[x] for x in kept} for k, v in arms.items()}
        print(name, report[name]["score"], flush=True)
    return report


def float32(options: argparse.Namespace) -> dict[str, Any]:
    with jax.enable_x64(False):
        runs = {name: run(SEEDS)[0] for name, run in scores.runners(_simulated(SUITE), np.float32)}
    return {name: scores.score(SUITE[name], steps) for name, steps in runs.items()}


def optuna(options: argparse.Namespace) -> dict[str, Any]:
    from benchmarks import optuna_peer

    report = {}
    for name, case in SUITE.items():
        if not case.contexts:
            started = time.process_time()
            steps = scores.stack([optuna_peer.play(case, seed) for seed in range(OPTUNA_SEEDS)])
            seconds = (time.process_time() - started) / OPTUNA_SEEDS
            report[name] = scores.score(case, steps) | {"cpu_seconds": seconds}
            print(name, report[name]["score"], flush=True)
    return report


def real(options: argparse.Namespace) -> dict[str, Any]:
    """The gain in the outcome's own units, violations and all."""
    if options.tables is None:
        return {}
    named = {
        "warfarin": worlds.warfarin(options.tables / "warfarin.csv"),
        "reactions": worlds.reactions(options.tables / "buchwald_hartwig.csv"),
    }
    runs = {name: run(REAL_SEEDS)[0] for name, run in scores.runners(named)}
    return {
        name: {"gain": scores.interval(steps.gain.mean(axis=1))} | scores.safety(named[name], steps)
        for name, steps in runs.items()
    }


def paper(options: argparse.Namespace) -> dict[str, Any]:
    """The paper's problems: f less the baseline's mean f, over the ω grid of `cpcjax sweep`."""
    from cpcjax._app.studies import OMEGAS, built_in

    report: dict[str, Any] = {}
    for name, seeds in PAPER_SEEDS.items():
        problem, report[name] = built_in(name, options.data), {}
        for preset in ("default",) if options.earlier else ("default", "paper"):
            settings = cpcjax.Settings(preset=preset)
            runs = cpcjax.sweep(problem, settings, seeds=seeds, omega=OMEGAS[name], traces=False)
            runs = runs.isel(methods=0)
            report[name][preset] = {
                metric: scores.interval((runs[metric] - runs["baseline_objective"]).values.mean(0))
                for metric in ("mean_objective", "best_safe_objective")
            } | {"worst_violation_rate": float(runs["violations"].mean("seed").max() / 100)}
    return report


PARTS: dict[str, Callable[[argparse.Namespace], dict[str, Any]]] = {
    part.__name__: part for part in (suite, float32, optuna, real, paper)
}


def _in_release(folder: str) -> None:
    """Run this same command on the package in `folder`."""
    code = f"import benchmarks, runpy, sys; sys.path.insert(0, {folder!r}); "
    code += "runpy.run_module('benchmarks.defaults', run_name='__main__', alter_sys=True)"
    subprocess.run([sys.executable, "-c", code, *sys.argv[1:], "--earlier"], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--data", help="MovieLens 100K; by default it is downloaded")
    parser.add_argument("--tables", type=Path, help="has warfarin.csv and buchwald_hartwig.csv")
    parser.add_argument("--release", help="a checkout of another release, to measure instead")
    parser.add_argument("--earlier", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    if options.release and not options.earlier:
        return _in_release(options.release)
    jax.config.update("jax_enable_x64", True)
    for name in options.parts or PARTS:
        if found := PARTS[name](options):
            report = json.loads(REPORT.read_text()) if REPORT.exists() else {"format_version": 2}
            key = f"{name} in {cpcjax.__version__}" if options.earlier else name
            report[key] = json.loads(
                json.dumps(found), parse_float=lambda x: float(f"{float(x):.4g}")
            )
            REPORT.write_text(_dumps(report) + "\n")


def _dumps(value: Any, depth: int = 0) -> str:
    """JSON with one line for each problem."""
    if depth == 2 or not isinstance(value, dict):
        return json.dumps(value)
    lines = [f'{" " * (depth + 1)}"{key}": {_dumps(x, depth + 1)}' for key, x in value.items()]
    return "{\n" + ",\n".join(lines) + "\n" + " " * depth + "}"


if __name__ == "__main__":
    main()
