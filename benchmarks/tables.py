"""Real tables, in which every action's outcome is known for every unit.

`TUNING` had a part in choosing the search's constants, with seeds from 10,000 up. `HELD_OUT` set
none. Once one of its tables has moved a constant, it belongs in `TUNING`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

BUCHWALD = "aryl_halide", "additive", "ligand", "base"
ARYLATION = "Base_SMILES", "Ligand_SMILES", "Solvent_SMILES", "Concentration", "Temp_C"
YIELDS = 0.0, 100.0
HISTORY, STEPS = 400, 100


class Table(NamedTuple):
    """The units, the actions, and the promise under which they are run."""

    contexts: pd.DataFrame
    actions: pd.DataFrame
    outcomes: np.ndarray  # (units, actions)
    baseline: int  # a row of `actions`
    limits: tuple[float, float]
    omega: float
    average: bool = False
    replace: bool = True  # whether a unit may be drawn twice

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The units of the history, and then those of the trial."""
        return rng.choice(len(self.contexts), HISTORY + STEPS, replace=self.replace)

    def gains(self, seed: int, chosen: np.ndarray) -> np.ndarray:
        """Over the baseline, for the trial's units of this seed, under these rows of `actions`."""
        units = self.draw(np.random.default_rng(seed))[HISTORY:]
        return self.outcomes[units, chosen] - self.outcomes[units, self.baseline]

    @property
    def best_fixed_gain(self) -> float:
        means = self.outcomes.mean(axis=0)
        return float(means.max() - means[self.baseline])


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv")


def _split(rows: pd.DataFrame, context: list[str], columns: tuple[str, ...]) -> pd.DataFrame:
    """The yields, with a row for each context and a column for each recipe that all of them had."""
    action = [name for name in columns if name not in context]
    if not context:
        return rows.set_index(action)[["yield"]].T
    return rows.pivot(index=context, columns=action, values="yield")


def _of_yields(yields: pd.DataFrame, baseline: int, omega: float, average: bool) -> Table:
    contexts = yields.index.to_frame(index=False) if len(yields) > 1 else pd.DataFrame(index=[0])
    actions = yields.columns.to_frame(index=False)
    return Table(contexts, actions, yields.to_numpy(), baseline, YIELDS, omega, average)


def _below_the_best(yields: pd.DataFrame, points: float) -> int:
    means = yields.mean().to_numpy()
    return int(np.argmin(np.abs(means - means.max() + points)))


def warfarin(folder: Path) -> Table:
    """Weekly doses of 7 to 84 mg against 35 mg. The outcome is minus the error of the dose."""
    people = read(folder, "warfarin")
    needed, doses = people.pop("weekly_dose").to_numpy(), np.arange(7.0, 85, 7)
    people["age_band"] = people["age_band"].str[:2].astype(float)
    people = people.fillna(people.median(numeric_only=True))
    given = people, pd.DataFrame({"mg": doses}), -np.abs(doses - needed[:, None])
    return Table(*given, list(doses).index(35), (-400.0, 0.0), omega=20.0, replace=False)


def reactions(folder: Path, omega: float, average: bool) -> Table:
    return pairs(read(folder, "buchwald_hartwig"), omega, average)


def pairs(rows: pd.DataFrame, omega: float = 5.0, average: bool = True) -> Table:
    """Twelve pairs of a ligand and a base against t-BuXPhos with P2Et."""
    yields = _split(rows, ["aryl_halide", "additive"], BUCHWALD).dropna()
    return _of_yields(yields, yields.columns.get_loc(("t-BuXPhos", "P2Et")), omega, average)


def recipes(folder: Path, omega: float, average: bool, context: str = "aryl_halide") -> Table:
    """Recipes of the other three columns, against the one nearest to 20 points below the best."""
    rows = read(folder, "buchwald_hartwig")
    rows = rows[rows.groupby("additive")["yield"].transform("size") == 180]
    yields = _split(rows, [context], BUCHWALD)
    return _of_yields(yields, _below_the_best(yields, 20), omega, average)


def arylation(folder: Path) -> Table:
    """All 1,728 conditions, against the one at 105 °C and 0.1 M whose yield is nearest to 50."""
    yields = _split(read(folder, "direct_arylation"), [], ARYLATION)
    actions = yields.columns.to_frame(index=False)
    is_usual = (actions["Temp_C"] == 105) & (actions["Concentration"] == 0.1)
    baseline = np.argmin(np.where(is_usual, np.abs(yields.to_numpy()[0] - 50), np.inf))
    return _of_yields(yields, int(baseline), 20.0, average=False)


def solvents(folder: Path) -> Table:
    """Arylation again, where the solvent and the temperature are given and the rest is chosen."""
    rows = read(folder, "direct_arylation")
    yields = _split(rows, ["Solvent_SMILES", "Temp_C"], ARYLATION)
    return _of_yields(yields, _below_the_best(yields, 20), 5.0, average=True)


def labels(folder: Path, name: str) -> Table:
    """One of scikit-learn's tables. An action is a label, and it scores 1 if it is the right one.

    The baseline always gives the most common label.
    """
    from sklearn import datasets

    contexts, truth = getattr(datasets, f"load_{name}")(return_X_y=True, as_frame=True)
    names = np.unique(truth)
    outcomes = (truth.to_numpy()[:, None] == names).astype(float)
    actions = pd.DataFrame({"label": names.astype(str)})
    return Table(contexts, actions, outcomes, int(outcomes.mean(0).argmax()), (0.0, 1.0), 0.2, True)


TUNING: dict[str, Callable[[Path], Table]] = {
    "warfarin": warfarin,
    "reactions for each step": partial(reactions, omega=20.0, average=False),
    "reactions on average": partial(reactions, omega=5.0, average=True),
    "recipes for each step": partial(recipes, omega=20.0, average=False),
    "recipes on average": partial(recipes, omega=5.0, average=True),
    "arylation": arylation,
    "breast cancer": partial(labels, name="breast_cancer"),
    "solvents": solvents,
}
HELD_OUT: dict[str, Callable[[Path], Table]] = {
    "halides": partial(recipes, omega=20.0, average=False, context="additive"),
    "wine": partial(labels, name="wine"),
    "digits": partial(labels, name="digits"),
}
