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
import scipy.linalg  # noqa: F401  (loads the BLAS whose threads are limited below)
from threadpoolctl import threadpool_limits

import cpcjax
from benchmarks import scores, worlds
from benchmarks.suite import HELD_OUT, SUITE, VARIANTS

REPORT = Path(__file__).with_name("defaults.json")
SEEDS, ABLATION_SEEDS, OPTUNA_SEEDS, REAL_SEEDS = 24, 8, 3, 64
BATCHES, BATCH_SEEDS = (4, 12, 96), 12
FACTORS = (0.1, 0.4, 1, 3)  # on ω, for the plan's forecast
PAPER_SEEDS = {"reactor": 16, "synthetic": 64, "movielens": 32}
FORECAST = (
    "dose",
    "dose-noisy",
    "dose-tails",
    "plateau",
    "camel",
    "cliff",
    "ridge",
    "branin",
    "arc",
)

# Each ingredient is taken out by setting constants of the package to values that disable it.
ABLATIONS = {
    "refitting": {"_search.fitting.FIT_RATE": 0},
    "the trend": {"_search.trend.LEAST_ROWS": np.inf},
    "the warp": {"_search.fitting.SOFTNESS": 1e6},
    "the reach": {"_search.memory.FIRST_REACH": 1, "_search.memory.LEAST_REACH": 1},
    "the price on risk": {"_search.adaptive.PACE": 1e6, "_search.adaptive.LAST_PACE": 1e6},
    "the chosen epsilon": {"_guard.budget.MOST_SHARE": 0},
    "early boldness": {"_search.adaptive.BOLDNESS": 0, "_search.adaptive.LASTING_DOUBT": 1},
    "roughness": {"_search.outlook.ROUGH_GAIN": 0, "_search.outlook.ROUGH_OUTCOME": 0},
    "caution after flags": {"_search.outlook.CAUTION": 0},
    "relevance from the history": {"_search.fitting.RELEVANCE": 0},
}


def _simulated(cases: dict[str, Any]) -> dict[str, worlds.World]:
    return {name: worlds.simulated(case) for name, case in cases.items()}


def _brief(case: Any, steps: worlds.Steps) -> dict[str, Any]:
    found = scores.score(case, steps)
    return {key: found[key] for key in ("score", "late", "stalled", "worst_violation")}


def _forecasts(world: worlds.World, run: scores.Runner) -> dict[float, list[float | None]]:
    """At several ω: the plan's share of fallbacks, if it gives one, and the share in the runs."""
    units, found = world.draw(0), {}
    history, constraint = worlds.history_of(world, units), cpcjax.Constraint(limits=world.limits)
    for factor in FACTORS:
        trial = cpcjax.Trial(
            units.candidates, history, omega=float(factor * world.omega), constraints=constraint
        )
        share, steps = trial.plan().fallback_share, run(ABLATION_SEEDS, factor=factor)[0]
        found[factor] = [None if np.isnan(share) else share, float(steps.is_fallback.mean())]
    return found


def suite(options: argparse.Namespace) -> dict[str, Any]:
    """The suite; and in batches, and without each ingredient, on the first of the same seeds."""
    ablations = {
        name: {f"cpcjax.{key}": value for key, value in changes.items()}
        for name, changes in ({} if options.earlier else ABLATIONS).items()
    }
    constants = {key: pkgutil.resolve_name(key) for each in ablations.values() for key in each}
    report = {}
    for name, run in scores.runners(
        _simulated(SUITE), constants=constants, batches=not options.earlier
    ):
        case, steps = SUITE[name], run(SEEDS)[0]
        report[name] = scores.score(case, steps)
        if not options.earlier:
            arms = {"nothing": {}} | ablations
            report[name]["without"] = {
                k: _brief(case, run(ABLATION_SEEDS, changes=v)[0]) for k, v in arms.items()
            }
            report[name]["batches"] = {
                n: _brief(case, run(BATCH_SEEDS, batch=n)[0]) for n in (1, *BATCHES)
            }
        print(name, report[name]["score"], flush=True)
    return report


def others(options: argparse.Namespace) -> dict[str, Any]:
    """Variations on the suite: four that served for tuning, and six that did not."""
    cases = VARIANTS | HELD_OUT
    return {
        name: scores.score(cases[name], run(SEEDS)[0])
        for name, run in scores.runners(_simulated(cases))
    }


def forecast(options: argparse.Namespace) -> dict[str, Any]:
    named = _simulated({name: (SUITE | VARIANTS | HELD_OUT)[name] for name in FORECAST})
    named |= _real(options)
    return {name: _forecasts(named[name], run) for name, run in scores.runners(named)}


def float32(options: argparse.Namespace) -> dict[str, Any]:
    with jax.enable_x64(False):
        runs = {name: run(SEEDS)[0] for name, run in scores.runners(_simulated(SUITE), np.float32)}
    return {name: scores.score(SUITE[name], steps) for name, steps in runs.items()}


def optuna(options: argparse.Namespace) -> dict[str, Any]:
    """Side by side, each on one thread: spare ones only spin, which would count against Optuna."""
    import torch

    from benchmarks import optuna_peer

    torch.set_num_threads(1)
    report, cases = {}, {name: case for name, case in SUITE.items() if not case.contexts}
    with threadpool_limits(1):
        for name, run in scores.runners(_simulated(cases)):
            ours, seconds = run(SEEDS)
            started = time.process_time()
            theirs = scores.stack([optuna_peer.play(cases[name], s) for s in range(OPTUNA_SEEDS)])
            spent = (time.process_time() - started) / OPTUNA_SEEDS
            report[name] = {
                "cpcjax": scores.score(cases[name], ours) | {"cpu_seconds": seconds},
                "optuna": scores.score(cases[name], theirs) | {"cpu_seconds": spent},
            }
            print(name, seconds, spent, flush=True)
    return report


def _real(options: argparse.Namespace) -> dict[str, worlds.World]:
    if options.tables is None:
        return {}
    return {
        "warfarin": worlds.warfarin(options.tables / "warfarin.csv"),
        "reactions": worlds.reactions(options.tables / "buchwald_hartwig.csv"),
    }


def real(options: argparse.Namespace) -> dict[str, Any]:
    """The gain in the outcome's own units, violations and all."""
    named = _real(options)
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
    part.__name__: part for part in (suite, others, float32, forecast, optuna, real, paper)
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
