"""The coordinates of the report's figures, which the templates draw.

A place is a percentage of the figure's width or height, so that a figure fits any page while its
text keeps its size. A long trial is drawn in blocks of steps, so its page is no larger.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from cpcjax import _messages as words
from cpcjax._trial.report.promises import Account, called, is_an_outcome, objective_of
from cpcjax._trial.store.record import Record

MOST_DOTS = 400  # steps; of more, only the spread of each block is drawn
BLOCKS = 8, 60  # about how many averages a line joins, with dots and without
SPREAD = 10, 90  # the percentiles between which a block is shaded
ENDS = np.array([-1.96, 1.96])  # of a 95% interval, in standard errors


class Scale(NamedTuple):
    """A linear axis."""

    low: float
    high: float

    @classmethod
    def around(cls, *values: Sequence[float] | np.ndarray) -> "Scale":
        """One that holds all the finite values, with a little room."""
        known = np.concatenate([np.ravel(x) for x in values])
        known = known[np.isfinite(known)]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        room = 0.05 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
        return cls(low - room, high + room)

    def place(self, value: float) -> float:
        return round(float(np.clip(100 * (value - self.low) / (self.high - self.low), 0, 100)), 2)

    def height(self, value: float) -> float:
        """From the top."""
        return round(100 - self.place(value), 2)

    def ticks(self, most: int, least_gap: float = 0) -> list[tuple[float, str]]:
        """Round values, and their labels."""
        rough = max((self.high - self.low) / most, least_gap)
        power = 10.0 ** math.floor(math.log10(rough))
        gap = power * min(x for x in (1, 2, 5, 10) if x * power >= rough)
        marks = range(math.ceil(self.low / gap), math.floor(self.high / gap) + 1)
        return [(i * gap, words.number(i * gap, 10)) for i in marks]


class Timeline(NamedTuple):
    """One measured quantity against the step's number. Lines and the band are SVG `points`."""

    title: str
    is_minimised: bool
    caption: str
    across: list[tuple[float, str]]
    down: list[tuple[float, str]]
    dots: dict[str, list[tuple[float, float]]]  # by kind: "baseline", "moved" or "flagged"
    band: str
    mean: str
    reference: str
    reference_name: str
    confirmation: float | None  # where it starts


def timelines(record: Record) -> list[Timeline]:
    """One for each outcome, and one for an objective of its own, if any value of it is in."""
    design, steps = record.design, sorted(record.now.steps, key=lambda step: step.number)
    if not steps:
        return []
    outcomes = np.array([step.result.outcome for step in steps])
    predictions = np.array([np.ravel(step.proposal.prediction) for step in steps])
    kinds = np.where([step.feedback.is_fallback for step in steps], "baseline", "moved")
    kinds = np.where([step.feedback.is_flagged for step in steps], "flagged", kinds)
    numbers, comparison = np.array([x.number for x in steps]), record.now.state.guard.comparison
    start = None if comparison is None else int(comparison.start)
    each = []
    for k, (name, c) in enumerate(zip(called(design), design.constraints, strict=True)):
        reference = _calibrated(record, k, predictions[:, k])
        meaning = "expected under the baseline"
        if c.randomised:
            reference = np.array([np.ravel(step.proposal.bound)[k] for step in steps])
        if c.threshold is not None:
            reference, meaning = np.full(len(steps), float(c.threshold)), "the threshold"
        each.append((name, c.minimize, outcomes[:, k], reference, meaning))
    if not any(is_an_outcome(design, k) for k in range(len(design.constraints))):
        name, sign = objective_of(design)
        objectives = sign * np.array([step.result.objective for step in steps])
        reference = np.full(len(steps), sign * _usual_objective(record))
        each.append((name, sign < 0, objectives, reference, "the baseline, in the history"))
    return [_timeline(*x, numbers, kinds, start) for x in each if np.isfinite(x[2]).any()]


def _calibrated(record: Record, k: int, predictions: np.ndarray) -> np.ndarray:
    """Ŷ, drawn towards the mean by as much as the calibration rows show that it is noise.

    A short history gives a Ŷ that swings although the outcome does not. Its slope on those rows is
    shrunk to 0 unless it stands clear of its own standard error.
    """
    if (calibration := record.guard.calibration) is None:
        return predictions
    calibration = jax.device_get(calibration)
    used, sign = calibration.rows.mask[:, 0], calibration.signs[k]
    x, y = (
        sign * np.asarray(a)[used, k] for a in (calibration.predictions, calibration.rows.outcome)
    )
    if len(x) < 3 or not (squares := np.sum((x - x.mean()) ** 2)) > 1e-12 * np.sum(x**2):
        return predictions
    slope = (x - x.mean()) @ y / squares
    doubt = np.var(y - slope * x, ddof=2) / squares
    slope = np.clip(slope - 4 * doubt / slope, 0, 1) if slope > 0 else 0
    return y.mean() + slope * (predictions - x.mean())


def _usual_objective(record: Record) -> float:
    """Its mean over the calibration rows, weighted for the first baseline; or NaN."""
    if (calibration := record.now.state.guard.calibration) is None:
        return math.nan
    weights = np.asarray(calibration.weights())[:, 0]
    values = np.asarray(calibration.rows.objective)
    known = (weights > 0) & np.isfinite(values)
    return float(np.average(values[known], weights=weights[known])) if known.any() else math.nan


def _spread(values: np.ndarray) -> np.ndarray:
    return np.percentile(values, SPREAD)


def _mean_interval(values: np.ndarray) -> np.ndarray:
    return values.mean() + ENDS * values.std() / len(values) ** 0.5


def _rate_interval(values: np.ndarray) -> np.ndarray:
    """Wilson's, which stays between 0 and 1."""
    rate, pull = values.mean(), ENDS**2 / len(values)
    radius = np.sqrt((rate * (1 - rate) + pull / 4) / len(values))
    return (rate + pull / 2 + ENDS * radius) / (1 + pull)


def _timeline(
    title: str,
    is_minimised: bool,
    values: np.ndarray,
    reference: np.ndarray,
    reference_name: str,
    numbers: np.ndarray,
    kinds: np.ndarray,
    start: int | None,
) -> Timeline:
    known = np.isfinite(values)
    values, reference, numbers, kinds = (x[known] for x in (values, reference, numbers, kinds))
    # Where most values are one, as with a yes-or-no outcome or a rare purchase, neither the dots
    # nor their percentiles say anything. There the band is an interval for each block's mean.
    is_rate = bool(np.isin(values, (0, 1)).all())
    is_lumpy = is_rate or (len(values) > MOST_DOTS and np.mean(values == np.median(values)) > 0.5)
    has_dots = len(values) <= MOST_DOTS and not is_lumpy
    count = min(BLOCKS[not (has_dots or is_lumpy)], len(values))
    blocks = np.array_split(np.arange(len(values)), count)
    middles, means, expected = (
        np.array([x[block].mean() for block in blocks]) for x in (numbers, values, reference)
    )
    ends = _rate_interval if is_rate else _mean_interval if is_lumpy else _spread
    lows, highs = np.transpose([ends(values[block]) for block in blocks])
    across = Scale(0.0, 1.02 * numbers.max() + 0.5)
    down = Scale.around(*[values] if has_dots else [lows, highs], means, expected)

    def points(xs: np.ndarray, ys: np.ndarray) -> list[tuple[float, float]]:
        pairs = zip(xs, ys, strict=True)
        return [(across.place(x), down.height(y)) for x, y in pairs if np.isfinite(y)]

    def line(xs: np.ndarray, ys: np.ndarray) -> str:
        return " ".join(f"{x:g},{y:g}" for x, y in points(xs, ys))

    dots = {
        x: points(numbers[kinds == x], values[kinds == x]) for x in sorted(set(kinds)) if has_dots
    }
    band = line(np.append(middles, middles[::-1]), np.append(lows, highs[::-1]))
    size = round(len(values) / count)
    caption = "Each mark is one unit." if has_dots else "The band holds the middle 80% of units."
    if is_lumpy:
        caption = f"The band is a 95% interval for the {'rate' if is_rate else 'average'}."
    caption += f" The lines join averages of about {size:,} steps." * (size > 1)
    return Timeline(
        title=title,
        is_minimised=is_minimised,
        caption=caption,
        across=[(across.place(x), label) for x, label in across.ticks(6, least_gap=1)],
        down=[(down.height(y), label) for y, label in down.ticks(6)],
        dots=dots,
        band="" if has_dots else band,
        mean=line(middles, means),
        reference=line(middles, expected),
        reference_name=reference_name,
        confirmation=across.place(start + 0.5)
        if start is not None and start < numbers.max()
        else None,
    )


class Span(NamedTuple):
    """An estimate and its interval, as places along an axis that holds 0."""

    zero: float
    estimate: float
    low: float
    high: float
    side: str  # "better" or "worse" if the interval excludes 0, and otherwise "unclear"


def spans(intervals: np.ndarray) -> list[Span]:
    """Rows of (estimate, low, high), on one axis. An unbounded end reaches its edge."""
    scale = Scale.around(intervals, [0.0])
    return [
        Span(
            zero=scale.place(0),
            estimate=scale.place(np.nan_to_num(estimate)),
            low=scale.place(np.fmax(low, scale.low)),
            high=scale.place(np.fmin(high, scale.high)),
            side="better" if low > 0 else "worse" if high < 0 else "unclear",
        )
        for estimate, low, high in intervals
    ]


def meter(account: Account) -> tuple[float, float]:
    """How far the spent part of a promise reaches, and how far with the part that is held."""
    scale = Scale(0, account.allowed or 1)
    return scale.place(account.spent), scale.place(account.spent + account.held)
