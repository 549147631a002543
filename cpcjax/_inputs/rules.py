"""How actions are chosen: by a user's own search, or by the rules of the built-in ones."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from cpcjax._inputs.functions import function_of
from cpcjax._inputs.values import Data, require, require_choice, require_count
from cpcjax._math.arrays import Scalar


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
