"""The built-in problems and the paper's studies, as data."""

from dataclasses import dataclass, field, replace
from typing import Any

from cpcjax._host.files import PathLike
from cpcjax._inputs.settings import Changepoint, Drift, Settings
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import METHODS
from cpcjax.problems import MovieLens, Reactor, Synthetic

PAPER = Settings(preset="paper")
OMEGAS = {
    "reactor": (0.01, 1, 5, 10, 20, 40),
    "synthetic": (0.01, 0.03, 0.1, 0.3, 1, 3),
    "movielens": (0.01, 0.1, 0.3, 0.55, 0.8, 1),
}


def built_in(name: str, data: PathLike | None = None, **options: Any) -> ProblemLike:
    """The built-in problem of this name. `options` go to its class."""
    if name == "movielens":
        return MovieLens(data, **options)
    return Reactor(**options) if name == "reactor" else Synthetic(**options)


@dataclass(frozen=True)
class Variant:
    """One sweep of a study. `tied` names a setting that takes the same values as the axis."""

    settings: Settings = PAPER
    tied: str | None = None


@dataclass(frozen=True)
class Study:
    """One of the paper's experiments.

    Without an `axis`, it compares all three methods across ω. With one, it runs cpc in each of its
    `arms` across that axis's `values`, and `label` names the axis in the figure.
    """

    title: str
    problem: str
    omega: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)
    axis: str | None = None
    values: tuple[float, ...] = ()
    label: str = ""
    arms: dict[str, Variant] = field(default_factory=lambda: {"cpc": Variant()})

    @property
    def methods(self) -> tuple[str, ...]:
        return METHODS if self.axis is None else ("cpc",)

    @property
    def seeds(self) -> int:
        return 30 if self.problem == "movielens" else 100

    def under(self, preset: str) -> "Study":
        """The same study, with the rules of this preset."""
        arms = {
            k: Variant(replace(x.settings, preset=preset), x.tied) for k, x in self.arms.items()
        }
        return replace(self, arms=arms)


# One star is 0.25 of the scaled rating. These tolerances lie on either side of each whole star.
_STARS = (0.01, 0.1, 0.2, 0.3, 0.45, 0.55, 0.7, 0.8, 1)

STUDIES = {
    f"{problem}{'-logged' * logged}{'-two' * (baselines == 2)}": Study(
        f"{title}, {'logged' if logged else 'baseline-collected'} history, {count}",
        problem,
        omega,
        {"logged": logged, "baselines": baselines},
    )
    for problem, title, omega in (
        ("reactor", "Reactor", OMEGAS["reactor"]),
        ("movielens", "MovieLens", _STARS),
    )
    for logged in (False, True)
    for baselines, count in ((1, "one baseline"), (2, "two baselines"))
} | {
    "synthetic": Study("Synthetic", "synthetic", OMEGAS["synthetic"]),
    "drift": Study(
        "Contexts drift from (0, 1) towards (4, 5)",
        "synthetic",
        omega=(0.01,),
        options={"shift": 4.0, "history": 2000},
        axis="problem.gamma",
        values=(0.98, 0.99, 0.995, 0.996, 0.998, 0.999),
        label="γ",
        arms={
            "handled": Variant(replace(PAPER, drift=Drift(gamma=0.999)), "drift.gamma"),
            "ignored": Variant(),
        },
    ),
    "changepoint": Study(
        "Contexts jump from (0, 1) to (4, 5)",
        "synthetic",
        omega=(0.01,),
        options={"shift": 4.0},
        axis="problem.shift_at",
        values=(10, 25, 50, 75, 90),
        label="step of the changepoint",
        arms={
            "recalibrated": Variant(
                replace(PAPER, changepoint=Changepoint(at=0.0, response="recalibrate")),
                "changepoint.at",
            ),
            "detected, recalibrated": Variant(
                replace(PAPER, changepoint=Changepoint(response="recalibrate"))
            ),
            "reweighted": Variant(
                replace(PAPER, changepoint=Changepoint(at=0.0)), "changepoint.at"
            ),
            "ignored": Variant(),
        },
    ),
    "bias": Study(
        "A biased Ŷ",
        "synthetic",
        omega=(0.1,),
        axis="problem.bias",
        values=(0, 0.1, 0.3, 1, 2, 4),
        label="size of Ŷ's smooth error",
    ),
    "variance": Study(
        "An erratic Ŷ",
        "synthetic",
        omega=(0.1,),
        axis="problem.scatter",
        values=(0, 0.1, 0.3, 1, 2, 4),
        label="deviation of Ŷ's rough error",
    ),
    "noise": Study(
        "Noisy outcomes",
        "synthetic",
        omega=(0.1,),
        axis="problem.noise",
        values=(0.01, 0.1, 0.3, 1, 2, 4),
        label="deviation of the noise",
    ),
    "overlap": Study(
        "The trial's contexts lie above the history's",
        "synthetic",
        omega=(0.001,),
        axis="problem.shift",
        values=(0, 0.2, 0.4, 0.6, 0.8, 1),
        label="shift = 1 − overlap",
        arms={
            "reweighted": Variant(replace(PAPER, changepoint=Changepoint(at=0.0))),
            "ignored": Variant(),
        },
    ),
}
