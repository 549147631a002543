"""Safe Bayesian optimization against a baseline whose outcome is never seen."""

from cpcjax import conformal, gp, problems, safe_set, schedule, testing
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.diagnostics import (
    conformal_quantile,
    coverage_gap,
    effective_sample_size,
    estimate_coverage_gap,
    estimate_gamma,
)
from cpcjax._inputs.candidates import Box, Range, Space
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.settings import Changepoint, Drift, Rules, Search, Settings
from cpcjax._inputs.weights import Weights
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._sim.problem import Problem
from cpcjax._sim.result import Result
from cpcjax._sim.run import run
from cpcjax._step.api import (
    ask,
    beliefs,
    confirm,
    hold,
    init,
    recalibrate,
    recommend,
    reweight,
    tell,
    verdict,
)
from cpcjax._step.step import State
from cpcjax._sweep.figure import plot_sweep
from cpcjax._sweep.results import load_sweep
from cpcjax._sweep.summary import summarise
from cpcjax._sweep.sweep import sweep
from cpcjax._trial.plan.plan import Plan
from cpcjax._trial.store.journal import TrialFileError
from cpcjax._trial.trial import Trial
from cpcjax._version import __version__
from cpcjax.gp._kernels import Prior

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
    "Range",
    "Reason",
    "Result",
    "Rules",
    "Search",
    "Settings",
    "Space",
    "State",
    "Trial",
    "TrialFileError",
    "Verdict",
    "Weights",
    "__version__",
    "ask",
    "beliefs",
    "confirm",
    "conformal",
    "conformal_quantile",
    "coverage_gap",
    "effective_sample_size",
    "estimate_coverage_gap",
    "estimate_gamma",
    "gp",
    "hold",
    "init",
    "load_sweep",
    "plot_sweep",
    "problems",
    "recalibrate",
    "recommend",
    "reweight",
    "run",
    "safe_set",
    "schedule",
    "summarise",
    "sweep",
    "tell",
    "testing",
    "verdict",
]
