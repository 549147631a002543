"""The targets of a run, and how to reach them. Sizes are static, and numbers are traced."""

import warnings
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import numpy as np

from cpcjax._inputs.change import Changepoint, Drift
from cpcjax._inputs.rules import as_rules
from cpcjax._inputs.search import Search
from cpcjax._inputs.values import Data, is_concrete, require, require_count
from cpcjax._math.arrays import Scalar
from cpcjax.gp._kernels import Prior

MAX_STEPS = 1_000_000
WEIGHTED_EPSILON_SHARE = 0.1  # of α: the default ε where weights thin out the calibration rows
PAPER_EPSILON = 0.01


class Settings(eqx.Module):
    """Do more than `omega` worse than the baseline on at most a share `alpha` of `steps` steps.

    Args:
        steps: T.
        alpha: α, the limit on the expected violation rate.
        omega: ω, the tolerance, in the outcome's units.
        epsilon: ε, the miscoverage of each bound: one number, or one for each baseline.
        eta: η, the schedule's rate. By default 0.2, or a larger one where 0.2 cannot work.
        confidence: Also keep P(this run's violation rate > α) ≤ 1 − confidence.
        beta: A fixed β in place of the schedule: classic SafeOpt, with no rate guarantee.
        preset: "default", "paper", or `Rules` of your own.
        objective_prior: A `Prior` for f, in place of the preset's kernels.
        outcome_prior: A `Prior` for the constraints, or a tuple with one for each.
        drift: See `Drift`.
        changepoint: See `Changepoint`.
        search: A `Search` of your own, in place of the preset's.
        batch: For a simulation or a plan: how many steps are asked before their outcomes come in.
        delay: The same: how many further steps are asked meanwhile.
    """

    _: KW_ONLY
    steps: int = eqx.field(static=True, default=100)
    alpha: Scalar = 0.1
    omega: Scalar = 0.0
    epsilon: Data = None
    eta: Scalar | None = None
    confidence: Scalar | None = None
    beta: Scalar | None = None
    preset: Data = eqx.field(default="default", converter=as_rules)  # a name becomes its `Rules`
    objective_prior: Prior | None = None
    outcome_prior: Prior | tuple[Prior, ...] | None = None
    drift: Drift | None = None
    changepoint: Changepoint | None = None
    search: Search | None = None
    batch: int = eqx.field(static=True, default=1)
    delay: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        require_count("steps", self.steps, 1, MAX_STEPS)
        require_count("batch", self.batch, 1, MAX_STEPS)
        require_count("delay", self.delay, 0, MAX_STEPS)
        require("alpha", self.alpha, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        require("omega", self.omega, lambda x: x >= 0, "one finite number of at least 0")
        require("epsilon", self.epsilon, lambda x: (x > 0) & (x < 1), "between 0 and 1", axes=1)
        require("eta", self.eta, lambda x: x > 0, "above 0")
        require("confidence", self.confidence, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require("beta", self.beta, lambda x: x >= 0, "finite and at least 0")
        if self.search is not None and not isinstance(self.search, Search):
            raise ValueError("search must be a cpcjax.Search(init=..., suggest=..., learn=...)")
        if self.confidence is not None and self.beta is not None:
            raise ValueError(
                "a fixed beta has no rate guarantee, so no confidence: drop one of them"
            )
        if self.confidence is not None and (self.drift or self.changepoint):
            raise ValueError(
                "confidence needs exchangeable data, which drift and changepoints are not: "
                "drop confidence"
            )
        if self.beta is not None and is_concrete(self):
            warnings.warn("a fixed beta is classic SafeOpt: it has no rate guarantee", stacklevel=1)
        if self.drift is not None and is_concrete(self):
            _warn_of_fast_decay(self, self.drift)


def is_adaptive(settings: Settings) -> bool:
    """Whether the default search serves. A prior, a fixed β or a rule of the paper's is SafeOpt."""
    rules = settings.preset
    given = settings.search, settings.objective_prior, settings.outcome_prior, settings.beta
    is_plain = (rules.acquisition, rules.kernels, rules.model) == ("ucb", "fitted", "outcome")
    return is_plain and all(value is None for value in given)


def _warn_of_fast_decay(settings: Settings, drift: Drift) -> None:
    """In the steady state the scheduled rows must outweigh the test point (1 − ε) / ε times."""
    epsilon = settings.epsilon
    if epsilon is None:
        paper = settings.preset.split == "paper"
        epsilon = PAPER_EPSILON if paper else WEIGHTED_EPSILON_SHARE * settings.alpha
    needed = 1 / float(np.min(epsilon)) - 1
    with jax.ensure_compile_time_eval():
        ages = 1.0 + drift.every * np.arange(drift.buffer or 100_000)
        total = float(drift.weight(ages).sum())  # type: ignore[arg-type]
    if total < needed:
        gamma = np.ceil(1e4 * (1 - 1 / (needed + 1)) ** (1 / drift.every)) / 1e4
        warnings.warn(
            f"the drift weights settle at a total of {total:.3g}, but epsilon needs {needed:.3g}, "
            f"so the bound will become infinite: use gamma >= {gamma:g} with a buffer to match, "
            f"or epsilon >= {np.ceil(1e3 / (total + 1)) / 1e3:g}",
            stacklevel=1,
        )
