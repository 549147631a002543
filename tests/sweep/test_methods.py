"""A sweep compares labelled methods on the same draws, and reports their regret."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import cpcjax
from cpcjax import Constraint, Settings
from cpcjax._sweep import results
from tests.support import DOSING, fixed_action, true_mean

KNOWN = replace(DOSING, predictor=true_mean, mean=lambda context, dose: (-dose, context + dose))
LOWEST, SETTINGS = fixed_action(0.0), Settings(steps=40, alpha=0.2, search=fixed_action(0.6))
METHODS = {"mine": LOWEST, "usual": "cpc", "free": LOWEST, "told": "oracle", "again": "cpc"}


def compare(**options):
    given = {"seeds": 3, "omega": [0.31, 0.51], "methods": METHODS, "unguarded": ["free"]}
    return cpcjax.sweep(KNOWN, SETTINGS, **given | options)


@pytest.fixture(scope="module")
def runs():
    return compare()


def test_methods_keep_their_labels_and_order_and_share_their_draws(runs):
    assert runs.methods.values.tolist() == list(METHODS)
    assert runs.is_guarded.all(["omega", "seed"]).values.tolist() == [1, 1, 0, 1, 1]
    xarray.testing.assert_equal(*(runs.sel(methods=x, drop=True) for x in ("usual", "again")))
    luck = (runs.outcome - runs.action).where(~runs.is_fallback)  # context + noise
    assert float(abs(luck - luck.sel(methods="free")).max()) < 1e-12
    assert (luck.sel(methods="free", seed=0) != luck.sel(methods="free", seed=1)).all()


def test_the_guard_holds_a_search_back_unless_it_is_switched_off(runs):
    mine, free = runs.sel(methods="mine"), runs.sel(methods="free")
    assert ((mine.violations > 0) & (mine.flagged <= mine.budget)).all()
    assert (free.violations == 40).all() and (free.action == 0).all()


def test_regret_is_the_distance_from_the_best_safe_action(runs):
    best = xarray.DataArray([0.5, 0.3], {"omega": runs.omega})  # the baseline's dose is 0.8
    xarray.testing.assert_allclose(runs.regret, runs.action.mean("step") - best)
    assert (runs.regret.sel(methods="free") < 0).all()


def test_labels_are_stored(runs, tmp_path):
    results.save(runs, tmp_path)
    xarray.testing.assert_equal(cpcjax.load_sweep(tmp_path), runs)
    table = results.runs_table(runs)
    assert set(table.query("not is_guarded")["method"]) == {"free"}


def test_each_search_resumes_from_its_own_checkpoint(runs, tmp_path):
    reports = []
    compare(checkpoint=tmp_path, progress=lambda *now: reports.append(now))
    assert reports == sorted(reports) and reports[-1] == (24, 24)
    # A chunk of an earlier release has no regret.
    with np.load(tmp_path / "0.npz") as stored:
        older = {name: stored[name] for name in stored.files if name != "regret"}
    np.savez(tmp_path / "0.npz", **older)
    resumed = compare(checkpoint=tmp_path)
    xarray.testing.assert_equal(resumed.drop_vars("regret"), runs.drop_vars("regret"))
    assert resumed.regret.isnull().all(["omega", "seed"]).values.tolist() == [0, 1, 0, 1, 1]


@pytest.mark.slow
def test_a_changed_search_does_not_resume(tmp_path):
    compare(checkpoint=tmp_path, methods={"mine": LOWEST}, unguarded=[])
    with pytest.raises(ValueError, match="cannot resume"):
        compare(checkpoint=tmp_path, methods={"mine": fixed_action(0.1)}, unguarded=[])


@pytest.mark.release
def test_regret_meets_thresholds_minimising_and_several_baselines():
    def mean(context, dose):
        return -dose, jnp.stack([-context - dose, dose])

    problem = replace(
        DOSING,
        observe=lambda noise, context, dose: mean(context, dose),
        mean=mean,
        baseline=lambda key, context: jnp.array([0.8, 0.9]),
        constraints=[Constraint(minimize=True), Constraint(threshold=0.42)],
    )
    runs = cpcjax.sweep(problem, replace(SETTINGS, batch=4), seeds=2, omega=[0.21, 0.7])
    best = xarray.DataArray([0.7, 0.45], {"omega": runs.omega})
    xarray.testing.assert_allclose(runs.regret, runs.action.mean("step") - best)
    in_a_box = replace(KNOWN, candidates=cpcjax.Box(0.0, 1.0))
    assert cpcjax.run(in_a_box, SETTINGS).regret is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["cpc", LOWEST]}, "needs a label"),
        ({"methods": LOWEST}, "needs a label"),
        ({"methods": {}}, "one or more"),
        ({"methods": {"mine": print}}, "give a cpcjax.Search"),
        ({"methods": {"mine": "best"}}, "unknown method"),
        ({"unguarded": "yours"}, "not a method of this sweep"),
    ],
)
def test_bad_methods_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"unguarded": []} | options)
