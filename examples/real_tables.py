"""Two public data sets, straight from `read_csv`. Pass the folder that holds them.

warfarin.csv has the International Warfarin Pharmacogenetics Consortium's stable doses (2009,
through PharmGKB), and buchwald_hartwig.csv the yields of Ahneman et al. (2018).
"""

import sys
from pathlib import Path

import pandas as pd

import cpcjax


def warfarin(folder):
    """The outcome is minus the dose's error, so its slope is at most 1."""
    people = pd.read_csv(folder / "warfarin.csv").sample(500, random_state=0)
    needed, usual = people.pop("weekly_dose"), {"mg": 35}
    past = -(needed[:400] - 35).abs()
    history = cpcjax.History(context=people[:400], action=usual, outcome=past, objective=past)
    slope = cpcjax.Constraint(lipschitz=1, limits=(-400, 0))
    trial = cpcjax.Trial({"mg": range(7, 85, 7)}, history, omega=15, constraints=slope)
    for i, person in people[400:].iterrows():
        error = abs(trial.ask(context=person, baseline_action=usual).named["mg"] - needed[i])
        trial.tell(objective=-error, outcome=-error)
    return trial.log()["outcome"].to_numpy() + (needed[400:] - 35).abs().to_numpy()


def reactions(folder, seed=0):
    """The yield is noisy beside omega, so the promise is on average. Returns each step's gain."""
    table, usual = (
        pd.read_csv(folder / "buchwald_hartwig.csv"),
        {"ligand": "t-BuXPhos", "base": "P2Et"},
    )
    yields = table.set_index(["aryl_halide", "additive", "ligand", "base"])["yield"]
    units = table.query("ligand == 't-BuXPhos' and base == 'P2Et'").sample(
        500, replace=True, random_state=seed
    )
    contexts, past = units[["aryl_halide", "additive"]], units["yield"][:400]
    history = cpcjax.History(context=contexts[:400], action=usual, outcome=past, objective=past)
    average = cpcjax.Constraint(average=True, limits=(0, 100))
    trial = cpcjax.Trial(
        table[["ligand", "base"]].drop_duplicates(),
        history,
        omega=5,
        constraints=average,
        seed=seed,
    )
    for _, unit in contexts[400:].iterrows():
        made = yields[*unit, *trial.ask(context=unit, baseline_action=usual).named.values()]
        trial.tell(objective=made, outcome=made)
    return trial.log()["outcome"].to_numpy() - units["yield"][400:].to_numpy()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    print(f"warfarin: a mean gain of {warfarin(folder).mean():.1f} mg")
    # Trials differ. One that loses early can use up its allowance, and then gains nothing.
    gains = ", ".join(f"{reactions(folder, seed).mean():.1f}" for seed in range(5))
    print(f"reactions: five trials gained {gains} points on average")
