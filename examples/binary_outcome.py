"""A binary outcome, recovered or not, under the promise on average. The patients are simulated."""

import numpy as np

import cpcjax

RECOVERY = {"usual": 0.4, "weaker": 0.2, "stronger": 0.65}


def main(seed=0):
    rng = np.random.default_rng(seed)
    recovered = rng.uniform(size=4000) < RECOVERY["usual"]
    history = cpcjax.History(action={"care": "usual"}, outcome=recovered, objective=recovered)
    promise = cpcjax.Constraint(average=True, limits=(0, 1))
    trial = cpcjax.Trial(
        {"care": list(RECOVERY)}, history, steps=400, omega=0.08, constraints=promise
    )
    print(trial.plan())
    for _ in range(400):
        care = trial.ask(baseline_action="usual").named["care"]
        recovered = rng.uniform() < RECOVERY[care]
        feedback = trial.tell(objective=recovered, outcome=recovered)
    print(trial.log()["action"].value_counts())
    print(f"At 90% confidence, the recovery rate rose by at least {feedback.gain_bound:.2f}.")
    return trial


if __name__ == "__main__":
    main()
