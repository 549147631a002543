"""Statistical tests of your own predictor, weights or search, for pytest and hypothesis.

Describe a world as a `Problem`, with your predictor and weights in it, and put your search in the
`Settings`. Each function here simulates many independent runs, and raises `AssertionError` if they
contradict what cpcjax promises.

Every promise says that some share between 0 and 1 has an expected value of at most p. For n
independent shares with total S, Bentkus's inequality gives P(S ≥ s) ≤ e · P(Binomial(n, p) ≥ ⌊s⌋),
however the steps inside a run depend on each other. A test fails if that is under `level`. So
sound code fails it with a chance of at most `level`, whatever the seed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from cpcjax._inputs.constraints import Constraint, averaged, read_constraints, relative
from cpcjax._inputs.rules import Search
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import require, require_count
from cpcjax._sim.problem import ProblemLike, draw_problem
from cpcjax._sweep.job import SEED_LIMIT
from cpcjax._sweep.sweep import sweep

if TYPE_CHECKING:
    import xarray

__all__ = ["assert_covers", "assert_keeps_promise"]

# A bound does not depend on the actions, so its test need not pay for a real search.
_STAY = Search(
    init=lambda brief: (),
    suggest=lambda memory, terms: terms.baseline_action,
    learn=lambda memory, seen: memory,
)


def assert_covers(
    problem: ProblemLike,
    settings: Settings,
    *,
    runs: int = 1000,
    seed: int = 0,
    level: float = 1e-4,
) -> "xarray.Dataset":
    """Test that the bounds miss the baseline's outcome on at most a share Σε of the steps.

    This fails for weights that are wrong, and for a predictor that has seen the calibration rows.
    An infinite bound never misses, so it also fails if no bound at all was finite.

    Args:
        problem: A `Problem`, or a function that draws one from a JAX key.
        settings: Their search is not used.
        runs: The number of independent runs. More of them find smaller faults.
        seed: Any whole number from 0 up. It chooses the runs.
        level: The chance that sound code fails the test.

    Returns:
        The results of the runs, along the axis `seed`, as from `sweep`.
    """
    constraints = _constraints(problem)
    if not np.any(relative(constraints) & ~averaged(constraints)):
        raise ValueError(
            "a threshold or an average has no conformal bound to test: use assert_keeps_promise"
        )
    plain = replace(settings, search=_STAY, confirm_at=None)
    found = _simulate(problem, plain, _seeds(runs, seed, level), "cpc")
    if (found["infinite_bounds"] == settings.steps).all():
        raise AssertionError(
            "every bound was infinite, so nothing was tested: add history, or raise epsilon"
        )
    misses, epsilon = found["miscovered"].values / settings.steps, found["total_epsilon"].mean()
    _at_most(misses, float(epsilon), level, "steps had a bound that missed the baseline's outcome")
    return found


def assert_keeps_promise(
    problem: ProblemLike,
    settings: Settings,
    *,
    runs: int = 1000,
    seed: int = 0,
    level: float = 1e-4,
    guarded: bool = True,
) -> "xarray.Dataset":
    """Test the promise that the problem's constraints and the settings make.

    For each step, with a threshold or with a Lipschitz constant, at most a share α of the steps may
    be violations. With `confidence`, only so many runs may have more than that. On average, at most
    a share α of the runs, or 1 − `confidence`, may lose more than ω a step.

    A search that never leaves the baseline passes. So use the results to test its progress too.

    Args:
        problem, settings, runs, seed, level: As for `assert_covers`, but the search is used.
        guarded: False takes the guard out. If the test still passes, then your problem or search
            is too harmless to test the guard.

    Returns:
        The results of the runs, along the axis `seed`, as from `sweep`.
    """
    constraints, alpha = _constraints(problem), float(settings.alpha)
    found = _simulate(problem, settings, _seeds(runs, seed, level), "cpc" if guarded else "bo")
    is_average, is_violation = averaged(constraints), found["is_violation"].values
    risk = alpha if settings.confidence is None else 1 - float(settings.confidence)
    level /= 3  # there are up to three tests
    if is_average.any():
        own = [float(settings.omega if c.omega is None else c.omega) for c in constraints]
        omega, shortfall = np.where(relative(constraints), own, 0), found["shortfall"].values
        has_lost = (np.nanmean(shortfall, axis=1) > omega)[:, is_average].any(axis=1)
        _at_most(has_lost, risk, level, "runs lost more than omega on average")
        is_violation = is_violation & ~(shortfall <= omega)[..., ~is_average].all(axis=2)
    _at_most(shares := is_violation.mean(axis=1), alpha, level, "steps were violations")
    if settings.confidence is not None:
        _at_most(shares > alpha, risk, level, "runs had more violations than alpha allows")
    return found


def _constraints(problem: ProblemLike) -> tuple[Constraint, ...]:
    return read_constraints(draw_problem(problem, jax.random.key(0)).constraints)


def _seeds(runs: int, seed: int, level: float) -> Sequence[int]:
    """Different values of `seed` give blocks of runs that do not overlap."""
    require_count("runs", runs, 1, SEED_LIMIT)
    require_count("seed", seed, 0)
    require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    first = seed % (SEED_LIMIT // runs) * runs
    return range(first, first + runs)


def _simulate(
    problem: ProblemLike, settings: Settings, seeds: Sequence[int], method: str
) -> "xarray.Dataset":
    return sweep(problem, settings, seeds=seeds, methods=[method]).isel(methods=0, omega=0)


def _at_most(shares: np.ndarray, promised: float, level: float, what: str) -> None:
    from scipy import stats

    most = stats.binom.isf(level / np.e, len(shares), min(promised, 1)) + 1
    if np.sum(shares) >= most:
        raise AssertionError(
            f"{np.mean(shares):.2%} of the {what}, where at most {promised:.2%} were promised. "
            f"Over {len(shares):,} runs, chance explains less than {most / len(shares):.2%}."
        )
