"""The plan's least ω is the true one, and it says when a promise is empty or out of reach."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Search, Settings, Trial
from cpcjax._trial.plan import advice
from tests.support import clearly_above

COPY = Search(init=lambda brief: (), suggest=lambda *_: 0.0, learn=lambda *_: ())
ON_AVERAGE = Constraint(average=True, limits=(-4.0, 4.0))


def normal(u):
    return jax.numpy.clip(jax.scipy.special.ndtri(u), -4, 4)


def mostly_zero(u):
    return (u > 0.85) * -jax.numpy.log((1 - u) / 0.15)


CASES = {
    "normal": (normal, Constraint(), {}),
    "with confidence": (normal, Constraint(), {"confidence": 0.9}),
    "mostly zero": (mostly_zero, Constraint(), {}),
    "on average": (normal, ON_AVERAGE, {}),
    "on average, in rounds": (normal, ON_AVERAGE, {"steps": 120, "batch": 40}),
}


def words(plan):
    return " ".join(str(plan).split())


@pytest.mark.release
@pytest.mark.parametrize("case", CASES)
def test_the_least_omega_keeps_an_equally_good_action_moving_and_is_not_much_too_large(case):
    """For each of several histories, fresh steps are run with the guard that it calibrates."""
    law, constraint, options = CASES[case]
    settings = Settings(omega=1.0, search=COPY, **options)
    for seed in range(3):
        outcome = np.asarray(law(np.random.default_rng(seed).uniform(size=400)))
        history = History(action=1.0, outcome=outcome, train_rows=200)
        plan = Trial([0.0], history, settings, constraints=constraint).plan()
        least = plan.promises[constraint.average].omega
        problem = cpcjax.Problem(
            candidates=np.array([0.0]),
            observe=jax.tree_util.Partial(observe, jax.tree_util.Partial(law)),
            baseline=usual,
            history=history,
            noise=jax.random.uniform,
            constraints=constraint,
        )
        runs = cpcjax.sweep(problem, settings, seeds=100, omega=[least, least / 1.25])
        shares = runs.fallbacks.values[0] / settings.steps
        print(case, least, shares.mean(axis=1))
        assert not clearly_above(shares[0], 0.2) and not clearly_above(-shares[1], -0.2)


def observe(law, u, context, action):
    return -action, law(u)


def usual(key, context):
    return 1.0


def plan_for(outcome, constraint=None, **options):
    history = History(action=1.0, outcome=outcome)
    return Trial([0.0], history, Settings(search=COPY, **options), constraints=constraint).plan()


NOISE = np.clip(np.random.default_rng(0).normal(size=400), -4, 4)


@pytest.mark.slow
def test_it_counts_the_first_round_and_names_the_change_that_helps_most():
    settings = Settings(steps=120, batch=40, omega=0.6, search=COPY)
    trial = Trial([0.0], History(action=1.0, outcome=NOISE), settings, constraints=ON_AVERAGE)
    plan, sheet = trial.plan(), trial.ask_batch({"id": range(40)}, baseline_action=1.0)
    assert plan.first_round == (~sheet["is_fallback"]).sum() < 20 and plan.fallback_share > 0.5
    promise = plan.promises[1]
    assert max(promise.with_smaller_rounds, promise.with_more_steps) < promise.omega
    assert f"Raise omega to {promise.omega:.3g}" in plan.advice and "would do" in plan.advice
    assert f"about {plan.first_round} units can leave" in words(plan)
    assert "If the actions tried are as good as the baseline's" in words(plan)
    assert f"keep about {plan.steps_to_confirm:.0f} steps for confirm" in words(plan)
    assert plan_for(NOISE, ON_AVERAGE, steps=120, batch=40, omega=promise.omega).advice == ""


@pytest.mark.release
def test_rare_large_revenues_make_the_promise_for_each_step_empty_and_leave_no_other():
    revenue = np.where(np.arange(4000) % 500 == 7, 500.0, 0.0)
    plan = plan_for(revenue, omega=0.05)
    assert any("can never be flagged" in x and "average" in x for x in plan.warnings)
    assert plan.advice.startswith("Nothing within reach can make omega = 0.05 work")
    mirrored = plan_for(-revenue, Constraint(minimize=True), omega=0.05)
    assert any("can never be flagged" in x for x in mirrored.warnings)
    clicks = plan_for(revenue / 500, Constraint(limits=(0, 1)), omega=0.001)
    assert any("can never be flagged" in x for x in clicks.warnings)
    assert plan_for(np.resize(NOISE, 4000), omega=20.0).warnings == ()
    both = [Constraint(omega=6.0), Constraint(omega=0.05)]
    (second,) = plan_for(np.c_[np.resize(NOISE, 4000), revenue], both).warnings
    assert "outcome of column 1 in the history can never be flagged" in second


@pytest.mark.slow
@pytest.mark.release
def test_a_reopened_trial_has_the_same_plan(tmp_path):
    """The ε that its file holds belongs to its own ω, and not to the others that a plan tries."""
    trial = Trial([0.0], History(action=1.0, outcome=NOISE), omega=0.3, path=tmp_path / "trial")
    assert str(Trial.load(tmp_path / "trial").plan()) == str(trial.plan())


@pytest.mark.parametrize("minimize", [False, True])
def test_it_says_when_the_history_fails_a_threshold(minimize):
    sign = -1 if minimize else 1
    limit = Constraint(threshold=sign * np.quantile(NOISE, 0.2), minimize=minimize)
    assert "20% of the history fails the threshold" in plan_for(sign * NOISE, limit).warnings[0]
    assert plan_for(sign * NOISE, replace(limit, threshold=sign * -9.0)).warnings == ()


@pytest.mark.release
def test_also_when_that_threshold_stands_beside_a_constraint_against_the_baseline():
    both = [Constraint(), Constraint(threshold=np.quantile(NOISE, 0.2))]
    assert (
        "20% of the history fails" in plan_for(np.c_[NOISE[::-1], NOISE], both, omega=6).warnings[0]
    )


@pytest.mark.release
@pytest.mark.filterwarnings("ignore")
def test_the_first_round_allows_for_units_whose_levels_a_short_history_lacks(monkeypatch):
    def first_rounds(seed):
        rng, levels = np.random.default_rng(seed), list("abcdefghijklmnop")
        units = pd.DataFrame({x: pd.Categorical(rng.choice(levels, 64), levels) for x in "xyz"})
        history = History(context=units[:40], action=1.0, outcome=NOISE[:40])
        settings = Settings(steps=96, batch=24, omega=1.2, search=COPY)
        trial = Trial([0.0], history, settings, constraints=ON_AVERAGE, seed=seed)
        plan = trial.plan()
        with monkeypatch.context() as patch:
            patch.setattr(advice, "unlike_share", lambda guard: 0.0)
            without = trial.plan().first_round
        sheet = trial.ask_batch(units[40:].assign(id=range(24)))
        warns = "will be unlike its rows" in words(plan)
        return plan.first_round, without, (~sheet["is_fallback"]).sum(), warns

    planned, without, moved, warns = np.mean([first_rounds(seed) for seed in range(6)], axis=0)
    assert abs(planned - moved) < max(moved / 3, 2) < without - moved and warns > 0.5
