"""How often a trial on a real table ends by adopting its policy, and whether the interval is right.

    python -m benchmarks.verdicts --tables FOLDER

Each run searches in rounds, freezes its recommendation for each context, and confirms it with the
steps that are left. Every action's outcome is known for every unit, so the policy's true gain on
the units that were evidence is exact. The results go to verdicts.json. Seeds count from 0.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import records, rounds
from benchmarks.scores import interval

REPORT = Path(__file__).with_name("verdicts.json")
# Each study, and the number of its rounds that search.
STUDIES = {
    "reactions": (rounds.STUDIES["plates"]._replace(rounds=36, batch=8, seeds=60), 12),
    "visits": (rounds.STUDIES["visits"]._replace(seeds=30), 5),
}


def play(
    study: rounds.Study, searching: int, units: rounds.Population, seed: int
) -> dict[str, float]:
    contexts, actions, outcomes, baseline = units
    trial = rounds.start(study, units, seed)
    rows = {row: i for i, row in enumerate(actions.itertuples(index=False))}

    def outcomes_of(sheet: Any) -> np.ndarray:
        chosen = [rows[row] for row in sheet[actions.columns].itertuples(index=False)]
        return outcomes[sheet["id"], chosen]

    for number, ids in enumerate(study.history + np.arange(study.steps).reshape(study.rounds, -1)):
        if number == searching:
            trial.confirm()
        sheet = trial.ask_batch(contexts.iloc[ids].assign(id=ids))
        made = outcomes_of(sheet)
        trial.tell_batch(sheet.assign(objective=made, outcome=made))
    log, verdict = trial.log(), trial.verdict()
    ids = log["id"][log["arm"].notna()].to_numpy()
    policy = trial.recommend_batch(contexts.iloc[ids].assign(id=ids))
    gain = float(np.mean(outcomes_of(policy) - outcomes[ids, baseline]))
    return {
        "adopted": verdict.decision == "adopt",
        "interval_holds": verdict.objective.low <= gain <= verdict.objective.high,
        "true_gain": gain,
        "interval_half_width": (verdict.objective.high - verdict.objective.low) / 2,
        "evidence_share": verdict.evidence / verdict.steps,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default, all")
    parser.add_argument("--tables", type=Path, required=True, help="the folder of the CSV files")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "only .* units leave the baseline")
    for name in options.studies or STUDIES:
        (study, searching), runs = STUDIES[name], []
        table = rounds.read(study, options.tables)
        for seed in range(study.seeds):
            runs.append(play(study, searching, rounds.draw(study, table, seed), seed))
        each = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        found = {key: int(x.sum()) if x.dtype == bool else interval(x) for key, x in each.items()}
        print(name, found, flush=True)
        records.update(REPORT, name, found | {"seeds": study.seeds}, format_version=1)


if __name__ == "__main__":
    main()
