"""Safe Bayesian optimization against a baseline whose outcome is never seen."""

from cpcjax import problems
from cpcjax._core.adapt import recalibrate, reweight
from cpcjax._core.diagnostics import (
    conformal_quantile,
    coverage_gap,
    effective_sample_size,
    estimate_coverage_gap,
    estimate_gamma,
)
from cpcjax._core.inputs import Constraint, History, Weights
from cpcjax._core.optimizer import ask, init, recommend, tell
from cpcjax._core.reasons import Reason
from cpcjax._core.records import Feedback, Proposal
from cpcjax._core.settings import Changepoint, Drift, Rules, Settings
from cpcjax._core.state import State
from cpcjax._math.domain import Box
from cpcjax._math.kernels import Prior
from cpcjax._sim.problem import Problem
from cpcjax._sim.run import Result, run
from cpcjax._sweep.results import load_sweep
from cpcjax._sweep.sweep import sweep
from cpcjax._trial.journal import TrialFileError
from cpcjax._trial.plan import Plan
from cpcjax._trial.trial import Trial
from cpcjax._version import __version__

__all__ = [
    "Box",
    "Changepoint",
    "Constraint",
    "Drift",
    "Feedback",
    "History",
    "Plan",
    "Prior",
    "Problem",
    "Proposal",
    "Reason",
    "Result",
    "Rules",
    "Settings",
    "State",
    "Trial",
    "TrialFileError",
    "Weights",
    "__version__",
    "ask",
    "conformal_quantile",
    "coverage_gap",
    "effective_sample_size",
    "estimate_coverage_gap",
    "estimate_gamma",
    "init",
    "load_sweep",
    "problems",
    "recalibrate",
    "recommend",
    "reweight",
    "run",
    "sweep",
    "tell",
]
