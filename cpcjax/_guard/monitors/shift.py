"""Is the run as a whole spread like the calibration rows?

`regions` gives the places in which a crowd of steps would make the bound miss, each with a ceiling
θ on the chance that an exchangeable step lands there. For each region the monitor bets on a visit
at odds of 1/θ, which is at best a fair bet. Half of the chance of a false alarm goes to a ceiling
that is too low, and half to a lucky run of bets.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard.bound.calibration import Calibration
from cpcjax._guard.monitors import betting, overlap
from cpcjax._guard.monitors.monitor import Arrival, Monitor, Placement, Renewal
from cpcjax._guard.monitors.overlap import Support
from cpcjax._guard.monitors.regions import Regions, make_regions, visit
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.shuffle import table_hash
from cpcjax._math.arrays import sample_rows
from cpcjax._streams import Stream

SAMPLE = 512  # rows for each baseline, so that a step's cost does not grow with the history
STAKES = (0.1, 0.4, 0.85)  # shares of the wealth, for a mild, a middling and a total shift


class ShiftMonitor(Monitor):
    """Every array has a leading axis of baselines."""

    support: Support
    regions: Regions
    wealth: Float[Array, "m stakes regions"]
    odd_one: Float[Array, "m columns"]  # the latest far or lonely point, to explain an alarm
    has_shifted: Bool[Array, " m"]  # the steps that are not far are spread unlike the rows
    has_strayed: Bool[Array, " m"]  # too many steps are far. Those have fallen back already.
    steps: int = eqx.field(static=True)

    @classmethod
    def create(
        cls, calibration: Calibration, settings: Settings, key: Array, step: Array | int = 0
    ) -> Self:
        """A monitor for a departure from the calibration rows, as weighted at this step."""
        rows, weights = calibration.rows, calibration.weights(settings.drift, step)
        marks, drifts = calibration.weigher.layout.marks_unseen, settings.drift is not None
        chance, no = betting.FALSE_ALARM / 2 / weights.shape[1], jnp.array(False)

        if len(rows) > SAMPLE:  # one fixed sample of a sorted table would be no random sample
            key = jax.random.fold_in(key, table_hash(rows.outcome, rows.inputs, used=rows.used))

        def one(weights: Array) -> "ShiftMonitor":
            index, weights = sample_rows(Stream.OVERLAP.of(key), weights, SAMPLE)
            points, scores = rows[index].inputs, calibration.scores[index]
            support, own = overlap.make_support(points, weights, rows.action.shape[1], marks)
            support = overlap.loosen(support) if drifts else support
            regions = make_regions(support, own, weights, scores, chance, drifts)
            # Half of the wealth starts now, and the rest joins a step at a time.
            wealth = jnp.full((len(STAKES), len(regions.watched)), 0.5, points.dtype)
            return cls(support, regions, wealth, points[0], no, no, settings.steps)

        return jax.lax.map(one, weights.T)

    def place(self, context: Float[Array, " c"], baselines: Float[Array, "m d"]) -> Placement:
        """Place a step, with each baseline's action, among that baseline's rows."""

        def one(support: Support, regions: Regions, action: Array) -> Placement:
            point = jnp.append(action, context)
            return Placement(point, visit(support, regions, point, overlap.novelty(support, point)))

        return jax.vmap(one)(self.support, self.regions, baselines)

    def see_arrival(self, arrival: Arrival) -> Self:
        """Settle one step's bets. After a shift the wealth is kept, to show where it lies."""
        if (place := arrival.placement) is None:
            return self
        stakes, watched = jnp.array(STAKES, self.wealth.dtype), self.regions.watched[:, None]
        payoffs = betting.event_payoff(
            place.visits[:, None], self.regions.ceiling[:, None], stakes[:, None]
        )
        wealth = betting.settle(self.wealth, 0.5 / self.steps, payoffs) * watched
        needed = watched.sum((1, 2)) * len(STAKES) * len(wealth) * 2 / betting.FALSE_ALARM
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
