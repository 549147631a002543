"""`make compare`: the defaults against the paper's rules, and what each ingredient adds.

A gain is f minus the baseline's mean f, averaged over the problem's ω grid. Intervals are 95%
t-intervals of differences paired by seed. The defaults were tuned on seeds from 10,000 up.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cpcjax
from cpcjax._app.studies import OMEGAS, built_in
from cpcjax._sweep.results import interval

SEEDS = {"reactor": 64, "synthetic": 160, "movielens": 48}
METRICS = ("mean_objective", "best_safe_objective")
DEFAULT, PAPER = (cpcjax.Settings(preset=name).preset for name in ("default", "paper"))
ARMS = {
    "paper preset": PAPER,
    "paper's rules, fitted kernels": replace(PAPER, kernels="fitted"),
    "defaults": DEFAULT,
    "oracle with the defaults": DEFAULT,
    "without fitted kernels": replace(DEFAULT, kernels="linear"),
    "without safe UCB": replace(DEFAULT, acquisition="uncertainty"),
    "without modelling Y": replace(DEFAULT, model="q"),
    "without the warm start": replace(DEFAULT, warm_start=0),
    "without the taper": replace(DEFAULT, taper=False),
    "without probes": replace(DEFAULT, probe=False),
    "without allowing for noise": replace(DEFAULT, allow_for_noise=False),
    "without the chosen ε": replace(DEFAULT, split="paper"),
    "without clipping": DEFAULT,
    "with normalised scores": replace(DEFAULT, scores="normalised"),
}


def unclipped(problem: Any, key: jax.Array) -> cpcjax.Problem:
    return replace(problem(key), constraints=None)


def compare(name: str, data: str | None) -> dict[str, Any]:
    problem, gains, report = built_in(name, data), {}, {}
    for arm, rules in ARMS.items():
        if "clipping" in arm and name != "movielens":
            continue  # no other problem has limits
        runs = cpcjax.sweep(
            jax.tree_util.Partial(unclipped, problem) if "clipping" in arm else problem,
            cpcjax.Settings(preset=rules),
            seeds=SEEDS[name],
            methods=["oracle" if "oracle" in arm else "cpc"],
            omega=OMEGAS[name],
            traces=False,
        ).isel(methods=0)
        gains[arm] = np.stack([runs[metric] - runs["baseline_objective"] for metric in METRICS])
        report[arm] = {"worst_violation_rate": float(runs["violations"].mean("seed").max() / 100)}
    for arm, gain in gains.items():
        for i, metric in enumerate(METRICS):
            report[arm][metric] = {
                "gain": gain[i].mean(),
                "minus_defaults": interval((gain[i] - gains["defaults"][i]).mean(axis=0)),
                "minus_paper": interval((gain[i] - gains["paper preset"][i]).mean(axis=0)),
            }
    for i, metric in enumerate(METRICS):
        ours, theirs = gains["defaults"][i], gains["paper preset"][i]
        mean, half = interval(ours - theirs)
        report["defaults"][metric] |= {
            "ratio": ours.mean() / theirs.mean(),
            "minus_paper_by_omega": [*zip(mean, half, strict=True)],
        }
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="MovieLens 100K; by default it is downloaded")
    data = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    report = {"format_version": 1, "seeds": SEEDS} | {name: compare(name, data) for name in SEEDS}
    text = json.dumps(
        json.loads(json.dumps(report), parse_float=lambda x: float(f"{float(x):.4g}")), indent=1
    )
    Path(__file__).with_name("defaults.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
