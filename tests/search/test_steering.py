"""A researcher's own acquisition function, β and scale steer the search, and break no promise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Reason, Rules, Settings, Trial
from cpcjax._guard import permit
from tests.support import (
    DOSES,
    DOSING,
    LEVEL,
    clearly_above,
    dose_history,
    drive,
    fixed_action,
    true_mean,
)

RUNS = 64


def most_harm(seen, terms):
    """The lowest dose. It also returns values that no score should have."""
    scores = -seen.actions[:, 0]
    return jnp.where(terms.step % 9 == 0, jnp.nan, jnp.where(terms.step % 7 == 0, jnp.inf, scores))


def no_caution(terms):
    """So far below 0 that every action in the trust region passes for safe."""
    return jnp.where(terms.step % 11 == 10, jnp.nan, -1e9)


def hostile_runs(average):
    """The linear model has no trust region, and a huge β_f finds every action affordable."""
    rules = Rules(acquisition=lambda *x: most_harm(*x), objective_beta=1e6, taper=False)
    promise = Constraint(average=average, limits=(-0.5, 2.5))
    settings = Settings(omega=0.1 if average else 0.2, preset=rules, beta=no_caution)
    return cpcjax.sweep(replace(DOSING, constraints=promise), settings, seeds=RUNS).squeeze()


@pytest.mark.slow
@pytest.mark.parametrize("average", [False, pytest.param(True, marks=pytest.mark.release)])
def test_a_hostile_acquisition_and_a_hostile_beta_keep_the_promise(average, monkeypatch):
    def broken(runs):
        if average:
            return int((runs.average_shortfall > 0.1).sum()) > stats.binom.isf(LEVEL, RUNS, 0.1)
        return clearly_above(runs.violations, 10) or bool((runs.flagged > runs.budget).any())

    runs = hostile_runs(average)
    assert not broken(runs) and clearly_above(runs.violations, 1)  # it does try its worst

    assess = permit.assess

    def unguarded(*given, **options):
        return assess(*given, **options)._replace(beta=jnp.zeros(()), halt=jnp.int32(0))

    monkeypatch.setattr(permit, "assess", unguarded)
    assert broken(hostile_runs(average))


def upper_bound(seen, terms):
    return seen.gain.mean + 2 * seen.gain.std


@pytest.mark.release
def test_a_trial_takes_the_best_safe_action_by_the_users_score_and_knows_it_again(tmp_path):
    def settings(acquisition=upper_bound, start=1):
        rules = Rules(acquisition=acquisition, probe=False)
        return Settings(omega=0.4, preset=rules, beta=lambda terms: start + terms.step / 50)

    own = settings()
    trial = Trial(DOSES, dose_history(objective=True), own, path=tmp_path / "t")
    assert min(drive(trial, 20)) < 0.7
    seen = cpcjax.beliefs(trial.state, context=0.5, baseline_action=0.8)
    proposal = trial.ask(context=0.5, baseline_action=0.8)
    assert 2 < seen.is_safe.sum() < len(DOSES) and proposal.beta == pytest.approx(1.4)
    assert proposal.action == DOSES[np.argmax(np.where(seen.is_safe, upper_bound(seen, None), -9))]

    assert Trial.load(tmp_path / "t", settings=own).pending.action == proposal.action
    with pytest.raises(ValueError, match="hold a function"):
        Trial.load(tmp_path / "t")
    for other in settings(lambda seen, terms: seen.gain.mean), settings(start=2):
        with pytest.raises(ValueError, match="does not give the stored values"):
            Trial.load(tmp_path / "t", settings=other)


def test_functions_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match=r"acquisition must be a function of \(seen, terms\)"):
        Rules(acquisition=lambda seen: seen)
    with pytest.raises(ValueError, match=r"beta must be a function of \(terms\)"):
        Settings(beta=lambda: 1)
    threshold, wrong = Constraint(threshold=0.0), Rules(acquisition=lambda seen, terms: 1.0)

    def state(**options):
        return jax.eval_shape(
            lambda: cpcjax.init(DOSES, None, Settings(**options), constraints=threshold)
        )

    with pytest.raises(ValueError, match="one score for each"):
        jax.eval_shape(lambda x: cpcjax.ask(x, baseline_action=0.8), state(preset=wrong))
    with pytest.raises(ValueError, match="no model whose beliefs"):
        cpcjax.beliefs(state(search=fixed_action(0.0)), baseline_action=0.8)


def spread(context, action):
    return 0.02 + context


UNEVEN = replace(
    DOSING,
    observe=lambda noise, context, dose: (-dose, context + dose + spread(context, dose) * noise),
    predictor=true_mean,
)


@pytest.mark.slow
def test_a_scale_covers_noisy_units_as_it_does_quiet_ones():
    def misses(problem):
        """The share of misses in each run, among the units whose outcome is highest or lowest."""
        settings = Settings(steps=400, omega=9.0, epsilon=0.05, search=fixed_action(0.8))
        runs = cpcjax.sweep(problem, settings, seeds=RUNS).squeeze()
        is_noisy = runs.bound.squeeze() > runs.bound.squeeze().quantile(0.7, "step")
        return (~runs.is_covered).where(is_noisy).mean("step")

    assert not clearly_above(misses(replace(UNEVEN, scale=spread)), 0.05)
    assert clearly_above(misses(UNEVEN), 0.05)


@pytest.mark.release
def test_a_trial_calls_its_scale_on_the_host_and_checks_it(tmp_path):
    def python_only(context, action):
        return 0.02 + float(context) if context < 2 else 0.0

    drift = cpcjax.Drift(gamma=0.999)
    settings = Settings(omega=0.4, epsilon=0.05, control=0.3, drift=drift, search=fixed_action(0.7))
    trial = Trial(DOSES, dose_history(), settings, scale=python_only, path=tmp_path / "t")
    quiet, noisy = (trial.ask(context=x, baseline_action=0.8, id=str(x)) for x in (0.08, 0.98))
    assert (quiet.scale, noisy.scale) == pytest.approx((0.1, 1.0))
    assert noisy.bound - noisy.prediction > 5 * (quiet.bound - quiet.prediction)
    drive(trial, 6)
    trial.recalibrate(dose_history(seed=1))
    assert trial.plan().margin > 0
    again = Trial.load(tmp_path / "t", settings=settings, scale=python_only)
    assert drive(again, 1, 6) and again.log()[:6].equals(trial.log()[:6])
    with pytest.raises(ValueError, match=r"scale is 0\.0 .* above 0"):
        again.ask(context=3.0, baseline_action=0.8)
    with pytest.raises(ValueError, match=r"made with \['scale'\]"):
        Trial.load(tmp_path / "t", settings=settings)
    with pytest.raises(ValueError, match="this scale does not give the stored scores"):
        Trial.load(tmp_path / "t", settings=settings, scale=lambda *_: 1.0)


def test_a_scale_that_is_not_above_0_gives_no_bound():
    history = History(context=np.linspace(0.1, 1, 200), action=0.8, outcome=np.zeros(200))
    settings = Settings(omega=1.0, search=fixed_action(0.0), preset=Rules(check_overlap=False))
    given = {"predictor": true_mean, "scale": lambda context, action: context}
    state = cpcjax.init(DOSES, history, settings, **given)
    reasons = [cpcjax.ask(state, context=x, baseline_action=0.8).reason for x in (0.5, 0.0, -1.0)]
    assert reasons == [Reason.CANDIDATE, Reason.INVALID_INPUT, Reason.INVALID_INPUT]
    with pytest.raises(ValueError, match="keep one of them"):
        cpcjax.init(DOSES, history, Settings(preset=Rules(scores="normalised")), **given)
