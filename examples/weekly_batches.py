"""A mixed space in weekly batches, through a spreadsheet that goes to the lab and comes back."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cpcjax
from cpcjax import Range

SPACE = cpcjax.Space(
    {
        "catalyst": Range(0.01, 1, log=True),
        "hours": Range(1, 8, integer=True),
        "solvent": ["water", "ethanol"],
        "acid": Range(0, 1),
        "base": Range(0, 1),
    },
    at_most=[({"acid": 1, "base": 1}, 1.0)],
)
USUAL = {"catalyst": 0.05, "hours": 3, "solvent": "water", "acid": 0.3, "base": 0.3}
RNG = np.random.default_rng(0)


def lab(sheet):
    """Stands in for the real one: it fills in the yield, to raise, and the purity, to keep."""
    made = 40 + 6 * np.log(sheet["catalyst"]) + 2 * sheet["hours"] + 10 * sheet["acid"]
    made += 4 * (sheet["solvent"] == "ethanol") + RNG.normal(0, 0.3, len(sheet))
    purity = 99 - 6 * sheet["catalyst"] - 4 * (sheet["acid"] - sheet["base"]) ** 2
    return sheet.assign(objective=made, purity=purity + RNG.normal(0, 0.2, len(sheet)))


def main(folder):
    past = lab(pd.DataFrame([USUAL] * 400))
    history = cpcjax.History(action=USUAL, outcome=past["purity"], objective=past["objective"])
    cpcjax.Trial(SPACE, history, steps=60, alpha=0.2, omega=2.5, path=folder / "recipe.trial")
    for week in range(1, 11):
        trial, sheet = cpcjax.Trial.load(folder / "recipe.trial"), folder / f"week-{week}.csv"
        wells = pd.DataFrame({"id": [f"week {week}, well {well}" for well in "ABCDEF"]})
        trial.ask_batch(wells, baseline_action=USUAL).to_csv(sheet, index=False)
        lab(pd.read_csv(sheet)).to_csv(sheet, index=False)
        results = trial.tell_batch(pd.read_csv(sheet))
        print(f"week {week}: mean yield {results['objective'].mean():.1f}")
    print(trial.recommend(baseline_action=USUAL).named)
    return trial, past["objective"].mean()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
