"""From one sweep to a paper's table and figure: methods, sizes, traces and their summaries."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy import stats

import cpcjax
from cpcjax import Rules, Settings
from cpcjax._sweep import sweep as sweeping
from tests.support import DOSES, DOSING, clearly_above, dose_history, fixed_action, true_mean

KNOWN = replace(DOSING, predictor=true_mean, mean=lambda context, dose: (-dose, context + dose))


def towards(memory, terms, dose=0.6):
    return jnp.asarray(dose)


SEARCH = replace(fixed_action(0.0), suggest=towards)
SETTINGS = Settings(steps=40, alpha=0.3, omega=0.3, epsilon=0.05, search=SEARCH)


def raised(context, dose):
    return true_mean(context, dose) + 0.1 * context


@pytest.fixture(scope="module")
def runs():
    return cpcjax.sweep(
        KNOWN,
        SETTINGS,
        seeds=5,
        methods={"usual": "cpc", "raised": {"predictor": raised}},
        over={"search.dose": [0.4, 0.6], "alpha": [0.3, 0.4, 0.5]},
        record=lambda state, proposal: {"before": state.flags, "twice": 2 * proposal.action},
    )


@pytest.mark.slow
def test_a_method_with_its_own_predictor_meets_the_same_draws(runs):
    usual, other = (runs.sel(methods=x, drop=True) for x in ("usual", "raised"))
    for name in "context", "baseline_action", "baseline_outcome":
        xarray.testing.assert_equal(usual[name], other[name])
    np.testing.assert_allclose((other.prediction - usual.prediction)[..., 0], 0.1 * usual.context)


@pytest.mark.slow
def test_the_traces_hold_all_that_coverage_is_made_of(runs):
    np.testing.assert_array_equal(runs.is_covered, (runs.baseline_outcome <= runs.bound)[..., 0])
    assert not runs.is_covered.all()
    room = (runs.outcome - runs.bound + 0.3)[..., 0]
    assert abs(runs.q[..., 0] - room).where(~runs.is_fallback).max() < 1e-9


@pytest.mark.slow
def test_a_number_inside_a_search_is_an_axis(runs):
    assert abs(runs.action - runs["search.dose"]).where(~runs.is_fallback).max() < 1e-9


@pytest.mark.slow
def test_record_keeps_a_value_for_each_step(runs, tmp_path):
    np.testing.assert_allclose(runs.twice, 2 * runs.action)
    np.testing.assert_array_equal(runs.before, runs.is_flagged.cumsum("step") - runs.is_flagged)
    assert runs.before.max() > 0


@pytest.mark.slow
@pytest.mark.release
def test_sizes_and_choices_are_axes_and_a_checkpoint_resumes_them(tmp_path, monkeypatch):
    def sweep(**options):
        over = {"steps": [20, 40], "preset.scores": ["plain", "normalised"]}
        given = {"seeds": 3, "over": over, "traces": ["action"], "checkpoint": tmp_path}
        return cpcjax.sweep(KNOWN, SETTINGS, **given | options)

    runs = sweep()
    assert runs.action.dims == ("methods", "omega", "steps", "preset.scores", "seed", "step")
    assert (runs.action.count("step") == runs.steps).all() and "bound" not in runs
    short = replace(SETTINGS, steps=20, preset=Rules(scores="plain"))
    alone = cpcjax.sweep(KNOWN, short, seeds=3)
    np.testing.assert_array_equal(runs.action[:, :, 0, 0, :, :20], alone.action)
    done = []
    xarray.testing.assert_identical(sweep(progress=lambda *x: done.append(x)), runs)
    assert done[-1] == (12, 12)
    assert len(cpcjax.summarise(runs)) == 4 and len(cpcjax.plot_sweep(runs).axes) == 8


@pytest.mark.release
def test_the_true_mean_as_predictor_does_no_worse_than_the_built_in_one():
    """Its bounds are tighter, as long as ε is chosen for it as well as for the built-in one."""
    problem = replace(KNOWN, predictor=None)
    methods = {"built in": "cpc", "true": {"predictor": true_mean}}
    methods["least"] = {"predictor": true_mean, "epsilon": 0.005}  # the negative control
    settings = Settings(omega=0.3)
    runs = cpcjax.sweep(problem, settings, seeds=100, methods=methods, traces=False)
    built_in, true, least = runs.regret.squeeze()
    assert not clearly_above(true - built_in, 0) and clearly_above(least - built_in, 0)


def test_epsilon_is_chosen_for_a_predictor_of_the_users_too():
    given = DOSES, dose_history(), Settings(omega=0.3, search=SEARCH)
    own, built_in = cpcjax.init(*given, predictor=true_mean), cpcjax.init(*given)
    assert own.epsilon > 0.02 and abs(own.epsilon - built_in.epsilon) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"over": {"alpha": [0.1, 0.5], "eta": [0.05, 1.0]}},
            "alpha = 0.1, eta = 0.05; alpha = 0.1, eta = 1; alpha = 0.5, eta = 0.05",
        ),
        ({"methods": {"a": Settings(steps=7)}}, "its own steps, but all methods share that"),
        ({"methods": {"a": {"observe": raised}}}, "cannot change 'observe': choose from predictor"),
        ({"methods": {"a": 3}}, "is a int: give a cpcjax.Search"),
        ({"record": lambda state, proposal: 1.0}, "record must return a dict"),
        ({"record": lambda state, proposal: {"action": 1.0}}, "'action'"),
        ({"record": lambda state, proposal: {"x": jnp.zeros(10**7)}}, "traces"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_compiled(options, message, monkeypatch):
    monkeypatch.setattr(sweeping, "execute", None)
    with pytest.raises(ValueError, match=message):
        cpcjax.sweep(KNOWN, replace(SETTINGS, steps=30), **options)


def test_an_array_of_betas_points_to_what_is_allowed():
    with pytest.raises(ValueError, match=r"one number.*axis of a sweep.*function of the terms"):
        Settings(beta=np.array([1.0, 2.0]))


@pytest.fixture
def made_up():
    """Two methods that differ by exactly 1 on each seed, though the seeds differ much more."""
    rng, dims = np.random.default_rng(0), ("methods", "omega", "noise", "seed")
    objective = 10 * rng.normal(size=(1, 2, 3, 8)) + np.arange(2).reshape(2, 1, 1, 1)
    violations = np.zeros((2, 2, 3, 8))
    violations[..., 0] = 9  # a plain t-interval of this reaches below 0
    return xarray.Dataset(
        {"mean_objective": (dims, objective), "violations": (dims, violations)},
        {"methods": ["a|b", "50% $x_1$"], "omega": [0.1, 0.2], "noise": [0.05, 0.2, 0.4]},
        {"steps": 100, "alpha": 0.1},
    )


def test_a_summary_has_t_intervals_and_pairs_the_seeds(made_up):
    table = cpcjax.summarise(made_up, against="a|b")
    assert list(table)[:4] == ["method", "omega", "noise", "seeds"] and len(table) == 12
    last, values = table.iloc[-1], made_up.mean_objective[-1, -1, -1].values
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert last[["mean_objective", "mean_objective_ci"]].tolist() == pytest.approx(
        [(low + high) / 2, (high - low) / 2]
    )
    assert last[["mean_objective_diff", "mean_objective_diff_ci"]].tolist() == pytest.approx([1, 0])
    with pytest.raises(ValueError, match="name one of the runs' methods"):
        cpcjax.summarise(made_up, against="c")


def test_labels_stay_text_in_markdown_and_latex(made_up):
    table = cpcjax.summarise(made_up.isel(omega=0, noise=0))
    assert r"a\|b" in table.to_markdown() and "1.1 ± 2.7" in table.to_markdown()
    assert r"50\% \$x\_1\$" in table.to_latex() and r"1.1 $\pm$ 2.7" in table.to_latex()


def test_a_figure_shows_every_value_of_every_axis_and_no_share_under_zero(made_up, tmp_path):
    figure = cpcjax.plot_sweep(made_up, metrics=["violations"], path=tmp_path / "figure.svg")
    assert [panel.get_title() for panel in figure.axes] == ["omega = 0.1", "omega = 0.2"]
    for panel in figure.axes:
        assert [list(x.get_xdata()) for x in panel.lines if x.get_gid()] == [[0.05, 0.2, 0.4]] * 2
        assert [band.get_paths()[0].vertices[:, 1].min() for band in panel.collections] == [0, 0]
    assert ">50% $x_1$<" in (tmp_path / "figure.svg").read_text()
    with pytest.raises(ValueError, match="no axis of these metrics"):
        cpcjax.plot_sweep(made_up, x="step", metrics=["violations"])
