"""The built-in problems and the paper's studies, as data."""

from dataclasses import dataclass, field
from typing import Any

from cpcjax._core.settings import Changepoint, Drift
from cpcjax._host.files import PathLike
from cpcjax._sim.problem import ProblemLike
from cpcjax._sim.run import METHODS
from cpcjax.problems import MovieLens, Reactor, Synthetic

OMEGAS = {
    "reactor": (0.01, 1, 5, 10, 20, 40),
    "synthetic": (0.01, 0.03, 0.1, 0.3, 1, 3),
    "movielens": (0.01, 0.1, 0.3, 0.55, 0.8, 1),
}


def built_in(name: str, data: PathLike | None = None, **options: Any) -> ProblemLike:
    if name == "movielens":
        return MovieLens(data, **options)
    return Reactor(**options) if name == "reactor" else Synthetic(**options)


@dataclass(frozen=True)
class Arm:
    """One sweep of a study: the settings that it adds, and which of them moves with the axis."""

    settings: dict[str, Any] = field(default_factory=dict)
    tied: str | None = None


@dataclass(frozen=True)
class Study:
    """Without an `axis`, all methods against ω. With one, cpc in each arm against that number."""

    title: str
    problem: str
    omega: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)
    axis: str | None = None
    values: tuple[float, ...] = ()
    label: str = ""
    arms: dict[str, Arm] = field(default_factory=lambda: {"cpc": Arm()})

    @property
    def methods(self) -> tuple[str, ...]:
        return METHODS if self.axis is None else ("cpc",)

    @property
    def seeds(self) -> int:
        return 30 if self.problem == "movielens" else 100


# Either side of each star's boundary, a multiple of 0.25.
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
        (0.01,),
        {"shift": 4.0, "history": 2000},
        "problem.gamma",
        (0.98, 0.99, 0.995, 0.996, 0.998, 0.999),
        "γ",
        {"handled": Arm({"drift": Drift(gamma=0.999)}, "drift.gamma"), "ignored": Arm()},
    ),
    "changepoint": Study(
        "Contexts jump from (0, 1) to (4, 5)",
        "synthetic",
        (0.01,),
        {"shift": 4.0},
        "problem.shift_at",
        (10, 25, 50, 75, 90),
        "step of the changepoint",
        {
            "recalibrated": Arm(
                {"changepoint": Changepoint(at=0.0, response="recalibrate")}, "changepoint.at"
            ),
            "detected, recalibrated": Arm({"changepoint": Changepoint(response="recalibrate")}),
            "reweighted": Arm({"changepoint": Changepoint(at=0.0)}, "changepoint.at"),
            "ignored": Arm(),
        },
    ),
    "bias": Study(
        "A biased Ŷ",
        "synthetic",
        (0.1,),
        {},
        "problem.bias",
        (0, 0.1, 0.3, 1, 2, 4),
        "size of Ŷ's smooth error",
    ),
    "variance": Study(
        "An erratic Ŷ",
        "synthetic",
        (0.1,),
        {},
        "problem.scatter",
        (0, 0.1, 0.3, 1, 2, 4),
        "deviation of Ŷ's rough error",
    ),
    "noise": Study(
        "Noisy outcomes",
        "synthetic",
        (0.1,),
        {},
        "problem.noise",
        (0.01, 0.1, 0.3, 1, 2, 4),
        "deviation of the noise",
    ),
    "overlap": Study(
        "The trial's contexts lie above the history's",
        "synthetic",
        (0.001,),
        {},
        "problem.shift",
        (0, 0.2, 0.4, 0.6, 0.8, 1),
        "shift = 1 − overlap",
        {"reweighted": Arm({"changepoint": Changepoint(at=0.0)}), "ignored": Arm()},
    ),
}
