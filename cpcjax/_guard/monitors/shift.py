"""Is the run as a whole spread like the calibration rows?

`Regions` holds the places in which a crowd of steps would make the bound miss, each with a ceiling
θ on the chance that an exchangeable step lands there. For each region the monitor bets on a visit
at odds of 1/θ, which is at best a fair bet. Half of the chance of a false alarm goes to a ceiling
that is too low, and half to a lucky run of bets.

The regions in which a shift would hurt, and the most that each holds of the history. A population
that crowds into one of them can make the bound miss, though none of its steps is far. Each column
is cut at some quantiles into cells: between two cuts, or on one, as tied values are. A cell is
watched if it is a tail, nearly empty, or holds more than its share of the highest scores; or, in an
action's column, if it is one of several treatments. A population that merely narrows to the
history's well-covered middle raises no alarm.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard.calibration import Calibration
from cpcjax._guard.monitors import overlap
from cpcjax._guard.monitors.monitor import (
    FALSE_ALARM,
    Arrival,
    Monitor,
    Placement,
    Renewal,
    event_payoff,
    settle,
)
from cpcjax._guard.monitors.overlap import (
    LEAST_DISTANCE,
    LEAST_GAP,
    Novelty,
    Support,
    is_far,
    upper_quantile,
)
from cpcjax._inputs.randomness import Stream, table_hash
from cpcjax._inputs.rows import Layout
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import dot, effective_size, sample_rows

LEVELS = np.r_[0.02, np.arange(1, 10) / 10, 0.98]
CELLS = 2 * len(LEVELS) + 1  # an odd one is a single value, on a cut
TAIL = 0.12  # of the rows: a decile, with room for ties
THIN = 0.03  # of the rows
ROUGH_CHANCE = 0.02  # that some cell is taken for rough by luck
SAMPLE = 512  # rows for each baseline, so that a step's cost does not grow with the history
STAKES = (0.1, 0.4, 0.85)  # shares of the wealth, for a mild, a middling and a total shift


class Visit(NamedTuple):
    """One value for each region. As masks: the regions that hold a point."""

    cells: Array  # (columns, CELLS)
    fringe: Array  # (columns,): beyond a column's range, or in a gap inside it
    lonely: Array  # (): further from the nearest row than nearly every row is
    far: Array  # (): no overlap. Such a point is in no other region.

    def flat(self) -> Array:
        """The regions along one last axis, in this order."""
        cells = self.cells.reshape(*self.fringe.shape[:-1], -1)
        return jnp.concatenate(
            [cells, self.fringe, self.lonely[..., None], self.far[..., None]], -1
        )


class Regions(eqx.Module):
    cuts: Float[Array, "columns levels"]
    lonely_distance: Float[Array, ""]
    watched: Bool[Array, " regions"]
    ceiling: Float[Array, " regions"]  # on the chance that an exchangeable point is in each


def make_regions(
    support: Support, own: Novelty, weights: Array, scores: Array, chance: float, drifts: bool
) -> Regions:
    """The ceilings all hold but for `chance`. Where contexts drift, only treatments are watched."""
    share, size = weights / jnp.maximum(weights.sum(), 1e-30), effective_size(weights)
    cuts = jax.lax.map(lambda column: _cuts(column, share), support.points.T)
    lonely_distance = jnp.maximum(1.25 * upper_quantile(own.distance, share, 0.1), LEAST_DISTANCE)
    is_extreme = (support.points == support.low) | (support.points == support.high)
    rows = Visit(
        cells=_cells(support, cuts, support.points),
        fringe=(own.gaps > LEAST_GAP) | (is_extreme & (own.gaps > 0)),
        lonely=own.distance > lonely_distance,
        far=is_far(support, own),
    )
    held = Visit(
        *(jnp.tensordot(share, x.astype(share.dtype), 1, precision="highest") for x in rows)
    )

    cell, columns = np.arange(CELLS), np.arange(len(cuts))
    is_discrete = dot(share, (own.gaps == 0).astype(share.dtype)) > 0.5
    is_treatment = ((columns < support.action_size) & is_discrete)[:, None]
    below = jnp.cumsum(held.cells, axis=1)
    is_tail = jnp.minimum(below, 1 - below + held.cells) < TAIL
    is_sparse = is_tail | ((cell % 2 == 0) & (held.cells < THIN))
    is_risky = is_sparse | _is_rough(rows.cells, held.cells, share, size, scores)
    steady = jnp.array(not drifts)
    watched = Visit(
        is_treatment | (is_risky & steady), jnp.full(len(cuts), steady), steady, jnp.array(True)
    ).flat()
    evidence = jnp.log(watched.sum(dtype=share.dtype) / chance) / jnp.maximum(size, 1)
    return Regions(cuts, lonely_distance, watched, _ceiling(held.flat() + 1 / (size + 1), evidence))


def _cuts(column: Array, share: Array) -> Float[Array, " levels"]:
    """A column's weighted quantiles."""
    below = jnp.sum(jnp.where(column <= column[:, None], share, 0), axis=1)
    reached = below >= (LEVELS[:, None] - 1e-4).astype(share.dtype)
    return jnp.where(reached, column, jnp.inf).min(axis=1)


def _cells(support: Support, cuts: Array, points: Array) -> Bool[Array, "*rows columns cells"]:
    beyond, slack = points[..., None] - cuts, support.rounding[:, None]
    index = jnp.sum(beyond > slack, axis=-1) + jnp.sum(beyond >= -slack, axis=-1)
    return index[..., None] == jnp.arange(CELLS)


def _divergence(p: Array, q: Array) -> Array:
    """Kullback–Leibler, of two coins."""
    return jax.scipy.special.rel_entr(p, q) + jax.scipy.special.rel_entr(1 - p, 1 - q)


def _is_rough(cells: Array, held: Array, share: Array, size: Array, scores: Array) -> Array:
    """Whether a cell holds more of the highest tenth of the scores than luck would give it."""
    highest = jax.vmap(upper_quantile, (1, None, None))(scores, share, 0.1)
    high = share * jnp.any(scores > highest, axis=1)
    rate = jnp.tensordot(high, cells.astype(high.dtype), 1, precision="highest") / (held + 1e-30)
    surprise = size * held * _divergence(jnp.clip(rate, 0, 1), high.sum())
    return (rate > high.sum()) & (surprise > np.log(10 * len(held) / ROUGH_CHANCE))


def _ceiling(seen: Array, evidence: Array) -> Array:
    """Chernoff's upper bound on a chance: the q above `seen` whose divergence is `evidence`.

    The divergence is convex, so Newton's steps from above never pass below the root.
    """
    seen = jnp.minimum(seen, 0.99)
    q = jnp.minimum(seen + evidence + jnp.sqrt(evidence * (evidence + 2 * seen)), 0.9999)

    def step(_: int, q: Array) -> Array:
        return q - jnp.maximum(_divergence(seen, q) - evidence, 0) * q * (1 - q) / (q - seen)

    return jax.lax.fori_loop(0, 6, step, q)


def visit(
    support: Support, regions: Regions, point: Array, found: Novelty
) -> Bool[Array, " regions"]:
    """The regions that hold this point, flat. A far point falls back anyway, so it is only far."""
    far = is_far(support, found)
    outside = ((point < support.low) | (point > support.high)) & (found.gaps > 0)
    return Visit(
        cells=_cells(support, regions.cuts, point) & ~far,
        fringe=((found.gaps > LEAST_GAP) | outside) & ~far,
        lonely=(found.distance > regions.lonely_distance) & ~far,
        far=far,
    ).flat()


class ShiftMonitor(Monitor):
    """Every array has a leading axis of baselines."""

    support: Support
    regions: Regions
    wealth: Float[Array, "m stakes regions"]
    odd_one: Float[Array, "m columns"]  # the latest far or lonely point, to explain an alarm
    has_shifted: Bool[Array, " m"]  # the steps that are not far are spread unlike the rows
    has_strayed: Bool[Array, " m"]  # too many steps are far. Those have fallen back already.
    layout: Layout

    @classmethod
    def create(
        cls, calibration: Calibration, settings: Settings, key: Array, step: Array | int = 0
    ) -> Self:
        """A monitor for a departure from the calibration rows, as weighted at this step."""
        rows, weights = calibration.rows, calibration.weights(settings.drift, step)
        layout, drifts = calibration.weigher.layout, settings.drift is not None
        size = rows.action.shape[1] - len(layout.added_columns)
        inputs = layout.inputs(rows.action, rows.context)
        chance, no = FALSE_ALARM / 2 / weights.shape[1], jnp.array(False)

        if len(rows) > SAMPLE:  # one fixed sample of a sorted table would be no random sample
            key = jax.random.fold_in(key, table_hash(rows.outcome, inputs, used=rows.used))

        def one(weights: Array) -> "ShiftMonitor":
            index, weights = sample_rows(Stream.OVERLAP.of(key), weights, SAMPLE)
            points, scores = inputs[index], calibration.scores[index]
            support, own = overlap.make_support(points, weights, size, layout.marks_unseen)
            support = overlap.loosen(support) if drifts else support
            regions = make_regions(support, own, weights, scores, chance, drifts)
            # Half of the wealth starts now, and the rest joins a step at a time.
            wealth = jnp.full((len(STAKES), len(regions.watched)), 0.5, points.dtype)
            return cls(support, regions, wealth, points[0], no, no, layout)

        return jax.lax.map(one, weights.T)

    def place(self, context: Float[Array, " c"], baselines: Float[Array, "m d"]) -> Placement:
        """Place a step, with each baseline's action, among that baseline's rows."""

        def one(support: Support, regions: Regions, action: Array) -> Placement:
            point = self.layout.inputs(action, context)
            return Placement(point, visit(support, regions, point, overlap.novelty(support, point)))

        return jax.vmap(one)(self.support, self.regions, baselines)

    def see_arrival(self, arrival: Arrival) -> Self:
        """Settle one step's bets. After a shift the wealth is kept, to show where it lies."""
        if (place := arrival.placement) is None:
            return self
        stakes, watched = jnp.array(STAKES, self.wealth.dtype), self.regions.watched[:, None]
        payoffs = event_payoff(
            place.visits[:, None], self.regions.ceiling[:, None], stakes[:, None]
        )
        wealth = settle(self.wealth, 0.5 / arrival.steps, payoffs) * watched
        needed = watched.sum((1, 2)) * len(STAKES) * len(wealth) * 2 / FALSE_ALARM
        is_odd = (place.is_far | place.is_lonely) & ~self.has_shifted
        return replace(
            self,
            wealth=jnp.where(self.has_shifted[:, None, None], self.wealth, wealth),
            odd_one=jnp.where(is_odd[:, None], place.points, self.odd_one),
            has_shifted=self.has_shifted | (wealth[..., :-1].sum((1, 2)) >= needed),
            has_strayed=self.has_strayed | (wealth[..., -1].sum(1) >= needed),
        )

    def admit(self, place: Placement, count: Array, use: Array) -> Self:
        """Add the `count`-th scheduled step of a drift to the first baseline's sample."""
        baselines, rows = self.support.used.shape
        use &= (jnp.arange(baselines) == 0) & jnp.isfinite(place.points).all()
        each = jax.vmap(overlap.admit, (0, None, 0, 0))
        return replace(self, support=each(self.support, count % rows, place.points, use))

    def renewed(self, renewal: Renewal) -> Self:
        return self.create(renewal.calibration, renewal.settings, renewal.key, renewal.step)

    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        return jnp.any(self.has_shifted | self.has_strayed)
