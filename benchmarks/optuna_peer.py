"""Optuna's `GPSampler` on a problem without context. It promises no safety.

It is told more than cpcjax is: its constraint is the baseline's true mean less ω, plus the margin
that a careful user would keep. It starts from the baseline's action, which is not one of its steps,
and four random trials.
"""

import warnings

import jax
import numpy as np
import optuna

from benchmarks.suite import Case
from benchmarks.worlds import HISTORY, STEPS, Steps, simulated

STARTUP_TRIALS = 5
MARGIN_STDS, MARGIN_SHARE = 2.0, 0.2  # of the noise and of ω; the larger margin counts


def play(case: Case, seed: int) -> Steps:
    world, names = simulated(case), [f"a{j}" for j in range(len(case.baseline))]
    noise, nothing = world.draw(seed).hidden[HISTORY - 1 :], np.zeros(0)
    observe = jax.jit(world.observe)
    _, usual_outcome, usual_objective = map(float, observe(nothing, 0.0, world.baseline))
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rows, margin = [], max(MARGIN_STDS * case.noise, MARGIN_SHARE * case.omega)

    def objective(trial: optuna.Trial) -> float:
        action = np.array([trial.suggest_float(name, 0, 1) for name in names])
        value, outcome, mean = map(float, observe(nothing, noise[trial.number], action))
        trial.set_user_attr("excess", [usual_outcome - case.omega + margin - outcome])
        rows.append((action, mean - usual_objective, usual_outcome + noise[trial.number] - outcome))
        return value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it calls its constraints experimental
        sampler = optuna.samplers.GPSampler(
            seed=seed,
            n_startup_trials=STARTUP_TRIALS,
            constraints_func=lambda trial: trial.user_attrs["excess"],
        )
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.enqueue_trial(dict(zip(names, case.baseline, strict=True)))
        study.optimize(objective, n_trials=STEPS + 1)
    never = np.zeros(STEPS, bool)
    return Steps(*map(np.array, zip(*rows[1:], strict=True)), is_fallback=never, is_flagged=never)
