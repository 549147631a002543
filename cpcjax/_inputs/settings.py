"""The targets of a run, and how its actions are chosen. Sizes are static, and numbers traced."""

import copy
import warnings
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from cpcjax._inputs.values import (
    Data,
    UserFunction,
    function_of,
    is_concrete,
    require,
    require_choice,
    require_count,
)
from cpcjax._math.arrays import Scalar
from cpcjax.gp._kernels import Prior

MAX_STEPS = 1_000_000
WEIGHTED_EPSILON_SHARE = 0.1  # of α: the default ε where weights thin out the calibration rows
PAPER_EPSILON = 0.01


class BuiltInSearch(eqx.Module):
    """The base of the library's own searches, by which `Settings` knows one when it is given."""


class Search(eqx.Module):
    """How actions are chosen, as pure JAX functions over a `memory`, which is any pytree.

    The guard takes a suggestion only while the promise allows it, so a search can waste steps and
    cannot break the guarantee. It sees every action and context as a vector, and outcomes negated
    where lower is better. Read the fields of its arguments by name, as they may gain more.

    Args:
        init: Takes a `Brief`, with the candidates, the history, the number of steps and a random
            key, and returns the first memory.
        suggest: Takes the memory and one step's `Terms`, and returns an action, which need not be
            a candidate. The terms hold the context, the baseline's action, what the outcome must
            reach, and the steps that are still awaited.
        learn: Takes the memory and the `Observation` of a finished step, fallbacks too, and
            returns the new memory. A missing value is NaN.
        start: Takes the memory and each constraint's ω, and returns the new memory. A sweep calls
            `init` once for each seed, and this once for each run.
        recommend: Takes the memory and `Terms`, and returns the action for `recommend`. Without
            it, the baseline's action is recommended.

    >>> import jax
    >>> random_search = Search(
    ...     init=lambda brief: (brief.key, brief.candidates),
    ...     suggest=lambda memory, terms: jax.random.choice(
    ...         jax.random.fold_in(memory[0], terms.step), memory[1]
    ...     ),
    ...     learn=lambda memory, observation: memory,
    ... )
    """

    _: KW_ONLY
    init: Callable[[Any], PyTree] = eqx.field(converter=function_of("init", "brief"))
    suggest: Callable[[PyTree, Any], ArrayLike] = eqx.field(
        converter=function_of("suggest", "memory", "terms")
    )
    learn: Callable[[PyTree, Any], PyTree] = eqx.field(
        converter=function_of("learn", "memory", "observation")
    )
    start: Callable[[PyTree, Array], PyTree] | None = eqx.field(
        default=None, converter=function_of("start", "memory", "omega")
    )
    recommend: Callable[[PyTree, Any], ArrayLike] | None = eqx.field(
        default=None, converter=function_of("recommend", "memory", "terms")
    )


class Switches(NamedTuple):
    """The safeguards that came after the paper. Its rules do without them, so that they decide as
    they always have. This is the only place that asks whether some rules are the paper's."""

    uses_union_bound: bool  # α′ is α − Σε, and ε is chosen for the run
    fits_best_predictor: bool  # Ŷ may be a projection pursuit, and not only a ridge regression
    hashes_rows: bool  # the history's split depends on its rows as well as on the seed
    shuffles_rounds: bool  # the guard takes the units of every round in a random order
    pads_history: bool  # a trial pads its history to a round length, to share its programs
    salts_coins: bool  # the coins depend on the tables as well as on the seed
    closes_steps: bool  # an average pays nothing for a step that it could never have afforded
    awaits_baseline: bool  # SafeOpt does not explore the baseline while a fallback is awaited
    enforces_overlap: bool  # a step that is unlike the history gets no bound


class Rules(eqx.Module):
    """Options for the built-in searches and for the bound. The flag budget holds under them all.

    There are three built-in searches. The *adaptive* one is the default. The *linear* one replaces
    it under an average or a Lipschitz constant, if ω is less than three standard deviations of the
    noise. *SafeOpt's* runs if `acquisition`, `model` or `kernels` has the paper's value, or if the
    settings hold a `Prior` or a fixed β. Each rule below says which searches heed it. A `Search` of
    your own heeds none, but `scores`, `split` and `check_overlap` belong to the guard and always
    apply.

    Args:
        acquisition: "ucb" takes the safe action with the highest upper bound on the objective.
            "uncertainty" selects SafeOpt's search with its original rule, which takes the most
            uncertain action that could be the best or could enlarge the safe set. A function
            (seen, terms) → a score for each action, in JAX, keeps the model, its trust region and
            its safe set, and takes the safe action with the highest score. `seen` is as from
            `beliefs`, for some candidates and last of all the baseline's action, which is taken if
            it scores highest. `terms` is as a `Search` gets it.
        objective_beta: β_f, the optimism about the objective, in standard deviations. A larger one
            explores more. None shares the β of the guard's schedule. All three searches heed it,
            and the adaptive one uses about two thirds of it, or more among many categories.
        taper: Shrink β_f by (1 − t/T)², so that a run explores first and exploits last. All three
            searches heed it.
        probe: When no safe action promises more than the baseline's and a flag can be spared, try
            one whose expected outcome is at most 1.5 standard deviations short of being safe. The
            adaptive search and SafeOpt's heed it. The linear search never probes.
        allow_for_noise: Judge an action's safety by its next outcome, noise included, and not by
            its mean. All three searches heed it. With it, SafeOpt's also allows for noise when it
            counts what awaited steps will teach, as the other two always do.
        recommend_beta: How many standard deviations of caution `recommend` uses. None uses the β
            of a step, and 2 for an average, which has none. All three searches heed it.
        model: "outcome" models the outcome and subtracts the known bound. "q" selects SafeOpt's
            search, and models the outcome's margin over the bound, as the paper does.
        kernels: "fitted" kernels are learnt from the data. "linear" selects SafeOpt's search with
            the paper's linear kernels.
        warm_start: How many rows of the history the GPs start with, besides the last. The adaptive
            search and SafeOpt's heed it. The linear search has no GP.
        scores: The bound is calibrated on "plain" residuals, or on residuals "normalised" by their
            fitted size, which is tighter where the noise is uneven.
        split: How the rate of flags α′ follows from α and the bounds' miscoverage ε. "union" is
            α − Σε, with ε chosen for you if unset. "paper" is (α − Σε) / (1 − Σε), with ε = 0.01
            if unset.
        check_overlap: Give no bound to steps that are unlike the history. By default on, except
            where `acquisition`, `model` and `split` are the paper's. A `Trial` warns either way.
        min_safe_chance: Propose only actions whose chance of no flag is at least this, probes
            too. The chance is the model's, so this is a preference and no guarantee. All three
            searches heed it.
    """

    _: KW_ONLY
    acquisition: Literal["ucb", "uncertainty"] | Callable[..., Data] = eqx.field(
        static=True, default="ucb"
    )
    objective_beta: Scalar | None = 2.0
    taper: bool = eqx.field(static=True, default=True)
    probe: bool = eqx.field(static=True, default=True)
    allow_for_noise: bool = eqx.field(static=True, default=True)
    recommend_beta: Scalar | None = 2.0
    model: Literal["outcome", "q"] = eqx.field(static=True, default="outcome")
    kernels: Literal["fitted", "linear"] = eqx.field(static=True, default="fitted")
    warm_start: int = eqx.field(static=True, default=16)
    scores: Literal["normalised", "plain"] = eqx.field(static=True, default="plain")
    split: Literal["union", "paper"] = eqx.field(static=True, default="union")
    min_safe_chance: Scalar | None = None
    check_overlap: bool | None = eqx.field(static=True, default=None)

    @property
    def _switches(self) -> Switches:
        splits_anew = self.split != "paper"
        is_own = (self.acquisition, self.model, self.split) != ("uncertainty", "q", "paper")
        return Switches(
            uses_union_bound=splits_anew,
            fits_best_predictor=splits_anew,
            hashes_rows=splits_anew,
            shuffles_rounds=splits_anew,
            pads_history=splits_anew,
            salts_coins=is_own,
            closes_steps=is_own,
            awaits_baseline=is_own,
            enforces_overlap=is_own if self.check_overlap is None else self.check_overlap,
        )

    def __check_init__(self) -> None:
        if not callable(self.acquisition):
            require_choice("acquisition", self.acquisition, "ucb", "uncertainty")
        elif not isinstance(self.acquisition, Hashable):
            raise ValueError("acquisition must be hashable: wrap it as lambda seen, terms: ...")
        else:
            function_of("acquisition", "seen", "terms")(self.acquisition)
        require_choice("model", self.model, "outcome", "q")
        require_choice("kernels", self.kernels, "fitted", "linear")
        require_choice("scores", self.scores, "normalised", "plain")
        require_choice("split", self.split, "union", "paper")
        require_count("warm_start", self.warm_start, 0, 1024)
        require("objective_beta", self.objective_beta, lambda x: x >= 0, "at least 0")
        require("min_safe_chance", self.min_safe_chance, lambda x: (x >= 0) & (x <= 1), "0 to 1")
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


def as_rules(preset: str | Rules) -> Rules:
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
