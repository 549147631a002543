"""The share of a trial's steps that will fall back, as far as its history can tell.

The history shows how often a copy of the baseline would be flagged, and nothing of other actions.
So the share is worked out for a hopeful case and a gloomy one, and given only if they nearly agree.
Both take it that some action has a better objective than the baseline's. No guarantee rests on it.
"""

from typing import NamedTuple

import numpy as np

from cpcjax._guard.state import Guard
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.settings import is_adaptive

ACCURACY = 0.15  # a forecast is within this of both cases
GIVEN_UP = 1.25  # deviations of the residuals that the gloomy case's actions lose
COARSE = 0.1  # of the diagonal: a longer smallest move may lose any amount
IN_STEP = 0.5  # a correlation above which raising the objective may well raise the outcome


class Forecast(NamedTuple):
    least: float = 0.0
    most: float = 1.0

    @property
    def share(self) -> float:
        """NaN if the history cannot tell."""
        is_narrow = self.most - self.least <= 2 * ACCURACY
        return (self.least + self.most) / 2 if is_narrow else np.nan


def forecast(
    guard: Guard, candidates: np.ndarray | Box, weights: np.ndarray, clearance: np.ndarray
) -> Forecast:
    """`clearance` (m, n, k) is each rehearsed row's q, and `weights` (m, n) sum to 1 a baseline."""
    settings, rules = guard.settings, guard.settings.preset
    has_way_round = len(guard.safe_actions) or guard.slopes is not None or not guard.bounded.all()
    is_usual = is_adaptive(settings) and rules.min_safe_chance is None
    is_steady = settings.drift is None and settings.changepoint is None
    if has_way_round or not (is_usual and is_steady) or settings.batch + settings.delay > 1:
        return Forecast()
    bounded = np.isfinite(clearance).all(axis=2)
    barred = float(np.sum(weights * ~bounded, axis=1).max())  # these fall back at no cost
    if barred > 1 - 1e-6:
        return Forecast(1.0, 1.0)
    weights = weights * bounded / np.sum(weights * bounded, axis=1, keepdims=True)
    clearance = np.where(bounded[..., None], clearance, 0)
    centred = clearance - np.einsum("mn,mnk->mk", weights, clearance)[:, None]
    deviation = np.sqrt(np.einsum("mn,mnk->mk", weights, centred**2))[:, None]

    def share(given_up: float) -> float:
        flagged = (clearance < given_up * deviation).any(axis=2)
        chance = (1 - barred) * float(np.sum(weights * flagged, axis=1).max())
        return 1 - (1 - barred) * _open_share(settings.steps, int(guard.schedule.budget), chance)

    least = barred if _rise_together(guard) else share(0.0)
    return Forecast(least, 1.0 if _is_coarse(guard, candidates) else share(GIVEN_UP))


def _open_share(steps: int, budget: int, chance: float) -> float:
    """The expected share of steps that start with a flag left, if each is flagged by `chance`."""
    from scipy.special import bdtr

    before = np.arange(steps)
    return (
        float(np.mean(bdtr(np.minimum(budget - 1, before), before, min(chance, 1))))
        if budget
        else 0.0
    )


def _rise_together(guard: Guard) -> bool:
    """Whether an action with a better objective may be safer than the baseline's too."""
    assert guard.calibration is not None
    rows = guard.calibration.rows
    if rows.action.shape[1] > 1:
        return True  # two slopes in a plane can both be climbed, unless they are opposed
    values = np.column_stack([rows.objective, rows.outcome])[np.asarray(rows.used)]
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 3:
        return True  # the history has no objective, so it may
    with np.errstate(invalid="ignore", divide="ignore"):
        return bool(np.any(np.corrcoef(values.T)[0, 1:] > IN_STEP))


def _is_coarse(guard: Guard, candidates: np.ndarray | Box) -> bool:
    """Whether the smallest move from a typical action of the baseline is a long one."""
    if isinstance(candidates, Box):
        return False
    assert guard.calibration is not None
    rows, table = guard.calibration.rows, candidates.reshape(len(candidates), -1)
    width = np.ptp(table, axis=0)
    width = np.where(width > 0, width, np.inf)
    usual = np.asarray(rows.action)[np.asarray(rows.used)][:16]
    moves = np.array(
        [np.sqrt(np.mean(((table - action) / width) ** 2, axis=1)) for action in usual]
    )
    return bool(np.median(np.where(moves > 1e-6, moves, np.inf).min(axis=1)) > COARSE)
