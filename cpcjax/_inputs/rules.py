"""The rules of the built-in searches, and the two presets."""

from dataclasses import KW_ONLY
from typing import Literal

import equinox as eqx

from cpcjax._inputs.values import require, require_choice, require_count
from cpcjax._math.arrays import Scalar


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
        check_overlap: Give no bound to steps that are unlike the history. By default on, except
            where `acquisition`, `model` and `split` are the paper's. A `Trial` warns either way.
        min_safe_chance: Propose only actions whose chance of no flag is at least this, probes
            too. The chance is the model's, so this is a preference and no guarantee.
    """

    _: KW_ONLY
    acquisition: Literal["ucb", "uncertainty"] = eqx.field(static=True, default="ucb")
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
    def _enforces_overlap(self) -> bool:
        is_paper = (self.acquisition, self.model, self.split) == ("uncertainty", "q", "paper")
        return not is_paper if self.check_overlap is None else self.check_overlap

    def __check_init__(self) -> None:
        require_choice("acquisition", self.acquisition, "ucb", "uncertainty")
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
