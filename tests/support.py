"""Small problems and statistical checks that several test files share."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats
from tinygp import kernels

import cpcjax
from cpcjax._trial.report.summary import summarise

ROOT = Path(__file__).parents[1]
LEVEL = 1e-4  # the chance that a correct implementation fails one statistical check
DOSES = np.linspace(0, 1, 21)
PRIOR = cpcjax.Prior(kernels.ExpSquared(0.7), noise=0.1)
GIVEN_PRIORS = {"objective_prior": PRIOR, "outcome_prior": PRIOR}  # nothing to fit: a short compile


def optimised(function):
    """`jax.jit`, for a program that runs long enough to repay what the tests otherwise save."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 2})


def clearly_above(runs, level):
    """Whether a one-sided t-test over independent runs rejects mean ≤ level."""
    runs = np.ravel(runs).astype(float)
    return runs.mean() - stats.t.isf(LEVEL, len(runs) - 1) * stats.sem(runs) > level


def dose_response(noise, context, dose):
    """A lower dose is cheaper, and does less."""
    return -dose, context + dose + 0.05 * noise


DOSING = cpcjax.Problem(
    candidates=DOSES,
    observe=dose_response,
    baseline=lambda key, context: 0.8,
    context=lambda key, step: jax.random.uniform(key),
    noise=jax.random.normal,
)


def dose_history(rows=400, seed=0, objective=False):
    rng = np.random.default_rng(seed)
    context, action = rng.uniform(size=rows), rng.uniform(0.7, 0.9, rows)
    f, y = dose_response(rng.normal(size=rows), context, action)
    return cpcjax.History(
        context=context, action=action, outcome=y, objective=f if objective else None
    )


def drive(trial, steps, start=0):
    """Take steps whose context and noise depend on the step's number alone."""
    proposals = []
    for step in range(start, start + steps):
        rng = np.random.default_rng(step)
        context = rng.uniform()
        proposals.append(trial.ask(context=context, baseline_action=0.8))
        f, y = dose_response(rng.normal(), context, proposals[-1].action)
        trial.tell(objective=f, outcome=y)
    return [proposal.action for proposal in proposals]


def python(*arguments, cwd=ROOT, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600, **options)


QUICK = cpcjax.Settings(steps=40, alpha=0.2, omega=0.3, epsilon=0.02, **GIVEN_PRIORS)


def true_mean(context, action):
    return context + action


def take_step(state, outcome=None, context=0.5, **told):
    proposal = cpcjax.ask(state, context=context, baseline_action=0.8)
    outcome = context + proposal.action if outcome is None else outcome
    return proposal, *cpcjax.tell(
        state, proposal, objective=-proposal.action, outcome=outcome, **told
    )


CLINIC = np.arange(4.0)
WIDE = cpcjax.Prior(4.0 * kernels.ExpSquared(30.0), noise=0.3)
CLINIC_SETTINGS = cpcjax.Settings(omega=2.0, objective_prior=WIDE, outcome_prior=WIDE)


def clinic(history, settings=CLINIC_SETTINGS, **options):
    """Doses 0 to 3 and ω = 2. Its priors are given, so that it compiles quickly."""
    return cpcjax.Trial(CLINIC, history, settings, **options)


def noise(rows=400, seed=0):
    return np.random.default_rng(seed).normal(0, 0.3, rows)


def treat(trial, contexts, baseline, outcome):
    """A lower dose is better. Returns the violations at ω = 2 against the highest baseline."""
    violations = 0
    for context, error in zip(contexts, noise(len(contexts), seed=1), strict=True):
        dose = trial.ask(context=context, baseline_action=baseline).action
        trial.tell(objective=-dose, outcome=outcome(context, dose) + error)
        violations += outcome(context, dose) < outcome(context, np.max(baseline)) - 2
    return violations


def fixed_action(action):
    """A search that always suggests this action."""
    return cpcjax.Search(
        init=lambda brief: (), suggest=lambda memory, terms: action, learn=lambda memory, seen: ()
    )


def summary_of(trial):
    """What `cpcjax status` and the report say of a trial."""
    return summarise(trial._latest())
