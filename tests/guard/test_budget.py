"""The split of α."""

import pytest

import cpcjax
from cpcjax import Settings
from tests.support import DOSES, GIVEN_PRIORS, dose_history, true_mean


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"alpha": 0.05, "epsilon": 0.01, "eta": 0.2},
            r"eta >= 0.334, or steps >= 150, or alpha >= 0.07",
        ),
        ({"alpha": 0.1, "epsilon": 0.1}, "leaves nothing of alpha"),
        ({"alpha": 0.015, "epsilon": 0.01}, "steps >= 201"),
    ],
)
def test_impossible_settings_say_what_would_do(options, message):
    with pytest.raises(ValueError, match=message):
        cpcjax.init(DOSES, dose_history(), Settings(**options, **GIVEN_PRIORS), predictor=true_mean)


def test_an_unset_eta_is_one_that_works():
    def eta(alpha):
        settings = Settings(alpha=alpha, epsilon=0.01, **GIVEN_PRIORS)
        return cpcjax.init(DOSES, dose_history(), settings, predictor=true_mean).guard.schedule.eta

    assert eta(0.1) == eta(0.07) == 0.2 and eta(0.05) == pytest.approx(2 / 3)


def test_the_chosen_epsilon_ignores_the_scores_and_fits_a_short_history():
    def epsilon(history):
        return cpcjax.init(DOSES, history, Settings(**GIVEN_PRIORS), predictor=true_mean).epsilon

    assert (
        epsilon(dose_history(30, seed=0))
        == epsilon(dose_history(30, seed=1))
        == pytest.approx(1 / 31)
    )
