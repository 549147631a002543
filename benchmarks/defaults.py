"""`make compare`: how much progress the defaults make, and what each ingredient adds.

Each part can be run alone, and replaces its own entry of defaults.json. Seeds count from 0; the
defaults were tuned on seeds from 10,000 up. A pair of numbers is a mean and its 95% half-width.
"""

import argparse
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
from benchmarks import records, scores, tables, thompson_peer, worlds
from benchmarks.suite import FRESH, LATER, SUITE, VARIANTS

REPORT = Path(__file__).with_name("defaults.json")
SEEDS, ABLATION_SEEDS, OPTUNA_SEEDS, REAL_SEEDS = 24, 8, 8, 200
BATCHES, BATCH_SEEDS = (4, 12, 96), 12
PEER_SEEDS, SPACE_SEEDS, PEER_SPREADS = 48, 24, (0.25, 1.0)
PAPER_SEEDS = {"reactor": 16, "synthetic": 64, "movielens": 32}

# Each ingredient is taken out by giving fields of the search's `Tuning` values that disable it.
ABLATIONS: dict[str, dict[str, float]] = {
    "nothing": {},
    "refitting": {"fit_rate": 0.0},
    "the prior mean": {"prior_mean_rows": np.inf},
    "the warp": {"warp_softness": 1e6},
    "the trust region": {"first_radius": 1.0, "least_radius": 1.0},
    "the price on risk": {"first_pace": 1e6, "last_pace": 1e6},
    "the context's summary": {"bend_length": 1e6, "prognosis_length": 1e6},
    "exact repeats": {"exact_repeats": np.inf},
    "curiosity": {"informative": 0.0},
}


def _simulated(cases: dict[str, Any]) -> dict[str, worlds.World]:
    return {name: worlds.simulated(case) for name, case in cases.items()}


def _brief(case: Any, steps: worlds.Steps) -> dict[str, Any]:
    found = scores.score(case, steps)
    return {key: found[key] for key in ("score", "late", "stalled", "worst_violation")}


def suite(options: argparse.Namespace) -> dict[str, Any]:
    """The fourteen problems of the suite, one step at a time."""
    runs = scores.runners(_simulated(SUITE))
    return {name: scores.score(SUITE[name], run(SEEDS)[0]) for name, run in runs}


def ablation(options: argparse.Namespace) -> dict[str, Any]:
    """The suite without each ingredient, and in batches, on the first of the same seeds."""
    from cpcjax._search.adaptive.search import AdaptiveSearch
    from cpcjax._search.tuning import Tuning

    searches = {name: AdaptiveSearch(tuning=Tuning(**x)) for name, x in ABLATIONS.items()}
    report = {}
    for name, run in scores.runners(_simulated(SUITE), search=searches["nothing"], batches=True):
        without = {k: run(ABLATION_SEEDS, search=search)[0] for k, search in searches.items()}
        batches = {size: run(BATCH_SEEDS, batch=size)[0] for size in (1, *BATCHES)}
        report[name] = {
            part: {key: _brief(SUITE[name], steps) for key, steps in runs.items()}
            for part, runs in (("without", without), ("batches", batches))
        }
    return report


def real_ablation(options: argparse.Namespace) -> dict[str, Any]:
    """The same ingredients, on the real tables that the adaptive search serves."""
    from cpcjax._search.adaptive.search import AdaptiveSearch
    from cpcjax._search.tuning import Tuning

    searches = {name: AdaptiveSearch(tuning=Tuning(**x)) for name, x in ABLATIONS.items()}
    names = "arylation", "recipes for each step", "reactions for each step"
    read = _read({name: tables.TUNING[name] for name in names}, options)
    report: dict[str, Any] = {name: {} for name in read}
    replayed = {name: worlds.replayed(table) for name, table in read.items()}
    for name, run in scores.runners(replayed, search=searches["nothing"]):
        for part, search in searches.items():
            gains = run(PEER_SEEDS, search=search)[0].gain
            report[name][part] = {
                "gain": scores.interval(gains.mean(axis=1)),
                "best_gain": scores.interval(gains.max(axis=1)),
            }
    return report


def others(options: argparse.Namespace) -> dict[str, Any]:
    """Variations on the suite: ten more problems, which also had a part in tuning."""
    cases = VARIANTS | LATER
    return {
        name: scores.score(cases[name], run(SEEDS)[0])
        for name, run in scores.runners(_simulated(cases))
    }


def attainable(options: argparse.Namespace) -> dict[str, Any]:
    """Where ω is near the noise: the score of the best policy that the guard allows."""
    cases = {name: SUITE[name] for name in ("dose-noisy", "price")}
    return {name: worlds.attainable(case) / scores.ceiling(case) for name, case in cases.items()}


def fresh(options: argparse.Namespace) -> dict[str, Any]:
    """Simulated problems that set no constant."""
    runs = scores.runners(_simulated(FRESH))
    return {name: scores.score(FRESH[name], run(SEEDS)[0]) for name, run in runs}


def float32(options: argparse.Namespace) -> dict[str, Any]:
    with jax.enable_x64(False):
        runs = {name: run(SEEDS)[0] for name, run in scores.runners(_simulated(SUITE), np.float32)}
    return {name: scores.score(SUITE[name], steps) for name, steps in runs.items()}


def optuna(options: argparse.Namespace) -> dict[str, Any]:
    """The fresh problems with no context, side by side.

    Each side has one thread, as spare ones only spin, which would count against Optuna.
    """
    import torch

    from benchmarks import optuna_peer

    torch.set_num_threads(1)
    report, cases = {}, {name: case for name, case in FRESH.items() if not case.contexts}
    for name, case in cases.items():
        with threadpool_limits(1):
            started, runner = time.process_time(), scores.runners(_simulated({name: case}))
            run, compiling = next(runner)[1], time.process_time() - started
            (ours, seconds), started = run(SEEDS), time.process_time()
            theirs = scores.stack([optuna_peer.play(case, seed) for seed in range(OPTUNA_SEEDS)])
            spent = (time.process_time() - started) / OPTUNA_SEEDS
        report[name] = {
            "cpcjax": scores.score(case, ours) | {"cpu_seconds": seconds, "compiling": compiling},
            "optuna": scores.score(case, theirs) | {"cpu_seconds": spent},
            "runs_to_break_even": compiling / (spent - seconds),
        }
        print(name, report[name], flush=True)
    return report


def _swept_gains(table: tables.Table) -> np.ndarray:
    """Each step's gain, over a search that stays with the baseline for the same units."""
    problem = cpcjax.problems.Table(
        contexts=table.contexts if table.contexts.size else None,
        actions=table.actions,
        outcomes=table.outcomes,
        baseline=table.baseline,
        constraints=cpcjax.Constraint(limits=table.limits, average=table.average),
        held_out=not table.replace,
    )
    stay = cpcjax.Search(
        init=lambda brief: (), suggest=lambda _, terms: terms.baseline_action, learn=lambda *_: ()
    )
    settings, methods = cpcjax.Settings(omega=table.omega), {"default": "cpc", "stay": stay}
    ours, usual = cpcjax.sweep(problem, settings, seeds=REAL_SEEDS, methods=methods).objective[:, 0]
    return ours.values - usual.values


def _replay(readers: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    """Gains in the outcome's own units, violations and all. Release 0.2.0 has no `Table`."""
    report = {}
    for name, table in _read(readers, options).items():
        if options.earlier:
            for _, run in scores.runners({name: worlds.replayed(table)}):
                gains = run(PEER_SEEDS)[0].gain
        else:
            gains = _swept_gains(table)
        report[name] = {
            "gain": scores.interval(gains.mean(axis=1)),
            "best_gain": scores.interval(gains.max(axis=1)),
            "best_fixed_gain": table.best_fixed_gain,
            "violations": float(np.mean(gains < -table.omega)),
            "runs_that_lost_omega": float(np.mean(gains.mean(axis=1) < -table.omega)),
        }
        print(name, report[name], flush=True)
    return report


def _read(readers: dict[str, Any], options: argparse.Namespace) -> dict[str, tables.Table]:
    return {name: read(options.tables) for name, read in readers.items() if options.tables}


def real(options: argparse.Namespace) -> dict[str, Any]:
    """The real tables that had a part in tuning."""
    return _replay(tables.TUNING, options)


def held_out(options: argparse.Namespace) -> dict[str, Any]:
    """Real tables that set no constant."""
    return _replay(tables.HELD_OUT, options)


def space(options: argparse.Namespace) -> dict[str, Any]:
    """Eight slots of twelve reagents, whose effects add up: the recommendation's share of the best
    gain. The effects and the noise have a standard deviation of 0.3."""
    slots, reagents, shares = [f"slot{i}" for i in range(8)], list("abcdefghijkl"), []
    candidates, usual = cpcjax.Space(dict.fromkeys(slots, reagents)), dict.fromkeys(slots, "f")
    for seed in range(SPACE_SEEDS):
        rng = np.random.default_rng(seed)
        effects, noise = rng.normal(0, 0.3, (8, 12)), rng.normal(0, 0.3, 500)
        effects -= effects[:, [reagents.index("f")]]

        def gain(proposal: cpcjax.Proposal, effects: np.ndarray = effects) -> float:
            return effects[range(8), [reagents.index(proposal.named[x]) for x in slots]].sum()

        history = cpcjax.History(action=usual, outcome=noise[100:])
        trial = cpcjax.Trial(candidates, history, omega=3, objective="outcome", seed=seed)
        for error in noise[:100]:
            trial.tell(outcome=gain(trial.ask()) + error)
        shares.append(gain(trial.recommend()) / effects.max(axis=1).sum())
    return {"eight slots": {"share": scores.interval(np.array(shares))}}


def unsafe_peer(options: argparse.Namespace) -> dict[str, Any]:
    """Thompson sampling on the held-out tables, at whichever spread suits each of them best."""

    def gains(table: tables.Table, spread: float, seed: int) -> np.ndarray:
        units = table.draw(np.random.default_rng(seed))
        numbers = map(thompson_peer.as_numbers, (table.contexts.iloc[units], table.actions))
        given = *numbers, table.outcomes[units], table.baseline, tables.HISTORY, 1
        chosen = thompson_peer.play(*given, np.random.default_rng([seed, 1]), spread)
        return table.gains(seed, chosen)

    report = {}
    for name, table in _read(tables.HELD_OUT, options).items():
        with threadpool_limits(1):
            runs = [[gains(table, x, seed) for seed in range(PEER_SEEDS)] for x in PEER_SPREADS]
        best = np.array(max(runs, key=np.mean))
        violations = float(np.mean(best < -table.omega))
        report[name] = {"gain": scores.interval(best.mean(axis=1)), "violations": violations}
    return report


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
    part.__name__: part
    for part in (
        *(suite, ablation, others, fresh, attainable, float32, optuna),
        *(real, real_ablation, held_out, space, unsafe_peer, paper),
    )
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
    parser.add_argument("--tables", type=Path, help="the folder of the real tables")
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
            key = f"{name} in {cpcjax.__version__}" if options.earlier else name
            records.update(REPORT, key, found, format_version=2)


if __name__ == "__main__":
    main()
