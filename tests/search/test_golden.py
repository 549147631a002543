"""The paper preset decides as release 0.3.0 did. It wrote the file, so never regenerate that."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, Settings
from tests.support import DOSING, GIVEN_PRIORS, ROOT

GOLDEN = ROOT / "tests" / "samples" / "paper-decisions.json"
PAPER = Settings(preset="paper", steps=80, omega=0.4)
# With `confirm_at`, the later steps take the recommendation, so that is pinned too.
CASES = {
    "reactor": (cpcjax.problems.Reactor(), replace(PAPER, omega=5.0, confirm_at=50)),
    "priors, safe actions and rounds": (
        replace(DOSING, safe_actions=np.array([0.7, 0.75])),
        replace(PAPER, batch=3, control=0.1, confirm_at=50, **GIVEN_PRIORS),
    ),
    "a box and a slope": (
        replace(DOSING, candidates=cpcjax.Box(0.0, 1.0), constraints=Constraint(lipschitz=1.0)),
        replace(PAPER, confirm_at=50, **GIVEN_PRIORS),
    ),
    "an average": (
        replace(DOSING, constraints=Constraint(average=True, limits=(-0.5, 2.5))),
        replace(PAPER, confirm_at=50),
    ),
}


def decisions(name):
    runs = cpcjax.sweep(*CASES[name], seeds=2, methods=["cpc", "bo"])
    return {x: np.round(runs[x].values, 9).ravel().tolist() for x in ("action", "reason")}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_paper_presets_decisions_are_those_of_release_0_3_0(name):
    found, golden = decisions(name), json.loads(GOLDEN.read_text())[name]
    assert found["reason"] == golden["reason"] and len(set(golden["action"])) > 1
    np.testing.assert_allclose(found["action"], golden["action"], atol=1e-8)
