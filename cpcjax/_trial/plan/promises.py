"""For each promise, the least ω with which a trial keeps moving, and what would lower it.

"Moving" is judged by rehearsal (`_guard/rehearsal.py`), for an action that is just as good as the
baseline's. A worse action needs a larger ω, by about what it loses.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._guard import rehearsal
from cpcjax._guard.promises.each_step import distance
from cpcjax._guard.rehearsal import Draws, Rehearsed, Resampled, Size
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.settings import Settings

MORE = 4  # times the rows, or the steps; a smaller round is this many times smaller
# The least ω is the one at which this share of the rehearsed steps falls back. The aim is at most
# a fifth in the real trial, and the rest is room for what a history of some hundred rows gets
# wrong.
AIM = 0.09
GRID = 16  # values of ω in each pass
COARSE_RATIO = 1.75
MOST_WEIGHTED_ROWS = 1024  # each needs a quantile of its own


class Promise(NamedTuple):
    """The least ω that lets a trial keep moving under one promise, in the outcome's units.

    A figure is ∞ if no ω would do, and NaN where it does not apply.

    Attributes:
        name: "each step", "on average" or "with a vouched slope", which is a Lipschitz constant.
        omega: The least ω for the trial as it is.
        with_more_rows: The same with four times as many rows of history.
        with_more_steps: The same with four times as many steps.
        note: What the figures assume, or why there are none.
        with_smaller_rounds: The same with rounds, and any delay, a quarter as large.
        with_narrower_limits: The same if the outcome's limits were the range of the history.
    """

    name: str
    omega: float
    with_more_rows: float
    with_more_steps: float
    note: str = ""
    with_smaller_rounds: float = np.nan
    with_narrower_limits: float = np.nan

    def changes(self) -> dict[str, float]:
        """The least ω after each change that applies, by a description of the change."""
        each = {
            "four times the rows of history": self.with_more_rows,
            "four times the steps": self.with_more_steps,
            "rounds a quarter as large": self.with_smaller_rounds,
            "limits as narrow as the history's range": self.with_narrower_limits,
        }
        return {change: omega for change, omega in each.items() if not np.isnan(omega)}


def resampled(guard: Guard) -> Resampled:
    """The rows that a rehearsal draws from: those with any weight, or a sample of them."""
    assert guard.calibration is not None
    found = jax.device_get(programs.call(rehearsal.resampled, guard, once=True))
    kept = np.flatnonzero(np.asarray(found.weight) > 0)
    if guard.calibration.weigher.is_weighted and len(kept) > MOST_WEIGHTED_ROWS:
        kept = np.random.default_rng(0).choice(kept, MOST_WEIGHTED_ROWS, replace=False)
    return jax.tree.map(lambda column: column[kept], found)


def _draw(rows: Resampled, settings: Settings) -> Draws:
    """Each run draws from its own bootstrap of the rows, which allows for how few they are.

    Long runs vary less, so fewer of them are needed.
    """
    rng, steps, weight = np.random.default_rng(0), MORE * settings.steps, np.asarray(rows.weight)
    runs = int(np.clip(20_000 // settings.steps, 16, 192)) if settings.steps <= 20_000 else 4
    shares = (weight * rng.exponential(size=len(weight)) for _ in range(runs))
    index = np.array([rng.choice(len(weight), steps, p=p / p.sum()) for p in shares], np.int32)
    is_aside = rng.uniform(size=index.shape) < float(settings.control or 0)
    if settings.drift is not None:
        is_aside |= (np.arange(steps) + 1) % settings.drift.every == 0
    return Draws(*jax.device_put((index, is_aside)))


def _round_up(values: np.ndarray) -> np.ndarray:
    """To three digits, so that the figure which is printed is the one that was rehearsed."""
    return np.array([float(f"{x * 1.005:.3g}") for x in values])


class Rehearsals:
    """Rehearsals of one trial, which vary the promise of constraint `k`."""

    def __init__(self, guard: Guard, settings: Settings, rows: Resampled, k: int) -> None:
        self.guard, self.settings, self.rows = guard, settings, rows
        self.k, self.draws = k, _draw(rows, settings)
        self.constraint = guard.constraints[self.k]
        self.omega = float(np.asarray(guard.omega)[self.k])
        self.size = Size(settings.steps, settings.batch, settings.delay, 1.0)
        seen = np.asarray(rows.outcome)[:, self.k] * (-1 if self.constraint.minimize else 1)
        self.seen = float(seen.min()), float(max(seen.max(), np.nextafter(seen.min(), np.inf)))

    def _arguments(self, constraint: Constraint, size: Size, omegas: np.ndarray) -> tuple:
        constraints = (*self.guard.constraints[: self.k], constraint)
        constraints += self.guard.constraints[self.k + 1 :]
        guard = rehearsal.with_promises(self.guard, self.settings, constraints)
        # Constraints with no ω of their own share the settings'.
        varied = [c.omega is None and constraint.omega is None for c in constraints]
        varied[self.k] = True
        return guard, np.array(varied), np.resize(omegas, GRID), size, self.rows, self.draws

    def expect(self) -> None:
        """Start to compile the rehearsals of both promises, side by side."""
        for constraint in filter(None, (self.on_average(), self.each_step())):
            programs.expect(rehearsal.rehearse, *self._arguments(constraint, self.size, np.ones(1)))

    def run(self, constraint: Constraint, size: Size, omegas: np.ndarray) -> Rehearsed:
        arguments = self._arguments(constraint, size, omegas)
        return jax.device_get(programs.call(rehearsal.rehearse, *arguments))

    def as_it_is(self) -> Rehearsed:
        found = self.run(self.constraint, self.size, np.array([self.omega]))
        return jax.tree.map(lambda x: float(x[0]), found)

    def least(self, constraint: Constraint, size: Size) -> float:
        """The least ω at which the rehearsal meets its aim, in three ever finer passes.

        A larger ω is not always better, as the chosen ε moves with it. So the second pass also
        looks well below the first value that the coarse one passes.
        """

        def first_to_pass(omegas: np.ndarray) -> tuple[float, float]:
            """That value, or ∞, and the one before it."""
            omegas = _round_up(omegas)
            passes = np.asarray(self.run(constraint, size, omegas).fallback_share) <= AIM
            index = np.append(passes, True).argmax()
            return np.append(omegas, np.inf)[index], np.append(0, omegas)[index]

        errors = np.abs(np.asarray(self.rows.outcome - self.rows.prediction)[:, self.k])
        limits = np.ravel(() if constraint.limits is None else constraint.limits)
        limits = limits[np.isfinite(limits)]
        top = 2 * max(2 * errors.max(), np.ptp([*limits, *self.seen]), 1e-12)
        coarse, _ = first_to_pass(top * COARSE_RATIO ** np.arange(1.0 - GRID, 1))
        if np.isinf(coarse):
            return np.inf
        finer, below = first_to_pass(coarse * np.geomspace(COARSE_RATIO**-2, 1, GRID))
        finer = min(finer, coarse)
        return float(min(first_to_pass(np.linspace(below, finer, GRID))[0], finer))

    def _sizes(self) -> tuple[Size, Size, Size]:
        size = self.size
        smaller = size._replace(batch=max(size.batch // MORE, 1), delay=size.delay // MORE)
        return size._replace(copies=float(MORE)), size._replace(steps=MORE * size.steps), smaller

    def _narrowed(self, constraint: Constraint) -> Constraint:
        """With the history's range for limits, if it has limits at all."""
        return constraint if constraint.limits is None else replace(constraint, limits=self.seen)

    def promise(self, name: str, constraint: Constraint, note: str = "") -> Promise:
        by_rows, by_steps, smaller = self._sizes()
        found = (self.least(constraint, size) for size in (self.size, by_rows, by_steps))
        promise = Promise(name, *found, note=note)  # type: ignore[misc, call-arg, arg-type]
        if smaller != self.size:
            promise = promise._replace(with_smaller_rounds=self.least(constraint, smaller))
        if constraint.limits is not None and np.ptp(constraint.limits) > 1.1 * np.ptp(self.seen):
            narrowed = self.least(self._narrowed(constraint), self.size)
            promise = promise._replace(with_narrower_limits=narrowed)
        return promise

    def at_best(self, constraint: Constraint) -> float:
        """The least ω with every change made at once."""
        size = self._sizes()[2]._replace(steps=MORE * self.size.steps, copies=float(MORE))
        return self.least(self._narrowed(constraint), size)

    def each_step(self) -> Constraint:
        return replace(self.constraint, average=False, lipschitz=None)

    def on_average(self) -> Constraint | None:
        """The history's range stands in for a limit that is not given. None if no proof applies."""
        guard, settings = self.guard, self.settings
        assert guard.calibration is not None
        changes = settings.drift or settings.changepoint
        if guard.calibration.weigher.is_weighted or changes or guard.layout.baselines > 1:
            return None
        given = self.constraint.limits if self.constraint.limits is not None else (-np.inf, np.inf)
        limits = tuple(
            float(x if np.isfinite(x) else y) for x, y in zip(given, self.seen, strict=True)
        )
        return replace(self.constraint, average=True, lipschitz=None, limits=limits)

    def compare(self, candidates: np.ndarray | Box) -> tuple[Promise, Promise, Promise]:
        average, given = self.on_average(), self.constraint.limits
        note = "It needs one baseline, and no weights, drift or changepoint."
        on_average = Promise("on average", np.nan, np.nan, np.nan, note)
        if average is not None:
            has_limits = given is not None and np.isfinite(given).all()
            note = "" if has_limits else "This takes the history's range for the limits."
            on_average = self.promise("on average", average, note)
        with_constant = _with_lipschitz(self.guard, self.k, candidates)
        return self.promise("each step", self.each_step()), on_average, with_constant


def _with_lipschitz(guard: Guard, k: int, candidates: np.ndarray | Box) -> Promise:
    """The distance from a typical baseline action to the nearest other candidate."""
    assert guard.calibration is not None
    name, lipschitz = "with a vouched slope", guard.lipschitz
    if lipschitz is None or np.isnan(lipschitz.constants[k]).any():
        note = "No constant was given. With one, omega must be that times the smallest move."
        return Promise(name, np.nan, np.nan, np.nan, note)
    if isinstance(candidates, Box):
        free = ", ".join(f"{x:.3g}" for x in np.asarray(guard.omega[k] / lipschitz.constants[k]))
        return Promise(name, 0.0, 0.0, 0.0, f"Moves of up to {free} are certain to be safe.")
    rows, table = jax.device_get(guard.calibration.rows), candidates.reshape(len(candidates), -1)
    usual = rows.action[rows.mask[:, 0]][:64]
    is_other = (np.abs(table - usual[:, None]) > 1e-6 * np.abs(table).max(axis=0)).any(axis=2)
    distances = jax.vmap(distance, (None, 0, None))(
        lipschitz, jnp.asarray(usual[:, None]), jnp.asarray(table)
    )[..., k]
    least = float(np.median(np.where(is_other, distances, np.inf).min(axis=1)))
    return Promise(name, least, least, least)
