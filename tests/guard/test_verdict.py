"""The verdict adopts a good policy soon, and a bad one in at most a share δ of runs."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Reason, Rules, Search, Settings, Trial, confirm, verdict
from cpcjax._guard import permit
from cpcjax._guard.confirmation import sequences
from tests.support import DOSES, DOSING, GIVEN_PRIORS, LEVEL, clearly_above, dose_history

RUNS, DELTA, STEPS = 2000, 0.05, 200
EPSILON = 0.01  # the controls' misses count against a policy, so a verdict wants few of them
MOST_WRONG = stats.binom.isf(LEVEL, RUNS, DELTA)
PROMISES = {"each step": Constraint(), "on average": Constraint(average=True, limits=(-60.0, 10.0))}
OMEGAS = {"each step": 4.5, "on average": 0.8}


def fixed(action=0.0):
    """New functions each time, so that a patched guard is compiled afresh."""
    return Search(
        init=lambda _: (),
        suggest=lambda *_: action,
        learn=lambda *_: (),
        recommend=lambda *_: action,
    )


class World(eqx.Module):
    """The baseline is action −1, and the noise has deviation 1. The context is the time."""

    constraint: Constraint
    gain: float = 0.0
    drift: float = 0.0  # of the objective, over the run
    outcome_drift: float = 0.0
    disasters: float = 0.0  # the share of units whose outcome any other action ruins

    def __call__(self, key):
        def observe(draws, time, action):
            moved, noise = action != -1, jnp.clip(jax.scipy.special.ndtri(draws[0]), -4, 4)
            value = noise + moved * self.gain
            is_ruined = moved & (draws[1] < self.disasters)
            outcome = jnp.where(is_ruined, -60, value + self.outcome_drift * time)
            return value + self.drift * time, outcome

        return cpcjax.Problem(
            candidates=np.arange(50.0),
            observe=observe,
            baseline=lambda key, time: -1.0,
            context=lambda key, step: jnp.maximum(step, 0) / STEPS,
            noise=lambda key: jax.random.uniform(key, (2,)),
            constraints=self.constraint,
        )


def simulate(promise, seeds=RUNS, search=None, confirm_at=0, omega=None, **world):
    """The checks of the contexts are off, so that the verdict alone must cope with the drift."""
    settings = Settings(
        steps=STEPS + confirm_at,
        omega=omega or OMEGAS[promise],
        epsilon=EPSILON,
        confirm_at=confirm_at,
        search=search or FIXED,
        preset=Rules(check_overlap=False),
    )
    return cpcjax.sweep(World(PROMISES[promise], **world), settings, seeds=seeds).squeeze()


FIXED = fixed()


def ever_adopted(runs):
    return int((runs.running_decision == 1).any("step").sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:in up to")
@pytest.mark.parametrize("promise", PROMISES)
def test_a_policy_that_is_no_better_or_unsafe_is_seldom_adopted(promise):
    worlds = {
        "no better": {},
        "all outcomes drift up": {"drift": 3.0, "outcome_drift": 3.0},
        "the objective alone drifts up": {"drift": 3.0},
        "rare disasters": {"gain": 1.5, "disasters": 0.12 if promise == "each step" else 0.04},
    }
    for name, world in worlds.items():
        runs = simulate(promise, **world)
        print(promise, name, ever_adopted(runs), float((runs.decision == -1).mean()))
        assert ever_adopted(runs) <= MOST_WRONG
        assert ((runs.decision == 1) & (runs.decision_is_right == 0)).sum() <= MOST_WRONG


@pytest.mark.slow
def test_with_an_ordinary_interval_read_at_every_step_it_is_not(monkeypatch):
    def by_z_test(offset, count, squares, rho, delta):
        return (count > 10) & (count * jnp.abs(offset) > 1.96 * jnp.sqrt(squares))

    monkeypatch.setattr(sequences, "excludes", by_z_test)
    runs = simulate("on average", search=fixed(), omega=20.0)
    print(ever_adopted(runs))
    assert ever_adopted(runs) > MOST_WRONG


@pytest.mark.slow
def test_without_the_coin_a_drift_is_taken_for_a_gain(monkeypatch):
    monkeypatch.setattr(permit, "is_control", lambda guard, terms: jnp.array(False))
    runs = simulate("each step", 200, fixed(), drift=3.0, outcome_drift=3.0)
    print(ever_adopted(runs))
    assert ever_adopted(runs) > stats.binom.isf(LEVEL, 200, DELTA)


@pytest.mark.slow
@pytest.mark.parametrize("promise", PROMISES)
def test_without_the_exact_bounds_rare_disasters_are_missed(promise, monkeypatch):
    monkeypatch.setattr(sequences, "highest_rate", lambda events, count, delta: events / count)
    monkeypatch.setattr(sequences, "empirical_bernstein_margin", lambda v, *_: jnp.sqrt(8 * v))
    disasters = 0.12 if promise == "each step" else 0.04
    runs = simulate(promise, 200, fixed(), gain=1.5, disasters=disasters)
    print(ever_adopted(runs))
    assert ever_adopted(runs) > stats.binom.isf(LEVEL, 200, DELTA)


def best_of_fifty():
    """Try each of 50 actions once, and recommend the one that did best."""
    return Search(
        init=lambda brief: jnp.full(50, -jnp.inf),
        suggest=lambda seen, terms: 1.0 * terms.step,
        learn=lambda seen, step: seen.at[step.action[0].astype(int)].max(step.objective),
        recommend=lambda seen, terms: 1.0 * seen.argmax(),
    )


@pytest.mark.release
def test_the_best_looking_of_fifty_equal_actions_is_seldom_adopted():
    runs = simulate("each step", search=best_of_fifty(), confirm_at=50)
    searched, later = runs.isel(step=slice(50)), runs.isel(step=slice(50, None))
    taken = later.action.where(~later.is_fallback)
    assert (taken.min("step") == taken.max("step")).all()  # the search learns no more
    # The control judges the winner by the search's own result, with a one-sided test at δ.
    naive = int((searched.objective.max("step") > stats.norm.isf(DELTA)).sum())
    print(ever_adopted(runs), naive)
    assert ever_adopted(runs) <= MOST_WRONG < naive


@pytest.mark.slow
@pytest.mark.parametrize("promise", PROMISES)
def test_a_clearly_better_policy_is_adopted_at_the_least_omega_of_the_plan(promise):
    seen = np.random.default_rng(0).normal(size=400)
    options = {"settings": Settings(steps=STEPS, omega=1, epsilon=EPSILON, search=FIXED)}
    trial = Trial(
        [0.0], History(action=-1.0, outcome=seen), constraints=PROMISES[promise], **options
    )
    omega = trial.plan().promises[list(PROMISES).index(promise)].omega
    runs = simulate(promise, omega=omega, gain=1.5)
    holds = (runs.estimated_gain_low <= 1.5) & (runs.estimated_gain_high >= 1.5)
    print(promise, omega, ever_adopted(runs), float((runs.decision == 1).mean()), int(holds.sum()))
    assert ever_adopted(runs) >= stats.binom.ppf(LEVEL, RUNS, 0.9) and (~holds).sum() <= MOST_WRONG
    assert np.allclose(runs.true_gain, 1.5) and (runs.decision_is_right == runs.decision).all()
    worse = simulate(promise, 100, omega=8.0, gain=-1.5)
    assert clearly_above((worse.decision == -1) & (worse.decision_is_right == 1), 0.5)


def start(objective=True, **options):
    seen = np.random.default_rng(0).normal(size=400)
    history = History(action=-1.0, outcome=seen, objective=seen if objective else None)
    settings = Settings(steps=STEPS, omega=6.0, epsilon=EPSILON, search=FIXED)
    return cpcjax.init([0.0], history, settings, **options)


def take(state, steps, gain=3.0, level=0.0):
    for noise in np.random.default_rng(int(state.step)).normal(size=steps):
        proposal = cpcjax.ask(state, baseline_action=-1.0)
        value = noise + gain * (not proposal.is_fallback)
        state, _ = cpcjax.tell(state, proposal, objective=level + value, outcome=value)
    return state


@pytest.mark.slow
def test_the_pure_functions_from_no_verdict_to_one():
    state = start()
    before = verdict(state)
    assert (
        before.decision == "undecided" and not before.is_started and 40 < before.steps_needed < 200
    )
    assert "no verdict yet" in str(before) and f"{before.steps_needed:.0f} steps" in str(before)
    state = take(confirm(state), 30)
    middle = verdict(state)
    assert middle.decision == "undecided" and middle.objective.low > 0 and not middle.is_safe
    assert "not yet been shown to be safe" in str(middle) and 0 < middle.steps_needed < 150
    with pytest.warns(UserWarning, match="frozen already"):
        assert confirm(state) is state
    with pytest.raises(ValueError, match="suggestion cannot be taken"):
        cpcjax.ask(state, baseline_action=-1.0, suggestion=3.0)
    with pytest.warns(UserWarning, match="starts afresh"):
        other = confirm(state, action=3.0)
    assert verdict(other).evidence == 0 and verdict(other).confidence == 1 - DELTA / 2
    assert cpcjax.recommend(other, baseline_action=-1.0).action == 3
    state = take(state, STEPS - 30)
    last = verdict(state)
    assert last.decision == "adopt" and last.objective.low < 3 < last.objective.high
    assert str(last).startswith("Adopt") and last.evidence == STEPS and last.steps_left == 0
    with pytest.raises(ValueError, match="none is left for a confirmation"):
        confirm(state, action=3.0)
    assert verdict(jax.jit(confirm)(state, action=3.0)).decision == "adopt"


@pytest.mark.slow
def test_an_objective_that_the_history_lacks_may_be_of_any_size():
    found = verdict(take(confirm(start(objective=False)), 100, level=1e4))
    assert 1.5 < found.objective.low < 3 < found.objective.high < 4.5


def test_evidence_stops_at_the_first_awaited_step_and_a_missing_result_counts_as_the_worst():
    state, asked = confirm(start()), []
    for _ in range(12):
        asked.append(cpcjax.ask(state, baseline_action=-1.0))
        state = cpcjax.hold(state, asked[-1])
    assert {int(x.reason) for x in asked} == {Reason.CANDIDATE, Reason.CONTROL}
    for proposal in asked[:3] + asked[4:]:
        state, _ = cpcjax.tell(state, proposal, objective=1.0, outcome=1.0)
    assert verdict(state).steps == 3
    found = [
        verdict(cpcjax.tell(state, asked[3], **told)[0])
        for told in (
            {"objective": 1.0, "outcome": 1.0},
            {"objective": 1.0, "outcome": 1.0, "action": 7.0},
            {"objective": None, "outcome": None},
        )
    ]
    assert [(x.steps, x.missing) for x in found] == [(12, 0), (12, 0), (12, 1)]
    assert "Another action" in str(found[1]) and "A result is missing" in str(found[2])


def test_runs_with_one_seed_and_other_histories_toss_other_coins():
    def coins(seed):
        history = History(action=-1.0, outcome=np.random.default_rng(seed).normal(size=400))
        state = cpcjax.init([0.0], history, Settings(steps=STEPS, omega=6.0, search=FIXED))
        return jax.random.key_data(state.guard.coins).tolist()

    assert coins(0) == coins(0) != coins(1)


def test_a_search_that_recommends_nothing_has_no_policy():
    state = cpcjax.init(
        [0.0],
        None,
        Settings(search=replace(FIXED, recommend=None)),
        constraints=Constraint(threshold=-9.0),
    )
    with pytest.raises(ValueError, match="no policy to confirm"):
        confirm(state)
    assert verdict(take(confirm(state, action=0.0), 100)).decision == "adopt"


def test_the_self_normalised_rule_leaves_in_far_values_which_the_interval_does_not_hide():
    """Twelve equal gains rule out their neighbours, and not a 0 that lies very far away."""
    tuning = jnp.array(12.0), jnp.array(0.0), jnp.array(1.0), jnp.array(DELTA)
    assert np.isfinite(sequences.self_normalised_radius(*tuning))
    assert sequences.excludes(jnp.array(1.0), *tuning) and not sequences.excludes(
        jnp.array(99.0), *tuning
    )


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", pytest.param("paper", marks=pytest.mark.release)])
@pytest.mark.release
def test_a_built_in_search_in_single_precision_with_late_outcomes(preset):
    priors = GIVEN_PRIORS if preset == "paper" else {}
    settings = Settings(steps=STEPS, omega=0.6, confirm_at=30, delay=2, preset=preset, **priors)
    with jax.enable_x64(False):
        runs = cpcjax.sweep(DOSING, settings, seeds=48).squeeze()
        state = cpcjax.init(DOSES, dose_history(objective=True), replace(settings, confirm_at=None))
        overall = cpcjax.recommend(state, baseline_action=0.8)
    print(preset, runs.decision.values, runs.decision_is_right.values, runs.true_gain.values)
    wrong = (runs.decision == 1) & (runs.decision_is_right == 0)
    assert runs.estimated_gain.dtype == np.float32
    assert wrong.sum() <= stats.binom.isf(LEVEL, wrong.size, DELTA)
    assert preset == "paper" or clearly_above(runs.decision == 1, 0.3)
    assert overall.gain.low <= overall.gain.estimate <= overall.gain.high
