"""Real experiments that come in rounds, under the average, beside a peer with no guarantee.

    python -m benchmarks.rounds --tables FOLDER

Each study goes from its raw table through `Trial.ask_batch` and `Trial.tell_batch`. Every action's
outcome is known for every unit, so gains are exact. The results go to rounds.json, where a pair of
numbers is a mean over seeds and its 95% half-width. Seeds count from 0. The search and the peer
were both tuned on these tables, with seeds from 10,000 up.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cpcjax
from benchmarks import records, tables, thompson_peer
from benchmarks.scores import interval

REPORT = Path(__file__).with_name("rounds.json")


class Population(NamedTuple):
    """Some units, with the outcome that each would have under each action."""

    contexts: pd.DataFrame
    actions: pd.DataFrame
    outcomes: np.ndarray  # (units, actions)
    baseline: int  # a row of `actions`


class Study(NamedTuple):
    file: str
    draw: Callable[[pd.DataFrame, np.random.Generator, int], Population]
    history: int  # rows
    rounds: int
    batch: int
    limits: tuple[float, float]
    omega: float
    seeds: int
    randomised: bool = False  # the history then shows its contexts, and no outcome

    @property
    def steps(self) -> int:
        return self.rounds * self.batch


def reactions(table: pd.DataFrame, rng: np.random.Generator, size: int) -> Population:
    """Drawn with replacement."""
    found = tables.pairs(table)
    rows = rng.choice(len(found.contexts), size)
    return Population(
        found.contexts.iloc[rows], found.actions, found.outcomes[rows], found.baseline
    )


def customers(
    table: pd.DataFrame, rng: np.random.Generator, size: int, outcome: str = "visit"
) -> Population:
    """Two e-mails against none. The outcome is that of a random customer who got the same
    treatment and has the same `mens`, `womens` and `newbie`."""
    treatments = ["No E-Mail", "Mens E-Mail", "Womens E-Mail"]
    kinds = table.groupby(["mens", "womens", "newbie"]).ngroup().to_numpy()
    rows, outcomes = rng.choice(len(table), size, replace=False), np.empty((size, 3))
    for kind in np.unique(kinds):
        alike, among = table[kinds == kind], kinds[rows] == kind
        for column, treatment in enumerate(treatments):
            seen = alike[outcome][alike["treatment"] == treatment].to_numpy()
            outcomes[among, column] = rng.choice(seen, among.sum())
    context = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]
    return Population(
        table[context].iloc[rows], pd.DataFrame({"treatment": treatments}), outcomes, 0
    )


def patients(table: pd.DataFrame, rng: np.random.Generator, size: int) -> Population:
    """Weekly doses of 7 to 84 mg against 35 mg. The outcome is minus the error, cut at 70 mg."""
    people, doses = table.iloc[rng.choice(len(table), size, replace=False)], np.arange(7.0, 85, 7)
    errors = np.abs(doses - people[["weekly_dose"]].to_numpy())
    contexts, actions = people.drop(columns="weekly_dose"), pd.DataFrame({"mg": doses})
    return Population(contexts, actions, -np.minimum(errors, 70), list(doses).index(35))


_plates = partial(Study, "buchwald_hartwig", reactions, 400, 4, 24, (0, 100), seeds=64)
_buyers = partial(customers, outcome="spend")
STUDIES = {
    "plates": _plates(omega=5),
    "plates at omega 10": _plates(omega=10),
    "plates with no history": _plates(omega=10, randomised=True)._replace(rounds=8),
    "visits": Study("hillstrom", customers, 5000, 10, 500, (0, 1), omega=0.01, seeds=16),
    "spend": Study("hillstrom", _buyers, 20_000, 10, 2000, (0, 499), omega=0.5, seeds=12),
    "cohorts": Study("warfarin", patients, 1000, 10, 100, (-70, 0), omega=2, seeds=24),
}


def read(study: Study, folder: Path) -> pd.DataFrame:
    """Text becomes categories, so that every seed has the same levels and shares its programs."""
    table = tables.read(folder, study.file)
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def draw(study: Study, table: pd.DataFrame, seed: int) -> Population:
    """The history's units and then the trial's, with the actions in a random order."""
    rng = np.random.default_rng(seed)
    contexts, actions, outcomes, baseline = study.draw(table, rng, study.history + study.steps)
    order = rng.permutation(len(actions))
    contexts, actions = (x.reset_index(drop=True) for x in (contexts, actions.iloc[order]))
    return Population(contexts, actions, outcomes[:, order], list(order).index(baseline))


def start(study: Study, units: Population, seed: int) -> cpcjax.Trial:
    """A trial whose history is the first units, all under the baseline."""
    contexts, actions, outcomes, baseline = units
    usual, past = actions.iloc[baseline].to_dict(), outcomes[: study.history, baseline]
    past = None if study.randomised else past
    return cpcjax.Trial(
        actions,
        cpcjax.History(
            context=contexts[: study.history], action=usual, outcome=past, objective=past
        ),
        cpcjax.Settings(steps=study.steps, omega=study.omega, batch=study.batch),
        constraints=cpcjax.Constraint(
            average=True, limits=study.limits, randomised=study.randomised
        ),
        seed=seed,
    )


def play(study: Study, units: Population, seed: int) -> np.ndarray:
    """The row of `units.actions` that cpcjax gives to each of the trial's units."""
    (contexts, actions, outcomes, _), trial = units, start(study, units, seed)
    rows, chosen = {row: i for i, row in enumerate(actions.itertuples(index=False))}, []
    for ids in study.history + np.arange(study.steps).reshape(study.rounds, -1):
        sheet = trial.ask_batch(contexts.iloc[ids].assign(id=ids))
        chosen.append([rows[row] for row in sheet[actions.columns].itertuples(index=False)])
        made = outcomes[ids, chosen[-1]]
        trial.tell_batch(sheet.assign(objective=made, outcome=made))
    return np.ravel(chosen)


def play_peer(study: Study, units: Population, seed: int) -> np.ndarray:
    contexts, actions = map(thompson_peer.as_numbers, (units.contexts, units.actions))
    given = contexts, actions, units.outcomes, units.baseline, study.history, study.batch
    return thompson_peer.play(*given, np.random.default_rng([seed, 1]))


def summarise(
    study: Study, populations: list[Population], choices: list[np.ndarray]
) -> dict[str, Any]:
    """The gain is over the baseline, for each unit. A run breaks the promise if it loses over ω."""
    gains, stays = [], []
    for (_, _, outcomes, baseline), chosen in zip(populations, choices, strict=True):
        units = study.history + np.arange(study.steps)
        gains.append(outcomes[units, chosen] - outcomes[units, baseline])
        stays.append(chosen == baseline)
    by_round = np.reshape(gains, (len(gains), study.rounds, -1)).mean(axis=2)
    return {
        "gain": interval(by_round.mean(axis=1)),
        "last_round": interval(by_round[:, -1]),
        "on_baseline": float(np.mean(stays)),
        "broken_promises": int(np.sum(by_round.mean(axis=1) < -study.omega)),
        "seeds": len(gains),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default, all")
    parser.add_argument("--tables", type=Path, required=True, help="the folder of the CSV files")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "only .* units leave the baseline")
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is called {unknown.pop()}")
    for name in options.studies or STUDIES:
        study, found = STUDIES[name], {}
        table = read(study, options.tables)
        populations = [draw(study, table, seed) for seed in range(study.seeds)]
        for label, player in ("cpcjax", play), ("unsafe peer", play_peer):
            if study.randomised and player is play_peer:  # the peer needs past outcomes
                continue
            choices = [player(study, units, seed) for seed, units in enumerate(populations)]
            found[label] = summarise(study, populations, choices)
        print(name, found, flush=True)
        records.update(REPORT, name, found, format_version=1)


if __name__ == "__main__":
    main()
