"""Trials under the randomised promise: with no history or a poor one, beside the other features."""

import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from benchmarks import rounds
from cpcjax import Constraint, History, Settings, Trial
from tests.support import clearly_above, summary_of

pytestmark = pytest.mark.filterwarnings("ignore:only .* units leave the baseline")
PROMISE = Constraint(average=True, limits=(0, 100), randomised=True)
GAINS = {"usual": 0, "worse": -20, "same": 0, "better": 20, "added": 35}
OPTIONS = pd.DataFrame({"drug": ["usual", "worse", "same", "better"]})
SETTINGS = Settings(steps=192, omega=12.0, batch=24)


def units(first, count=24):
    ids = np.arange(first, first + count)
    return pd.DataFrame({"id": ids, "site": np.array(["north", "south"])[ids % 2]})


def results(sheet):
    noise = [np.random.default_rng(id).normal(0, 8) for id in sheet["id"]]
    level = 35 + 10 * (sheet["site"] == "north")
    return np.clip(level + sheet["drug"].map(GAINS).astype(float) + noise, 0, 100)


def play(trial, count, change=lambda sheet: sheet, **options):
    for _ in range(count):
        sheet = trial.ask_batch(units(int(trial.state.guard.issued)), **options)
        trial.tell_batch(change(sheet.assign(outcome=results(sheet))))


def past(rows, drugs=("usual",), rise=0):
    table = units(10_000, rows).assign(drug=np.resize(np.repeat(drugs, 2), rows))
    return table[["site"]], table[["drug"]], np.clip(results(table) - rise, 0, 100)


@pytest.mark.slow
def test_a_whole_trial_from_contexts_alone(tmp_path):
    """It is minimised, loses results, has an exclusion, grows, is reopened, and ends adopted."""
    history = History(context=units(0, 10)[["site"]], action={"drug": "usual"})
    low, path = replace(PROMISE, minimize=True), tmp_path / "t"
    trial = Trial(OPTIONS, history, SETTINGS, constraints=low, objective="outcome", path=path)

    def mirrored(sheet):
        return sheet.assign(outcome=100 - sheet["outcome"])

    play(trial, 1, lambda sheet: mirrored(sheet).iloc[2:], exclude={"drug": "same"})
    assert "same" not in set(trial.log()["action"]) and trial.log()["is_fallback"].mean() < 0.7
    trial.give_up(0)  # and unit 1 never comes back at all
    play(trial, 2, mirrored)
    trial.add_candidates({"drug": ["added"]})
    trial.extend(steps=48)
    play(trial, 2, mirrored)
    trial.correct(id=5, outcome=50.0)
    before, trial = trial.log(), Trial.load(path)
    pd.testing.assert_frame_equal(trial.log(), before)
    assert "added" in set(before["action"])
    trial.confirm(action={"drug": "added"})
    play(trial, 3, mirrored)
    verdict, log, summary = trial.verdict(), trial.log(), summary_of(trial)
    assert verdict.decision == "adopt" and verdict.objective.low < 35 < verdict.objective.high
    gain, (account,) = log["action"].map(GAINS).astype(float), summary.promises
    assert 0 < log["gain_bound"].iloc[-1] < gain.mean() and not summary.checks
    assert "randomised controls" in account.promise and account.allowed == 12 * 240
    assert -account.estimate == pytest.approx(gain.sum(), rel=0.25)


@pytest.mark.release
@pytest.mark.parametrize("kind", ["old", "small", "mixed"])
def test_a_poor_history_stops_nothing(kind):
    drugs = ("usual", "worse", "better") if kind == "mixed" else ("usual",)
    context, action, outcome = past(5 if kind == "small" else 60, drugs, 30 * (kind == "old"))
    history, weights = History(context=context, action=action, outcome=outcome), None
    if kind == "mixed":
        weights = cpcjax.Weights(baseline_action={"drug": "usual"})
    trial = Trial(
        OPTIONS, history, SETTINGS, constraints=PROMISE, objective="outcome", weights=weights
    )
    play(trial, 6)
    log = trial.log()
    assert not {"SHIFT", "OUTCOME_SHIFT", "NO_OVERLAP"} & set(log["reason"])
    assert (log["action"].iloc[-48:] == "better").mean() > 0.45
    assert abs(log["bound"].iloc[-24:].mean() - 40) < 8  # Ŷ has caught up with the present
    assert trial.plan().randomised.omega < np.inf


@pytest.mark.slow
@pytest.mark.release
def test_the_plan_advises_it_for_a_short_history_and_not_for_rare_successes():
    context, action, outcome = past(24)
    settings, plain = replace(SETTINGS, omega=8.0), replace(PROMISE, randomised=False)
    history = History(context=context, action=action, outcome=outcome)
    plan = Trial(OPTIONS, history, settings, constraints=plain).plan()
    assert "randomised=True" in plan.advice and plan.randomised.omega < plan.promises[1].omega
    assert re.search(rf"randomised +{plan.randomised.omega:.3g} ", str(plan))
    rare = 100.0 * (np.arange(2000) % 20 == 0)
    history = History(action={"drug": "usual"}, outcome=rare)
    plan = Trial(OPTIONS, history, replace(SETTINGS, omega=5.0), constraints=PROMISE).plan()
    assert plan.promises[1].omega < plan.randomised.omega
    assert "The promise on average" in plan.advice


@pytest.mark.slow
def test_beside_the_other_promises_each_keeps_its_own_accounts():
    """The hostile action harms the outcome that is randomised, or else the one with a history."""

    def problem(harm):
        def observe(noise, context, action):
            return action, jax.numpy.clip(50 + 10 * noise - action * harm, 0, 100)

        return cpcjax.Problem(
            candidates=np.arange(2.0),
            observe=observe,
            baseline=lambda key, context: 0.0,
            noise=lambda key: jax.random.normal(key, (3,)),
            history=200,
            constraints=[PROMISE, replace(PROMISE, randomised=False), Constraint(omega=45.0)],
        )

    def make(key):
        return problem(30.0 * (np.arange(3) == jax.random.randint(key, (), 0, 3)))

    hostile = cpcjax.Search(init=lambda _: (), suggest=lambda *_: 1.0, learn=lambda *_: ())
    settings = Settings(steps=150, omega=8.0, alpha=0.2, batch=5, search=hostile)
    runs = cpcjax.testing.assert_keeps_promise(make, settings, runs=300)
    assert clearly_above(150 - runs["fallbacks"], 20)
    with pytest.raises(AssertionError, match="lost more than omega"):
        cpcjax.testing.assert_keeps_promise(make, settings, runs=300, guarded=False)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_box_in_single_precision_under_every_method_and_with_a_verdict(preset):
    def observe(noise, context, dose):
        found = jax.numpy.clip(30 + 40 * dose + 5 * context + 8 * noise, 0, 100)
        return found, found

    problem = cpcjax.Problem(
        candidates=cpcjax.Box(np.float32(0), np.float32(1), points=32),
        observe=observe,
        baseline=lambda key, context: 0.4,
        context=lambda key, step: jax.random.normal(key) + step / 100,
        noise=jax.random.normal,
        history=None,
        constraints=PROMISE,
    )
    settings = Settings(steps=160, omega=10.0, delay=5, confirm_at=80, preset=preset)
    runs = cpcjax.sweep(problem, settings, seeds=24, methods=["cpc", "oracle", "bo"])
    assert runs["outcome"].dtype == np.float32 and not runs["shifted"].any()
    assert (runs["final_gain_bound"] <= 1e-3 - runs["average_shortfall"]).sum("seed").min() >= 16
    assert clearly_above(-runs["average_shortfall"].sel(methods="cpc").values, 2)
    assert (runs["decision"].sel(methods="cpc") == 1).mean() > 0.5 or preset == "paper"


@pytest.mark.slow
@pytest.mark.release
def test_with_no_history_at_all_and_a_threshold(tmp_path):
    constraints = [PROMISE, Constraint(threshold=2.0, minimize=True)]
    trial = Trial(np.arange(5.0), steps=60, omega=20.0, confidence=0.95, constraints=constraints)
    assert trial.plan().randomised.omega < 40
    for _ in range(60):
        dose = trial.ask(baseline_action=1.0).action
        trial.tell(objective=dose, outcome=[40 + 5 * dose, dose - 0.5])
    assert trial.recommend(baseline_action=1.0).action == 2 and trial.plot().axes
    trial.report(tmp_path / "report.html")
    assert trial.state.flags <= trial.state.budget


@pytest.mark.slow
@pytest.mark.release
def test_the_plates_gain_with_no_past_outcome(data):
    study = rounds.STUDIES["plates with no history"]
    table = rounds.read(study, data)
    populations = [rounds.draw(study, table, seed) for seed in range(100, 124)]
    choices = [rounds.play(study, units, seed) for seed, units in enumerate(populations)]
    found = rounds.summarise(study, populations, choices)
    assert found["gain"][0] >= 5 and not found["broken_promises"]
