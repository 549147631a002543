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
from cpcjax._guard.promises.randomised import CONTROL
from cpcjax._guard.rehearsal import Draws, Rehearsed, Resampled, Size
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.settings import Settings, unchecked

MORE = 4  # times the rows, or the steps; a smaller round is this many times smaller
# The least ω is the one at which this share of the rehearsed steps falls back. The aim is at most
# a fifth in the real trial, and the rest is room for what a history of some hundred rows gets
# wrong.
AIM = 0.09
GRID = 16  # values of ω in each pass
COARSE_RATIO = 1.75
MOST_WEIGHTED_ROWS = 1024  # each needs a quantile of its own
EACH_STEP, ON_AVERAGE, RANDOMISED = "each step", "on average", "randomised"
WITH_SLOPE = "with a vouched slope"


class Promise(NamedTuple):
    """The least ω that lets a trial keep moving under one promise, in the outcome's units.

    A figure is ∞ if no ω would do, and NaN where it does not apply.

    Attributes:
        name: "each step", "on average", "randomised", or "with a vouched slope", which is a
            Lipschitz constant.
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
    """The rows that a rehearsal draws from: those with any weight, or a sample of them.

    With no past outcomes, they are spread evenly between the limits, and meet every threshold.
    """
    if guard.calibration is None:
        ends = [c.limits if c.threshold is None else (c.threshold,) * 2 for c in guard.constraints]
        low, high = np.array(ends, float).T
        made_up = np.linspace(low, high, 101) * np.asarray(guard.signs)
        return Resampled(made_up, np.nan * made_up, np.ones_like(made_up), np.ones(len(made_up)))  # type: ignore[arg-type]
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
    return Draws(*jax.device_put((index, rng.uniform(size=index.shape))))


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
        settings = self.settings
        if constraint.randomised:
            settings = unchecked(settings, control=settings.control or None, drift=None)
        guard = rehearsal.with_promises(self.guard, settings, constraints)
        # Constraints with no ω of their own share the settings'.
        varied = [c.omega is None and constraint.omega is None for c in constraints]
        varied[self.k] = True
        return guard, np.array(varied), np.resize(omegas, GRID), size, self.rows, self.draws

    def expect(self) -> None:
        """Start to compile the rehearsals of all the promises, side by side."""
        for constraint in filter(None, self.options().values()):
            programs.expect(rehearsal.rehearse, *self._arguments(constraint, self.size, np.ones(1)))

    def run(self, constraint: Constraint, size: Size, omegas: np.ndarray) -> Rehearsed:
        arguments = self._arguments(constraint, size, omegas)
        return jax.device_get(programs.call(rehearsal.rehearse, *arguments))

    def at_this_omega(self, constraint: Constraint) -> Rehearsed:
        found = self.run(constraint, self.size, np.array([self.omega]))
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
        top = 2 * max(2 * np.nan_to_num(errors).max(), np.ptp([*limits, *self.seen]), 1e-12)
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

    def _promise(self, name: str, constraint: Constraint, note: str) -> Promise:
        by_rows, by_steps, smaller = self._sizes()
        with_rows = np.nan if constraint.randomised else self.least(constraint, by_rows)
        now, with_steps = (self.least(constraint, size) for size in (self.size, by_steps))
        promise = Promise(name, now, with_rows, with_steps, note)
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

    def options(self) -> dict[str, Constraint | None]:
        """The constraint under each promise, or None where its proof does not apply. For an
        average, the history's range stands in for a limit that is not given."""
        guard, calibration = self.guard, self.guard.calibration
        plain = replace(self.constraint, average=False, randomised=False, lipschitz=None)
        given = (-np.inf, np.inf) if plain.limits is None else plain.limits
        limits = np.where(np.isfinite(given), given, self.seen).astype(float)
        average = replace(plain, average=True, limits=tuple(limits.tolist()))
        is_single = guard.layout.baselines == 1
        changes = self.settings.drift or self.settings.changepoint
        is_alike = calibration and not (calibration.weigher.is_weighted or changes)
        return {
            EACH_STEP: plain if calibration else None,
            ON_AVERAGE: average if is_single and is_alike else None,
            RANDOMISED: replace(average, randomised=True) if is_single else None,
        }

    def compare(self, candidates: np.ndarray | Box) -> dict[str, Promise]:
        """Every promise, by its name."""
        given, found = self.constraint.limits, {}
        has_limits = given is not None and np.isfinite(given).all()
        assumed = "" if has_limits else "This takes the history's range for the limits."
        if self.guard.calibration is None:
            assumed = "This takes the baseline's outcomes to be spread evenly between the limits."
        share = self.settings.control or CONTROL
        controls = f"It needs no history, and keeps {share:.0%} of units as controls."
        notes = {EACH_STEP: "", ON_AVERAGE: assumed, RANDOMISED: f"{controls} {assumed}".strip()}
        for name, constraint in self.options().items():
            lack = "one baseline" + ", and no weights, drift or changepoint" * (name == ON_AVERAGE)
            lack = lack if self.guard.calibration else "more past outcomes of the baseline"
            found[name] = Promise(name, np.nan, np.nan, np.nan, f"It needs {lack}.")
            if constraint is not None:
                found[name] = self._promise(name, constraint, notes[name])
        return found | {WITH_SLOPE: _with_lipschitz(self.guard, self.k, candidates)}


def _with_lipschitz(guard: Guard, k: int, candidates: np.ndarray | Box) -> Promise:
    """The distance from a typical baseline action to the nearest other candidate."""
    name, lipschitz = WITH_SLOPE, guard.lipschitz
    if lipschitz is None or guard.calibration is None or np.isnan(lipschitz.constants[k]).any():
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
