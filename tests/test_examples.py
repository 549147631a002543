import numpy as np
import pytest

from examples import blood_pressure, own_scan, reactor_residence_time, six_dimensions
from tests.support import clearly_above

pytestmark = pytest.mark.slow


def test_blood_pressure(tmp_path):
    trial = blood_pressure.main(tmp_path)
    log = trial.log()
    assert log["is_flagged"].sum() <= trial.state.budget
    assert (log["action"] < log["baseline_action"])[40:].mean() > 0.25  # progress after the move
    assert (tmp_path / "pressure.png").exists()


def test_own_scan():
    actions, flags, budget = own_scan.main()
    assert (flags <= budget).all() and clearly_above(own_scan.USUAL - actions.mean(axis=1), 0.1)


def test_reactor_with_residence_time():
    runs = reactor_residence_time.main()
    assert not clearly_above(runs.violations, 10)
    assert clearly_above(runs.mean_objective - 2 * runs.baseline_objective, 0)
    assert ((runs.outcome[..., 1] < 60) & ~runs.is_flagged).sum() == 0
    assert len(np.unique(runs.action[..., 2])) > 100


def test_six_dimensions():
    runs = six_dimensions.main()
    assert not clearly_above(runs.violations, 10)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.25)  # of at most 1.0
