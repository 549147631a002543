"""Which promise suits a history: for each, the smallest ω that lets a trial keep moving.

"Moving" is judged by an action that is just as good as the baseline's. These figures are forecasts,
and no guarantee rests on them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._guard import average
from cpcjax._guard.state import Guard
from cpcjax._inputs.candidates import Box

MORE = 4  # times the rows, or the steps


class Promise(NamedTuple):
    """The smallest ω that lets the trial move under one promise. NaN where that is not known."""

    name: str
    omega: float
    with_more_rows: float  # four times as many
    with_more_steps: float
    note: str = ""

    def __str__(self) -> str:
        figures = ("-" if np.isnan(x) else f"{x:.3g}" for x in self[1:4])
        return (f"  {self.name:<22}" + "".join(f"{x:<11}" for x in figures) + self.note).rstrip()


HEADING = f"{'smallest omega':<24}{'now':<11}{f'{MORE}x rows':<11}{MORE}x steps"


def compare(guard: Guard, candidates: np.ndarray | Box) -> tuple[Promise, ...]:
    """For the first constraint against the baseline."""
    if guard.calibration is None or not guard.calibration.rows.used.any():
        return ()
    k = int(np.argmax(guard.relative))
    return _each_step(guard, k), on_average(guard, k), _with_a_slope(guard, k, candidates)


def _each_step(guard: Guard, k: int) -> Promise:
    """The margin of the bound, less the low quantile of the residuals that the flags can pay for,
    at the best split of α between the two."""
    assert guard.calibration is not None
    calibration, settings = jax.device_get((guard.calibration, guard.settings))
    rows, weights = calibration.rows, np.asarray(guard.calibration.weights()).sum(axis=1)
    errors = (calibration.scores * guard.calibration.unit(rows.context, rows.action))[:, k]
    if not weights.sum() > 0:
        return Promise("each step", np.inf, np.inf, np.inf, "no row has any weight")
    size = float(guard.effective_sample_size.min())
    bounds = guard.layout.baselines * int(guard.relative.sum())
    limits = guard.constraints[k].limits
    top = (
        np.inf if limits is None else average.oriented_limits(guard.constraints[k], guard.dtype)[1]
    )
    ceiling = float(top - np.median((rows.outcome[:, k] - errors)[weights > 0]))

    def quantile(level: np.ndarray) -> np.ndarray:
        return np.quantile(errors, np.clip(level, 0, 1), weights=weights, method="inverted_cdf")

    def least(size: float, steps: int) -> float:
        flags = np.arange(1, min(np.ceil(settings.alpha * steps), 2000))
        flags *= max(settings.alpha * steps / 2000, 1)
        misses = np.floor((settings.alpha - (flags + 1e-6) / steps) / bounds * (size + 1))
        margin = np.where(misses >= 1, quantile(1 - (misses - 0.5) / size), np.inf)
        needed = np.minimum(margin, ceiling) - quantile(flags / steps)
        return max(float(needed.min(initial=np.inf)), 0.0)

    steps = settings.steps
    return Promise(
        "each step", least(size, steps), least(MORE * size, steps), least(size, MORE * steps)
    )


@jax.jit
def _average_omega(seen: average.Sample, rows: Array, steps: Array, delta: Array) -> Array:
    """The toll, and an even share of the reserve, a worst step and a deviation of the sum."""
    values, used = seen.training
    found, deviation = average.foretell(seen, rows, steps, delta), values.std(where=used)
    drift = jnp.sqrt(steps) * deviation + seen.span[1] - seen.worst
    return found.toll - values.mean(where=used) + (found.reserve + drift) / steps


def on_average(guard: Guard, k: int) -> Promise:
    calibration, settings, constraint = guard.calibration, guard.settings, guard.constraints[k]
    assert calibration is not None
    if calibration.weigher.is_weighted or settings.drift or guard.layout.baselines > 1:
        return Promise(
            "on average", np.nan, np.nan, np.nan, "needs one baseline, and no weights or drift"
        )
    seen_outcomes, note = calibration.rows.outcome[calibration.rows.used, k], ""
    limits = jnp.array([-jnp.inf, jnp.inf])
    if constraint.limits is not None:
        limits = average.oriented_limits(constraint, guard.dtype)
    if not jnp.isfinite(limits).all():
        span = jnp.stack([seen_outcomes.min(), seen_outcomes.max()])
        limits, note = (
            jnp.where(jnp.isinf(limits), span, limits),
            "if the history's range is the limits",
        )
    seen = average.sample(calibration, k, limits)
    seen = seen._replace(training=seen.calibration)  # with your own predictor, no rows train
    chance = settings.alpha if settings.confidence is None else 1 - settings.confidence
    rows, steps = float(len(seen_outcomes)), float(settings.steps)
    sizes = (rows, steps), (MORE * rows, steps), (rows, MORE * steps)
    now, by_rows, by_steps = (float(_average_omega(seen, *size, chance / 2)) for size in sizes)
    return Promise("on average", now, by_rows, by_steps, note)


def _with_a_slope(guard: Guard, k: int, candidates: np.ndarray | Box) -> Promise:
    """The reach of the nearest other candidate from a typical baseline action."""
    assert guard.calibration is not None
    name, slopes = "with a vouched slope", guard.slopes
    if slopes is None or np.isnan(slopes[k]).any():
        return Promise(name, np.nan, np.nan, np.nan, "lipschitz times the smallest move")
    if isinstance(candidates, Box):
        free = ", ".join(f"{x:.3g}" for x in np.asarray(guard.omega[k] / slopes[k]))
        return Promise(name, 0.0, 0.0, 0.0, f"moves of up to {free} are certain")
    rows = guard.calibration.rows
    table, usual = candidates.reshape(len(candidates), -1), np.asarray(rows.action[rows.used][:64])
    moves = np.abs(table - usual[:, None])
    is_other = (moves > 1e-6 * np.abs(table).max(axis=0)).any(axis=2)
    least = float(np.median(np.where(is_other, moves @ np.asarray(slopes[k]), np.inf).min(axis=1)))
    return Promise(name, least, least, least)
