"""Optuna's sampler under the guard: it suggests, and cpcjax takes what the budget allows.

Needs `pip install optuna`.
"""

import numpy as np
import optuna

import cpcjax

STEPS, ALPHA, OMEGA, USUAL = 100, 0.1, 1.0, 0.8


def relief(dose, noise):
    """Y. A lower dose is cheaper, and below about 0.35 it gives up more than ω."""
    return 10 * dose / (dose + 0.1) + 0.1 * noise


def experiment(seed, guarded):
    """How many steps were violations, and the mean dose."""
    rng = np.random.default_rng(seed)
    history = cpcjax.History(action=USUAL, outcome=relief(USUAL, rng.normal(size=400)))
    trial = cpcjax.Trial(cpcjax.Box(0, 1), history, steps=STEPS, alpha=ALPHA, omega=OMEGA)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    doses, violations = [], 0
    for noise in rng.normal(size=STEPS):
        attempt = study.ask()
        dose = suggestion = attempt.suggest_float("dose", 0, 1)
        if guarded:
            dose = trial.ask(baseline_action=USUAL, suggestion=suggestion).action
            trial.tell(objective=-dose, outcome=relief(dose, noise))
        if dose == suggestion:  # Optuna minimises the dose, with a penalty for too little relief
            study.tell(attempt, dose + (relief(dose, noise) < history.outcome.mean() - OMEGA))
        else:
            study.tell(attempt, state=optuna.trial.TrialState.FAIL)
        doses.append(dose)
        violations += relief(dose, noise) < relief(USUAL, noise) - OMEGA
    return violations, np.mean(doses)


def main(seeds=12):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    found = {}
    for name, guarded in (("alone", False), ("guarded", True)):
        violations, doses = found[name] = np.array([experiment(s, guarded) for s in range(seeds)]).T
        print(f"{name}: {violations.mean():.1f} violations in {STEPS}, dose {doses.mean():.2f}")
    return found


if __name__ == "__main__":
    main()
