"""The targets of a run, and how to reach them. Sizes are static, and numbers are traced."""

import copy
import warnings
from dataclasses import KW_ONLY
from typing import Literal

import equinox as eqx
import jax
import numpy as np

from cpcjax._inputs.functions import UserFunction, function_of
from cpcjax._inputs.rules import BuiltInSearch, Search, Switches, as_rules
from cpcjax._inputs.values import Data, is_concrete, require, require_choice, require_count
from cpcjax._math.arrays import Scalar
from cpcjax.gp._kernels import Prior

MAX_STEPS = 1_000_000
WEIGHTED_EPSILON_SHARE = 0.1  # of α: the default ε where weights thin out the calibration rows
PAPER_EPSILON = 0.01


class Drift(eqx.Module):
    """Follow gradual drift: old calibration rows fade, and scheduled baseline steps add new ones.

    Args:
        gamma: γ. A row that is Δt steps old has weight γ^Δt.
        decay: In place of γ: any non-decreasing g, for the weight exp(−g(Δt)).
        every: Every this-many-th step takes the baseline's action and adds its score.
        buffer: How many calibration rows are kept, the newest. By default, as many as at the start.
    """

    _: KW_ONLY
    gamma: Scalar | None = None
    decay: UserFunction | None = eqx.field(default=None, converter=function_of("decay", "age"))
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
            assert self.gamma is not None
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
    at: Scalar | None = None
    false_alarm: Scalar = 0.01
    response: Literal["reweight", "recalibrate"] = eqx.field(static=True, default="reweight")
    window: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        require("at", self.at, lambda x: x >= 0, "a step number")
        require("false_alarm", self.false_alarm, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require_choice("response", self.response, "reweight", "recalibrate")
        require_count("window", self.window, 2, 1_000_000)


def _number_or_function(beta: Data) -> Data:
    return function_of("beta", "terms")(beta) if callable(beta) else beta


class Settings(eqx.Module):
    """Do more than `omega` worse than the baseline on at most a share `alpha` of `steps` steps.

    Args:
        steps: T, the number of decisions that the run will make.
        alpha: α, the limit on the expected share of steps that are violations. Under the average,
            it is the chance that the promise fails.
        omega: ω, the tolerance, in the outcome's units. A step is a violation if its outcome is
            more than this much worse than the baseline's would have been.
        epsilon: ε, the chance that the conformal bound on the baseline's outcome is too low: one
            number, or one for each baseline. It comes out of α. By default it is chosen for you.
        eta: η, how fast the caution β rises after a flag and falls again. By default 0.2, or a
            larger rate where 0.2 cannot keep the budget.
        confidence: Also keep the chance that this one run's violation rate passes α below
            1 − confidence. Without it, α limits only the expected rate.
        beta: A fixed β in place of the schedule: classic SafeOpt, with no rate guarantee. Or a
            function terms → β, in JAX, which sets only the search's caution: the guard goes on
            counting flags, so the promise holds. `terms` is as a `Search` gets it.
        preset: "default", "paper", or `Rules` of your own.
        objective_prior: A `Prior` for the objective. Giving one selects SafeOpt's search.
        outcome_prior: A `Prior` for the outcomes, or a tuple with one for each constraint. Giving
            one selects SafeOpt's search.
        drift: A `Drift`, if the baseline's outcome changes gradually during the run.
        changepoint: A `Changepoint`, if the population changes suddenly.
        search: A `Search` of your own, in place of the built-in ones.
        batch: For a simulation or a plan: how many steps are asked before their outcomes come in.
        delay: The same: how many further steps are asked meanwhile.
        control: The chance that a step is a randomised control, which takes the baseline's action.
            Controls test that the baseline's outcome has not risen since the history. There are
            none by default; 0.15 serves well. A randomised promise rests on them, and there the
            default is 0.3.
        confirm_at: The number of steps after which a policy is frozen, as by `confirm`.
            The remaining steps compare it with the baseline.
    """

    _: KW_ONLY
    steps: int = eqx.field(static=True, default=100)
    alpha: Scalar = 0.1
    omega: Scalar = 0.0
    epsilon: Data = None
    eta: Scalar | None = None
    confidence: Scalar | None = None
    beta: Data = eqx.field(default=None, converter=_number_or_function)
    preset: Data = eqx.field(default="default", converter=as_rules)  # a name becomes its `Rules`
    objective_prior: Prior | None = None
    outcome_prior: Prior | tuple[Prior, ...] | None = None
    drift: Drift | None = None
    changepoint: Changepoint | None = None
    search: Search | BuiltInSearch | None = None
    batch: int = eqx.field(static=True, default=1)
    delay: int = eqx.field(static=True, default=0)
    control: Scalar | None = None
    confirm_at: Scalar | None = None

    @property
    def _switches(self) -> Switches:
        return self.preset._switches

    @property
    def _fixed_beta(self) -> Scalar | None:
        """The β that replaces the guard's schedule, if there is one."""
        return None if callable(self.beta) else self.beta

    @property
    def _steers_the_search(self) -> bool:
        """Whether a function of the user's has a part in choosing actions."""
        return (
            isinstance(self.search, Search)
            or callable(self.beta)
            or callable(self.preset.acquisition)
        )

    def __check_init__(self) -> None:
        require_count("steps", self.steps, 1, MAX_STEPS)
        require_count("batch", self.batch, 1, MAX_STEPS)
        require_count("delay", self.delay, 0, MAX_STEPS)
        require("alpha", self.alpha, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        require("omega", self.omega, lambda x: x >= 0, "one finite number of at least 0")
        require("epsilon", self.epsilon, lambda x: (x > 0) & (x < 1), "between 0 and 1", axes=1)
        require("eta", self.eta, lambda x: x > 0, "above 0")
        require("confidence", self.confidence, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require("control", self.control, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1")
        require(
            "confirm_at",
            self.confirm_at,
            lambda x: (x >= 0) & (x < self.steps) & (x % 1 == 0),
            f"a whole number of steps from 0 to {self.steps - 1}, so that some are left to confirm",
        )
        require("beta", self._fixed_beta, lambda x: x >= 0, "finite and at least 0")
        if self.search is not None and not isinstance(self.search, Search | BuiltInSearch):
            raise ValueError("search must be a cpcjax.Search(init=..., suggest=..., learn=...)")
        if self.confidence is not None and self._fixed_beta is not None:
            raise ValueError(
                "a fixed beta has no rate guarantee, so no confidence: drop one of them"
            )
        if self.confidence is not None and (self.drift or self.changepoint):
            raise ValueError(
                "confidence needs exchangeable data, which drift and changepoints are not: "
                "drop confidence"
            )
        if self._fixed_beta is not None and is_concrete(self):
            warnings.warn("a fixed beta is classic SafeOpt: it has no rate guarantee", stacklevel=1)
        if self.drift is not None and is_concrete(self):
            _warn_of_fast_decay(self, self.drift)


def unchecked(settings: Settings, **changes: object) -> Settings:
    """`replace`, past the constructor, which would warn a second time."""
    settings = copy.copy(settings)
    vars(settings).update(changes)
    return settings


def is_adaptive(settings: Settings) -> bool:
    """Whether the settings leave the search to the defaults, which keep a bounded memory.

    A prior, a fixed β or one of the paper's rules asks for SafeOpt's search instead.
    """
    rules = settings.preset
    given = settings.search, settings.objective_prior, settings.outcome_prior, settings._fixed_beta
    is_plain = rules.kernels == "fitted" and rules.model == "outcome"
    return is_plain and rules.acquisition != "uncertainty" and all(value is None for value in given)


def _warn_of_fast_decay(settings: Settings, drift: Drift) -> None:
    """In the steady state the scheduled rows must outweigh the test point (1 − ε) / ε times."""
    epsilon = settings.epsilon
    if epsilon is None:
        is_chosen = settings._switches.uses_union_bound
        epsilon = WEIGHTED_EPSILON_SHARE * settings.alpha if is_chosen else PAPER_EPSILON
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
