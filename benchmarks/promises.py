"""What two promises gain where ω is close to the noise. Writes promises.json.

python -m benchmarks.promises FOLDER
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cpcjax
from benchmarks import records, tables
from benchmarks.scores import interval


def lipschitz(folder: Path, steps: int, seeds: int) -> dict[str, Any]:
    """The error of a dose of warfarin changes by at most 1 mg when the dose does."""
    table = tables.warfarin(folder)
    problem = cpcjax.problems.Table(
        contexts=table.contexts,
        actions=table.actions,
        outcomes=table.outcomes,
        baseline=table.actions.iloc[table.baseline].to_dict(),
        constraints=cpcjax.Constraint(lipschitz=1.0, limits=table.limits),
        held_out=True,
    )
    return summary(cpcjax.sweep(problem, cpcjax.Settings(steps=steps, omega=15.0), seeds=seeds))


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
    return summary(cpcjax.sweep(problem, cpcjax.Settings(steps=400, omega=0.08), seeds=100))


def summary(runs: Any) -> dict[str, Any]:
    gain = interval((runs.mean_objective - runs.baseline_objective).values.ravel())
    return {
        "seeds": runs.sizes["seed"],
        "gain": gain,
        "violations": float(runs.is_violation.mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of warfarin.csv")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    for name, found in {
        "warfarin": lipschitz(folder, 100, 200),
        "warfarin, 1,000 steps": lipschitz(folder, 1000, 24),
        "binary": binary(),
    }.items():
        print(name, found)
        records.update(Path(__file__).with_name("promises.json"), name, found, format_version=2)


if __name__ == "__main__":
    main()
