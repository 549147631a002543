"""The promises for large noise, and raw tables, through `Trial`. Writes benchmarks/promises.json.

Every action's outcome is known for every unit, so gains and violations are exact. A seed draws 400
units for the baseline's history and T more for the trial, and shuffles the candidates. The search
was tuned on seeds from 10,000 up.
"""

import argparse
import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import cpcjax
from benchmarks.checks import TURNS, cpu_seconds
from cpcjax._sweep.results import interval


class Study(NamedTuple):
    contexts: pd.DataFrame
    actions: pd.DataFrame
    outcomes: np.ndarray  # (units, actions)
    usual: int  # the baseline's row of `actions`
    constraint: cpcjax.Constraint
    omega: float
    replace: bool  # whether units are drawn with replacement


def warfarin(folder: Path, raw: bool) -> Study:
    people = pd.read_csv(folder / "warfarin.csv")
    needed, doses = people.pop("weekly_dose").to_numpy(), np.arange(7.0, 85, 7)
    if raw:  # as categories, every seed's history has the same columns and compiles once
        people = people.astype(dict.fromkeys(people.select_dtypes(exclude="number"), "category"))
    else:
        people["age_band"] = people["age_band"].str[:2].astype(float)
        people = pd.get_dummies(people.fillna(people.median(numeric_only=True)), dtype=float)
    slope = cpcjax.Constraint(lipschitz=1.0, limits=(-400.0, 0.0))
    errors = -np.abs(doses - needed[:, None])
    return Study(people, pd.DataFrame({"mg": doses}), errors, 4, slope, 15.0, replace=False)


def reactions(folder: Path, raw: bool) -> Study:
    table = pd.read_csv(folder / "buchwald_hartwig.csv")
    yields = table.pivot(
        index=["aryl_halide", "additive"], columns=["ligand", "base"], values="yield"
    ).dropna()
    contexts, actions = (axis.to_frame(index=False) for axis in (yields.index, yields.columns))
    if not raw:
        contexts, actions = (pd.get_dummies(x, dtype=float) for x in (contexts, actions))
    usual = yields.columns.get_loc(("t-BuXPhos", "P2Et"))
    average = cpcjax.Constraint(average=True, limits=(0.0, 100.0))
    return Study(contexts, actions, yields.to_numpy(), usual, average, 5.0, replace=True)


def start(study: Study, steps: int, seed: int, **options: Any) -> tuple[cpcjax.Trial, np.ndarray]:
    rng = np.random.default_rng(seed)
    past, units = np.split(rng.choice(len(study.contexts), 400 + steps, study.replace), [400])
    seen = study.outcomes[past, study.usual]
    history = cpcjax.History(
        context=study.contexts.iloc[past],
        action=study.actions.iloc[[study.usual]],
        outcome=seen,
        objective=seen,
    )
    candidates = study.actions.iloc[rng.permutation(len(study.actions))]
    options |= {"steps": steps, "omega": study.omega, "constraints": study.constraint, "seed": seed}
    return cpcjax.Trial(candidates, history, **options), units


def gains(study: Study, steps: int, seed: int) -> np.ndarray:
    """Each step's outcome less the baseline's."""
    (trial, units), listed, found = start(study, steps, seed), study.actions.to_dict("records"), []
    for unit, context in zip(units, study.contexts.iloc[units].to_dict("records"), strict=True):
        proposal = trial.ask(context=context, baseline_action=listed[study.usual])
        outcome = study.outcomes[unit, listed.index(proposal.named)]
        trial.tell(objective=outcome, outcome=outcome)
        found.append(outcome - study.outcomes[unit, study.usual])
    return np.array(found)


def summary(study: Study, steps: int, seeds: int) -> dict[str, Any]:
    each = np.array([gains(study, steps, seed) for seed in range(seeds)])
    violations = float(np.mean(each < -study.omega - 1e-9))
    return {"seeds": seeds, "gain": interval(each.mean(axis=1)), "violation_rate": violations}


def binary() -> dict[str, Any]:
    rates = jax.numpy.array([0.4, 0.2, 0.65])
    problem = cpcjax.Problem(
        candidates=np.arange(3.0),
        observe=lambda u, _, arm: (1.0 * (u < rates[arm.astype(int)]),) * 2,
        baseline=lambda key, _: 0.0,
        noise=jax.random.uniform,
        history=4000,
        constraints=cpcjax.Constraint(average=True, limits=(0.0, 1.0)),
    )
    runs = cpcjax.sweep(problem, cpcjax.Settings(steps=400, omega=0.08), seeds=100)
    return {"seeds": 100, "gain": interval(-runs.average_shortfall.values.ravel())}


def step_costs() -> dict[str, float]:
    """CPU time of a sweep with each promise over that with neither, where ω is large and small."""

    def sweep(constraint: cpcjax.Constraint) -> Any:
        problem = cpcjax.Problem(
            candidates=np.linspace(0, 1, 41),
            observe=lambda e, c, a: (-a, a + c[0] + 0.1 * jax.numpy.clip(e, -4, 4)),
            baseline=lambda key, c: 0.9,
            context=lambda key, step: jax.random.uniform(key, (2,)),
            noise=jax.random.normal,
            constraints=constraint,
        )
        return lambda omega: cpu_seconds(
            lambda: cpcjax.sweep(problem, cpcjax.Settings(omega=omega), seeds=32)
        )

    options = {"neither": {}, "average": {"average": True}, "slope": {"lipschitz": 1.0}}
    sweeps = {
        name: sweep(cpcjax.Constraint(limits=(-1.0, 3.0), **x)) for name, x in options.items()
    }
    ratios = {}
    for omega in (0.6, 0.2):
        turns = [{name: run(omega) for name, run in sweeps.items()} for _ in range(TURNS + 1)][1:]
        for name in ("average", "slope"):
            ratios[f"{name}, omega {omega}"] = statistics.median(
                x[name] / x["neither"] for x in turns
            )
    return ratios


def batch_seconds(study: Study) -> float:
    """A stored batch of 96, after one that compiles."""
    with tempfile.TemporaryDirectory() as folder:
        trial, units = start(study, 100, 0, path=Path(folder) / "trial")
        plate, usual = (
            study.contexts.iloc[units].assign(id=range(100)),
            study.actions.iloc[study.usual],
        )
        trial.ask_batch(plate[:2], baseline_action=usual)
        began = time.perf_counter()
        trial.ask_batch(plate[2:98], baseline_action=usual)
        return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder of warfarin.csv and buchwald_hartwig.csv"
    )
    parser.add_argument("parts", nargs="*", help="measure these again, and keep the others")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    folder, file = arguments.data, Path(__file__).with_name("promises.json")
    parts = {
        "reactions, encoded": lambda: summary(reactions(folder, raw=False), 100, 48),
        "reactions, raw": lambda: summary(reactions(folder, raw=True), 100, 48),
        "warfarin, encoded": lambda: summary(warfarin(folder, raw=False), 100, 48),
        "warfarin, raw": lambda: summary(warfarin(folder, raw=True), 100, 48),
        "warfarin, encoded, 1,000 steps": lambda: summary(warfarin(folder, raw=False), 1000, 8),
        "binary": binary,
        "step costs": step_costs,
        "seconds for a batch of 96": lambda: batch_seconds(reactions(folder, raw=True)),
    }
    report = json.loads(file.read_text()) if file.exists() else {"format_version": 1}
    for name in arguments.parts or parts:
        text = json.dumps(parts[name]())
        report[name] = json.loads(text, parse_float=lambda x: float(f"{float(x):.3g}"))
        print(name, report[name], flush=True)
        file.write_text(json.dumps(report, indent=1) + "\n")


if __name__ == "__main__":
    main()
