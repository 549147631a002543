"""A clinic that gives 50 mg and tries less, for the tests of whole confirmations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpcjax import Constraint, History, Settings, Trial

DOSES, USUAL, TRIED = {"mg": [20.0, 30.0, 40.0, 50.0]}, {"mg": 50.0}, {"mg": 30.0}
AVERAGE = Constraint(average=True, limits=(0, 100))


class Clinic(NamedTuple):
    """The outcome is also the objective, unless that is to lower the dose."""

    effect: Callable = lambda age, mg: 0 * mg
    level: Callable = lambda age: 40 + 0 * age
    noise: float = 10.0
    lowers_the_dose: bool = False
    seed: int = 0

    def units(self, ids):
        """Each unit's age, and its outcome under the baseline, depend on its id alone."""
        draws = [np.random.default_rng([self.seed, id]) for id in ids]
        age = np.array([rng.uniform(40, 80) for rng in draws]).round(1)
        return age, self.level(age) + self.noise * np.array([rng.normal() for rng in draws])

    def history(self, rows=400, seed=0, shift=0):
        age, usual = self.units(10**6 * (seed + 1) + np.arange(rows))
        outcome = np.clip(usual + shift, 0, None).round(2)
        objective = np.full(rows, -50.0) if self.lowers_the_dose else outcome
        return History(context={"age": age}, action=USUAL, outcome=outcome, objective=objective)

    def trial(self, rows=400, confirm_at=None, preset="default", doses=DOSES, **options):
        settings = Settings(batch=20, confirm_at=confirm_at, preset=preset)
        options = {"steps": 400, "omega": 20.0, "seed": self.seed} | options
        return Trial(doses, self.history(rows), settings, **options)

    def ask(self, trial, count, **options):
        ids = int(trial.state.step) + len(trial.awaited) + np.arange(count)
        return trial.ask_batch({"id": ids, "age": self.units(ids)[0]}, **options)

    def results(self, sheet):
        age, usual = self.units(sheet["id"])
        mg = sheet["mg"].to_numpy()
        outcome = np.clip(usual + np.where(mg == 50, 0, self.effect(age, mg)), 0, 100).round(2)
        return pd.DataFrame(sheet).assign(
            outcome=outcome, objective=-mg if self.lowers_the_dose else outcome
        )

    def tell(self, trial, sheet):
        """A row with no result is given up."""
        results = sheet if sheet["outcome"].notna().any() else self.results(sheet)
        trial.tell_batch(results)
        for id in results["id"][results["outcome"].isna() & results["objective"].isna()]:
            trial.give_up(id)

    def play(self, trial, rounds, spoil=lambda results: results, size=20, **options):
        for _ in range(rounds):
            self.tell(trial, spoil(self.results(self.ask(trial, size, **options))))
        return trial


SAMPLED = Clinic(lambda age, mg: 20 - abs(mg - 30), lambda age: age - 20, noise=4.0)
