"""The targets of a run and the rules of its search. Sizes are static, and numbers are traced."""

import warnings
from dataclasses import KW_ONLY
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from cpcjax._core.functions import function_of
from cpcjax._core.values import is_concrete, require, require_choice, require_count

MAX_STEPS = 20_000
WEIGHTED_EPSILON_SHARE = 0.1  # of α: the default ε where weights thin out the calibration rows
PAPER_EPSILON = 0.01


class Rules(eqx.Module):
    """How the search proceeds. The flag budget holds under all of them.

    Args:
        acquisition: "ucb" takes the safe action with the highest upper bound on f. "uncertainty"
            is SafeOpt's rule: the most uncertain maximiser or expander.
        objective_beta: β_f, the width of the intervals on f. None shares the schedule's β.
        taper: Shrink β_f by (1 − t/T)², so that a run explores first and exploits last.
        probe: When no safe action promises more than the baseline's and a flag can be spared, try
            one that may be safe: within 1.5 deviations of q = 0.
        allow_for_noise: Build the safe set on the next observation of q, not on its mean.
        recommend_beta: The width of the intervals in `recommend`. None uses the search's own.
        model: "outcome" models Y and subtracts the known bound; "q" models q, as the paper does.
        kernels: "fitted" squared-exponential kernels, or the paper's "linear" ones.
        warm_start: How many history rows the GPs start with, besides x₀.
        scores: "plain" residuals, or "normalised" by their fitted size: tighter for uneven noise.
        split: How α′ follows from α and ε: "union" is α − Σε, with ε chosen for you if unset;
            "paper" is (α − Σε) / (1 − Σε), with ε = 0.01 if unset.
    """

    _: KW_ONLY
    acquisition: Literal["ucb", "uncertainty"] = eqx.field(static=True, default="ucb")
    objective_beta: Any = 2.0
    taper: bool = eqx.field(static=True, default=True)
    probe: bool = eqx.field(static=True, default=True)
    allow_for_noise: bool = eqx.field(static=True, default=True)
    recommend_beta: Any = 2.0
    model: Literal["outcome", "q"] = eqx.field(static=True, default="outcome")
    kernels: Literal["fitted", "linear"] = eqx.field(static=True, default="fitted")
    warm_start: int = eqx.field(static=True, default=16)
    scores: Literal["normalised", "plain"] = eqx.field(static=True, default="plain")
    split: Literal["union", "paper"] = eqx.field(static=True, default="union")

    def __check_init__(self) -> None:
        require_choice("acquisition", self.acquisition, "ucb", "uncertainty")
        require_choice("model", self.model, "outcome", "q")
        require_choice("kernels", self.kernels, "fitted", "linear")
        require_choice("scores", self.scores, "normalised", "plain")
        require_choice("split", self.split, "union", "paper")
        require_count("warm_start", self.warm_start, 0, 1024)
        require("objective_beta", self.objective_beta, lambda x: x >= 0, "at least 0")
        require("recommend_beta", self.recommend_beta, lambda x: x >= 0, "at least 0")


PRESETS = {
    "default": Rules(),
    "paper": Rules(
        acquisition="uncertainty",
        objective_beta=None,
        taper=False,
        probe=False,
        allow_for_noise=False,
        recommend_beta=None,
        model="q",
        kernels="linear",
        warm_start=0,
        split="paper",
    ),
}


def _as_rules(preset: Any) -> Rules:
    if isinstance(preset, Rules):
        return preset
    require_choice("preset", preset, *PRESETS)
    return PRESETS[preset]


class Drift(eqx.Module):
    """Follow gradual drift: old calibration rows fade, and scheduled baseline steps add new ones.

    Args:
        gamma: γ. A row that is Δt steps old has weight γ^Δt.
        decay: In place of γ: any non-decreasing g, for the weight exp(−g(Δt)).
        every: Every this-many-th step takes the baseline's action and adds its score.
        buffer: How many calibration rows are kept, the newest. By default, as many as at the start.
    """

    _: KW_ONLY
    gamma: Any = None
    decay: Any = eqx.field(default=None, converter=function_of("decay", "age"))
    every: int = eqx.field(static=True, default=2)
    buffer: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if (self.gamma is None) == (self.decay is None):
            raise ValueError("Drift takes exactly one of gamma and decay")
        require("gamma", self.gamma, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        require_count("every", self.every, 2)
        require_count("buffer", 1 if self.buffer is None else self.buffer, 1, 1_000_000)

    def weight(self, age: jax.Array) -> jax.Array:
        """The weights of rows of these ages, where a new row has weight 1."""
        if self.decay is None:
            return self.gamma**age
        return jax.numpy.exp(self.decay(0 * age[0]) - jax.vmap(self.decay)(age))


class Changepoint(eqx.Module):
    """Stop at a sudden change in the contexts, and fall back until `reweight` or `recalibrate`.

    Args:
        at: The number of steps before the change, if known. Otherwise a detector watches.
        false_alarm: The chance that the detector ever stops a run in which nothing changes.
        response: What `run` does at the stop: "reweight" on unlabelled contexts, or
            "recalibrate" on fresh baseline outcomes.
        window: T₀, how many of those `run` observes. They lie outside the T steps.
    """

    _: KW_ONLY
    at: Any = None
    false_alarm: Any = 0.01
    response: Literal["reweight", "recalibrate"] = eqx.field(static=True, default="reweight")
    window: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        require("at", self.at, lambda x: x >= 0, "a step number")
        require("false_alarm", self.false_alarm, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require_choice("response", self.response, "reweight", "recalibrate")
        require_count("window", self.window, 2, 1_000_000)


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
    """

    _: KW_ONLY
    steps: int = eqx.field(static=True, default=100)
    alpha: Any = 0.1
    omega: Any = 0.0
    epsilon: Any = None
    eta: Any = None
    confidence: Any = None
    beta: Any = None
    preset: Any = eqx.field(default="default", converter=_as_rules)
    objective_prior: Any = None
    outcome_prior: Any = None
    drift: Drift | None = None
    changepoint: Changepoint | None = None

    def __check_init__(self) -> None:
        require_count("steps", self.steps, 1, MAX_STEPS)
        require("alpha", self.alpha, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        require("omega", self.omega, lambda x: x >= 0, "one finite number of at least 0")
        require("epsilon", self.epsilon, lambda x: (x > 0) & (x < 1), "between 0 and 1", axes=1)
        require("eta", self.eta, lambda x: x > 0, "above 0")
        require("confidence", self.confidence, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require("beta", self.beta, lambda x: x >= 0, "finite and at least 0")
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
