"""Is the run as a whole like the calibration rows? A test martingale on the regions it visits.

For each watched region, with ceiling θ, a gambler stakes a share λ of their wealth on a visit at
odds 1/θ, which multiplies it by 1 + λ(visit/θ − 1). If the steps are exchangeable with the rows,
that bet is fair at best. The watch averages such gamblers over the regions, three stakes and every
starting step. By Ville's inequality their wealth ever reaches 1/δ with a chance of at most δ.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard import overlap
from cpcjax._guard.calibration import Calibration
from cpcjax._guard.overlap import Support
from cpcjax._guard.regions import Regions, make_regions, visit
from cpcjax._inputs.encoding import UNSEEN
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import sample_rows
from cpcjax._streams import Stream

SAMPLE = 512  # rows for each baseline, so that a step's cost does not grow with the history
FALSE_ALARM = 0.01  # in a whole run: half for a ceiling that is too low, and half for a lucky bet
STAKES = (0.1, 0.4, 0.85)


class Watch(eqx.Module):
    """Every field has a leading axis of baselines."""

    support: Support
    regions: Regions
    wealth: Float[Array, "m stakes regions"]
    odd_one: Float[Array, "m columns"]  # the latest far or lonely point, to explain an alarm
    has_shifted: Bool[Array, " m"]  # steps that are not far are spread unlike the rows
    has_strayed: Bool[Array, " m"]  # too many steps are far. Those have fallen back already.

    def alarms(self) -> int:
        """On the host: how many alarms are on."""
        return int(np.sum(self.has_shifted.tolist() + self.has_strayed.tolist()))


class Sighting(NamedTuple):
    """Where one step lies, for each baseline."""

    points: Float[Array, "m columns"]
    visits: Bool[Array, "m regions"]

    @property
    def is_far(self) -> Bool[Array, " m"]:
        return self.visits[:, -1]

    @property
    def is_lonely(self) -> Bool[Array, " m"]:
        return self.visits[:, -2]


def init(calibration: Calibration, settings: Settings, key: Array, step: Array | int = 0) -> Watch:
    """Watch for a departure from the calibration rows as they are weighted now."""
    rows, weights = calibration.rows, calibration.weights(settings.drift, step)
    marks = (calibration.weigher.layout.names.context or ())[-1:] == (UNSEEN,)
    chance = FALSE_ALARM / 2 / weights.shape[1]

    def one(weights: Array) -> Watch:
        index, weights = sample_rows(Stream.OVERLAP.of(key), weights, SAMPLE)
        points, scores = rows[index].inputs, calibration.scores[index]
        support, own = overlap.make_support(points, weights, rows.action.shape[1], marks)
        if settings.drift is not None:
            support = overlap.loosen(support)
        regions = make_regions(support, own, weights, scores, chance, settings.drift is not None)
        # Half of the money starts now, and `record` adds the rest a step at a time.
        wealth = jnp.full((len(STAKES), len(regions.watched)), 0.5, points.dtype)
        return Watch(support, regions, wealth, points[0], jnp.array(False), jnp.array(False))

    return jax.lax.map(one, weights.T)


def sight(watch: Watch, context: Array, baselines: Array) -> Sighting:
    """Place a step, with each baseline's action, among that baseline's rows."""

    def one(support: Support, regions: Regions, action: Array) -> Sighting:
        point = jnp.append(action, context)
        return Sighting(point, visit(support, regions, point, overlap.novelty(support, point)))

    return jax.vmap(one)(watch.support, watch.regions, baselines)


def record(watch: Watch, seen: Sighting, steps: int) -> Watch:
    """Settle one step's bets. An alarm stays on, and a shift keeps the wealth that shows where."""
    stakes, watched = jnp.array(STAKES, watch.wealth.dtype)[:, None], watch.regions.watched[:, None]
    odds = jnp.where(seen.visits, 1 / watch.regions.ceiling, 0)[:, None]
    wealth = jnp.minimum((watch.wealth + 0.5 / steps) * (1 + stakes * (odds - 1)), 1e20) * watched
    needed = watched.sum((1, 2)) * len(STAKES) * len(wealth) * 2 / FALSE_ALARM
    is_odd = (seen.is_far | seen.is_lonely) & ~watch.has_shifted
    return replace(
        watch,
        wealth=jnp.where(watch.has_shifted[:, None, None], watch.wealth, wealth),
        odd_one=jnp.where(is_odd[:, None], seen.points, watch.odd_one),
        has_shifted=watch.has_shifted | (wealth[..., :-1].sum((1, 2)) >= needed),
        has_strayed=watch.has_strayed | (wealth[..., -1].sum(1) >= needed),
    )


def admit(watch: Watch, seen: Sighting, count: Array, use: Array) -> Watch:
    """Add the `count`-th scheduled step of a drift to the first baseline's sample."""
    baselines, rows = watch.support.used.shape
    use &= (jnp.arange(baselines) == 0) & jnp.isfinite(seen.points).all()
    each = jax.vmap(overlap.admit, (0, None, 0, 0))
    return replace(watch, support=each(watch.support, count % rows, seen.points, use))
