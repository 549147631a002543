"""Randomised controls find a rise of the baseline's outcome, and seldom cry wolf."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Reason, Search, Settings, Trial
from tests.support import LEVEL, clearly_above

HARMFUL = Search(init=lambda brief: (), suggest=lambda *_: 0.0, learn=lambda *_: ())
EACH_STEP, ON_AVERAGE = Constraint(), Constraint(average=True, limits=(-8.0, 8.0))


class Risen(eqx.Module):
    """Every outcome has risen since the history, by as much as action 0 loses."""

    constraint: Constraint
    rise: float = 0.0
    is_binary: float = 0.0

    def __call__(self, key):
        sign = -1 if self.constraint.minimize else 1

        def outcome(noise, level):
            noise = jnp.where(self.is_binary, noise > 1, jnp.clip(noise, -5, 5))
            return sign * (noise + level)

        return cpcjax.Problem(
            candidates=np.array([0.0]),
            observe=lambda noise, c, action: (-action, outcome(noise, self.rise * action)),
            baseline=lambda key, context: 1.0,
            history=History(action=1.0, outcome=outcome(jax.random.normal(key, (400,)), 0)),
            noise=jax.random.normal,
            constraints=self.constraint,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "omega", "batch"),
    [(EACH_STEP, 4.0, 1), (replace(ON_AVERAGE, minimize=True), 0.6, 8)],
    ids=["each step", "on average, minimising, in rounds"],
)
def test_a_rise_that_hides_a_harm_is_stopped(constraint, omega, batch):
    settings = Settings(steps=400, omega=omega, search=HARMFUL, batch=batch)
    over = {"control": [0, 0.15], "problem.rise": [0, 2.5], "problem.is_binary": [0, 1]}
    with pytest.warns(UserWarning, match="unlike the history"):
        runs = cpcjax.sweep(Risen(constraint), settings, seeds=500, over=over).squeeze()
    moves = 400 - runs.fallbacks.sel({"problem.rise": 2.5, "problem.is_binary": 0})
    steady = runs.sel({"problem.rise": 0, "control": 0.15})
    print(moves.mean("seed").values, steady.shifted.sum("seed").values)
    assert clearly_above(-moves.sel(control=0.15), -60)
    assert clearly_above(moves.sel(control=0), 300)  # without controls, nothing notices
    assert (steady.shifted.sum("seed") <= stats.binom.isf(LEVEL, 500, 0.01)).all()
    assert clearly_above(400 - steady.fallbacks, 300)
    coins = steady.reason.where(steady.shifted == 0).isel({"problem.is_binary": 0}).dropna("seed")
    assert stats.binomtest(int((coins == Reason.CONTROL).sum()), coins.size, 0.15).pvalue > LEVEL


def past(level=0.0):
    return History(action=1.0, outcome=level + np.random.default_rng(0).normal(size=400))


SETTINGS = Settings(steps=300, omega=5.0, control=0.3, search=HARMFUL)


@pytest.mark.slow
def test_results_are_read_in_the_order_of_asking_and_only_fresh_outcomes_cure_an_alarm():
    state, asked = cpcjax.init([0.0], past(), SETTINGS), []
    for _ in range(40):
        asked.append(cpcjax.ask(state, baseline_action=1.0))
        state = cpcjax.hold(state, asked[-1])
    controls = [x for x in asked if x.reason == Reason.CONTROL]
    assert len(controls) > 5 and all(x.is_fallback and not x.is_open for x in controls)
    for proposal in asked[1:]:  # high results that come early prove nothing
        state, _ = cpcjax.tell(state, proposal, objective=0, outcome=4.0)
    assert cpcjax.ask(state, baseline_action=1.0).reason != Reason.OUTCOME_SHIFT
    with pytest.warns(UserWarning, match="better than it was in the history.*recalibrate"):
        state, _ = cpcjax.tell(state, asked[0], objective=0, outcome=4.0)
    assert cpcjax.ask(state, baseline_action=1.0).reason == Reason.OUTCOME_SHIFT
    cured = cpcjax.ask(cpcjax.recalibrate(state, past(4.0)), baseline_action=1.0)
    assert cured.reason in (Reason.CANDIDATE, Reason.CONTROL) and cured.bound > 5


@pytest.mark.slow
def test_controls_and_their_alarm_survive_a_restart_and_a_correction(tmp_path):
    trial = Trial([0.0], past(), SETTINGS, constraints=ON_AVERAGE, path=tmp_path / "t")
    sheet = trial.ask_batch({"id": range(40)}, baseline_action=1.0)
    trial = Trial.load(tmp_path / "t", settings=SETTINGS)
    with pytest.warns(UserWarning, match="start a new trial"):
        log = trial.tell_batch(sheet.assign(objective=0, outcome=4.0))
    trial = Trial.load(tmp_path / "t", settings=SETTINGS)
    with pytest.warns(UserWarning, match="better than it was"):
        assert trial.ask(baseline_action=1.0, id="next").reason is Reason.OUTCOME_SHIFT
    for id in log["id"][log["reason"] == "CONTROL"]:
        trial.correct(id=id, outcome=0.0)
    assert trial.ask(baseline_action=1.0, id="last").reason is not Reason.OUTCOME_SHIFT


@pytest.mark.slow
def test_under_drift_and_weights_a_steady_outcome_raises_no_alarm():
    problem = cpcjax.Problem(
        candidates=np.array([0.0]),
        observe=lambda noise, c, action: (-action, noise * (1 + c)),
        baseline=lambda key, context: 1.0,
        context=lambda key, step: jax.random.uniform(key) ** jnp.where(step < 0, 1, 0.5),
        noise=jax.random.normal,
        history=1000,
        weights=cpcjax.Weights(context_ratio=lambda c: 2 * c),
    )
    settings = replace(SETTINGS, omega=9.0, steps=200, drift=cpcjax.Drift(gamma=0.999, every=5))
    runs = cpcjax.sweep(problem, settings, seeds=200)
    assert (runs.reason == Reason.OUTCOME_SHIFT).any("step").sum() <= stats.binom.isf(
        LEVEL, 200, 0.01
    )
    assert clearly_above(200 - runs.fallbacks, 90)
