"""A dose-finding trial that moves to a second hospital. Every patient here is SIMULATED.

The outcome is the drop in systolic blood pressure, in mmHg. We look for doses with fewer side
effects, and accept a drop that is more than 6 mmHg below the usual dose's for 10% of patients.
The second hospital's patients are older, and their response varies more.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cpcjax

rng = np.random.default_rng(0)


def admit(count, mean_age):
    return pd.DataFrame({"age": rng.normal(mean_age, 9, count)})


def usual_dose(age):
    return np.where(age > 70, 40.0, 50.0)


def pressure_drop(age, dose):
    return 24 * dose / (dose + 12) - 0.1 * (age - 60) + rng.normal(0, np.exp((age - 60) / 50))


def main(folder):
    past = admit(1200, mean_age=58)
    past["dose"] = usual_dose(past["age"])
    past["drop"] = pressure_drop(past["age"], past["dose"])
    history = cpcjax.History(context=past[["age"]], action=past["dose"], outcome=past["drop"])
    path = Path(folder) / "pressure.trial"
    trial = cpcjax.Trial(
        np.arange(5.0, 65, 5), history, steps=80, alpha=0.1, omega=6.0, epsilon=0.02, path=path
    )
    print(trial.plan())

    for step in range(80):
        mean_age = 58 if step < 40 else 66
        if step == 40:  # weeks later, in a new process, at the second hospital
            trial = cpcjax.Trial.load(path)
            trial.reweight(admit(200, mean_age))  # ages alone: no outcomes are needed
        patient = admit(1, mean_age).iloc[0]
        proposal = trial.ask(context=patient, baseline_action=usual_dose(patient["age"]))
        side_effects = (proposal.action / 50) ** 2
        trial.tell(objective=-side_effects, outcome=pressure_drop(patient["age"], proposal.action))

    log = trial.log()
    print(log.groupby("reason")["action"].agg(["count", "mean"]))
    print(f"Simulated trial: {log['is_flagged'].sum()} flags, of at most {trial.state.budget}.")
    print("For a 60-year-old:", trial.recommend(context=60, baseline_action=50).action, "mg")
    trial.plot().savefig(Path(folder) / "pressure.png")
    return trial


if __name__ == "__main__":
    folder = tempfile.mkdtemp()
    main(folder)
    print("The record and its plot are in", folder)
