"""Statistical tests of your own predictor, weights or search, for pytest and hypothesis.

Describe a world as a `Problem`, with your predictor and weights in it, and put your search in the
`Settings`. Each function here simulates many independent runs, and raises `AssertionError` if they
contradict what cpcjax promises.

Every promise says that some share between 0 and 1 has an expected value of at most p. For n
independent shares with total S, Bentkus's inequality gives P(S ≥ s) ≤ e · P(Binomial(n, p) ≥ ⌊s⌋),
however the steps inside a run depend on each other. A test fails if that is under `level`. So
sound code fails it with a chance of at most `level`, whatever the seed.

If a measured share is above the promised one, but not yet clearly so, the runs are doubled, up to
four times. Each of those five looks gets a fifth of `level`. A test that passes says what it could
have detected, in the attribute `conclusion` of its result.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from cpcjax._inputs.constraints import Constraint, averaged, read_constraints, relative
from cpcjax._inputs.settings import Search, Settings
from cpcjax._inputs.values import require, require_count
from cpcjax._sim.problem import ProblemLike, draw_problem
from cpcjax._sweep.job import SEED_LIMIT
from cpcjax._sweep.sweep import sweep

if TYPE_CHECKING:
    import xarray

__all__ = ["assert_covers", "assert_keeps_promise"]

DOUBLINGS = 4

# A bound does not depend on the actions, so its test need not pay for a real search.
_STAY = Search(
    init=lambda brief: (),
    suggest=lambda memory, terms: terms.baseline_action,
    learn=lambda memory, seen: memory,
)


class _Claim(NamedTuple):
    """That these shares, one for each run, have an expected value of at most the promised one."""

    shares: np.ndarray
    promised: float
    what: str

    def limit(self, level: float) -> float:
        """The least mean that chance explains less often than `level`."""
        from scipy import stats

        count = len(self.shares)
        return float(stats.binom.isf(level / np.e, count, min(self.promised, 1)) + 1) / count

    def in_words(self, limit: float) -> str:
        return (
            f"{np.mean(self.shares):.2%} of the {self.what}, where at most {self.promised:.2%} "
            f"were promised. Over {len(self.shares):,} runs, this test fails from {limit:.2%} up."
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
        runs: The number of independent runs to start with. More of them find smaller faults.
        seed: Any whole number from 0 up. It chooses the runs.
        level: The chance that sound code fails the test.

    Returns:
        The results of the runs, along the axis `seed`, as from `sweep`. Its attribute
        `conclusion` says what was measured and what could have been detected, and `detectable` is
        the least measured share that would have failed.
    """
    constraints = _constraints(problem)
    if not np.any(relative(constraints) & ~averaged(constraints)):
        raise ValueError(
            "a threshold or an average has no conformal bound to test: use assert_keeps_promise"
        )

    def claims(found: "xarray.Dataset") -> list[_Claim]:
        if (found["infinite_bounds"] == settings.steps).all():
            raise AssertionError(
                "every bound was infinite, so nothing was tested: add history, or raise epsilon"
            )
        misses, epsilon = found["miscovered"].values / settings.steps, found["total_epsilon"].mean()
        return [
            _Claim(misses, float(epsilon), "steps had a bound that missed the baseline's outcome")
        ]

    plain = replace(settings, search=_STAY, confirm_at=None)
    return _test(claims, partial(sweep, problem, plain), runs, seed, level)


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
        The results of the runs, along the axis `seed`, as from `sweep`. Its attribute
        `conclusion` says what was measured and what could have been detected, and `detectable` is
        the least measured share that would have failed.
    """
    constraints, alpha = _constraints(problem), float(settings.alpha)
    risk = alpha if settings.confidence is None else 1 - float(settings.confidence)

    def claims(found: "xarray.Dataset") -> Iterator[_Claim]:
        is_average, is_violation = averaged(constraints), found["is_violation"].values
        if is_average.any():
            own = [float(settings.omega if c.omega is None else c.omega) for c in constraints]
            omega, shortfall = np.where(relative(constraints), own, 0), found["shortfall"].values
            has_lost = (np.nanmean(shortfall, axis=1) > omega)[:, is_average].any(axis=1)
            yield _Claim(has_lost, risk, "runs lost more than omega on average")
            is_violation = is_violation & ~(shortfall <= omega)[..., ~is_average].all(axis=2)
        yield _Claim(shares := is_violation.mean(axis=1), alpha, "steps were violations")
        if settings.confidence is not None:
            yield _Claim(shares > alpha, risk, "runs had more violations than alpha allows")

    return _test(
        claims,
        partial(sweep, problem, settings, methods=["cpc" if guarded else "bo"]),
        runs,
        seed,
        level,
    )


def _constraints(problem: ProblemLike) -> tuple[Constraint, ...]:
    return read_constraints(draw_problem(problem, jax.random.key(0)).constraints)


def _seeds(runs: int, seed: int, blocks: range) -> list[int]:
    """Different values of `seed` give runs that do not overlap, and so do different blocks."""
    count = SEED_LIMIT // runs
    starts = ((seed + block * (count >> DOUBLINGS)) % count * runs for block in blocks)
    return [x for start in starts for x in range(start, start + runs)]


def _test(
    claims: Callable[["xarray.Dataset"], Iterable[_Claim]],
    simulate: Callable[..., "xarray.Dataset"],
    runs: int,
    seed: int,
    level: float,
) -> "xarray.Dataset":
    """Simulate until no claim is in doubt, one has failed, or the runs may be doubled no more."""
    import xarray

    require_count("runs", runs, 1, SEED_LIMIT >> DOUBLINGS)
    require_count("seed", seed, 0)
    require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    parts = []
    for look in range(DOUBLINGS + 1):
        seeds = _seeds(runs, seed, range(2**look // 2, 2**look))
        parts.append(simulate(seeds=seeds).isel(methods=0, omega=0))
        each = list(
            claims(found := xarray.concat(parts, "seed", coords="minimal", compat="override"))
        )
        limits = [claim.limit(level / (DOUBLINGS + 1) / len(each)) for claim in each]
        for claim, limit in zip(each, limits, strict=True):
            if np.mean(claim.shares) >= limit:
                raise AssertionError(claim.in_words(limit))
        if all(np.mean(claim.shares) <= claim.promised for claim in each):
            break
    conclusion = " ".join(claim.in_words(limit) for claim, limit in zip(each, limits, strict=True))
    return found.assign_attrs(conclusion=conclusion, detectable=limits[0])
