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
from cpcjax._core.optimizer import Feedback, Proposal, ask, init, recommend, tell
from cpcjax._core.reasons import Reason
from cpcjax._core.settings import Changepoint, Drift, Rules, Settings
from cpcjax._core.state import State
from cpcjax._core.task import Constraint, History, Weights
from cpcjax._math.domain import Box
from cpcjax._math.kernels import Prior
from cpcjax._sim.problem import Problem
from cpcjax._sim.run import Result, run
from cpcjax._version import __version__
