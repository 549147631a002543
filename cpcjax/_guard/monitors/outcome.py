"""Is the baseline's outcome still as it was in the history?

If every outcome has risen, the bound is too low, and a harmful action looks harmless to both
promises. A confounded history does the same, and no context can show it. But a closed step, such as
a control, takes the baseline's action whatever its unit, and so gives a fair sample of that
outcome.

Each such step's score is ranked among the calibration scores and those of the earlier closed steps.
While all of them are exchangeable the ranks give independent, uniform p-values, and the monitor
bets that they are high (a conformal test martingale; Vovk, Nouretdinov and Gammerman 2003). With
weights the p-values are only nearly uniform, and so the chance of a false alarm is approximate.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.calibration import Calibration
from cpcjax._guard.monitors.monitor import (
    FALSE_ALARM,
    Monitor,
    Renewal,
    event_payoff,
    p_value,
    power_payoff,
    settle,
)
from cpcjax._guard.waiting import Finished
from cpcjax._inputs.settings import Drift
from cpcjax._math.arrays import effective_size, put, when

# The strategies. Two bet that the middle has moved, two on high ranks, and one on the far tail.
TILTS = (0.4, 0.85)
POWERS = (0.15, 0.4)
TAIL, TAIL_STAKE = 0.02, 0.2
STRATEGIES = len(TILTS) + len(POWERS) + 1
TIE = 1e-6  # scores this close, as a share of the outcome's size, differ only by rounding


class OutcomeMonitor(Monitor):
    scores: Float[Array, "T k"]  # of the closed steps so far, by step; NaN for the other steps
    wealth: Float[Array, "strategies k"]
    since: Int[Array, ""]  # earlier steps belong to an earlier calibration
    has_risen: Bool[Array, ""]
    key: Array
    drift: Drift | None
    is_relative: tuple[bool, ...] = eqx.field(static=True)  # a threshold rests on no history

    @classmethod
    def create(
        cls, steps: int, is_relative: np.ndarray, drift: Drift | None, key: Array, dtype: np.dtype
    ) -> Self:
        """Half of the wealth starts now, and the rest joins a step at a time."""
        return cls(
            scores=jnp.full((steps, len(is_relative)), jnp.nan, dtype),
            wealth=jnp.full((STRATEGIES, len(is_relative)), 0.5, dtype),
            since=jnp.int32(0),
            has_risen=jnp.array(False),
            key=key,
            drift=drift,
            is_relative=tuple(is_relative.tolist()),
        )

    def _p_values(self, step: Array, score: Array, calibration: Calibration) -> Float[Array, " k"]:
        """Weighted calibration rows count as their effective number. Under drift, old rows fade."""
        weights = calibration.weights(self.drift, step)[:, 0]
        weights *= effective_size(weights) / jnp.maximum(weights.sum(), 1e-30)
        ages = jnp.maximum(step - jnp.arange(len(self.scores)), 0).astype(weights.dtype)
        recent = jnp.ones_like(ages) if self.drift is None else self.drift.weight(ages)
        sizes = jnp.abs(calibration.rows.outcome / calibration.row_units)
        tie = TIE * sizes.max(axis=0, where=calibration.rows.used[:, None], initial=0)

        def count(scores: Array, weights: Array) -> Float[Array, "3 k"]:
            above = scores - score
            kinds = jnp.stack([above > tie, jnp.abs(above) <= tie, ~jnp.isnan(above)])
            return jnp.sum(kinds * weights[:, None], axis=1)

        higher, tied, total = count(calibration.scores, weights) + count(self.scores, recent)
        uniform = jax.random.uniform(jax.random.fold_in(self.key, step), score.shape, jnp.float32)
        return p_value(higher, tied + 1, total + 1, uniform)

    def see_result(
        self, step: Array, result: Finished, calibration: Calibration, steps: Array | int
    ) -> Self:
        """Bet on a closed step. A constraint whose outcome is missing sits the bet out."""
        use = result.is_fresh & (step >= self.since) & jnp.isfinite(result.score)
        use &= np.array(self.is_relative)

        def bet(_: Array) -> Array:
            p = self._p_values(step, result.score, calibration)
            tilts, powers = (jnp.array(x, p.dtype)[:, None] for x in (TILTS, POWERS))
            tail = event_payoff(p <= TAIL, TAIL, TAIL_STAKE)
            payoffs = jnp.vstack([1 + tilts * (1 - 2 * p), power_payoff(p, powers), tail])
            return jnp.where(use, payoffs, 1).astype(self.wealth.dtype)

        payoffs = when(use.any(), bet, jnp.ones_like(self.wealth))
        wealth = settle(self.wealth, 0.5 / steps, payoffs)
        is_rich = wealth[:, np.array(self.is_relative)].mean() * FALSE_ALARM >= 1
        scores = put(self.scores, step, jnp.where(use, result.score, jnp.nan))
        return replace(self, scores=scores, wealth=wealth, has_risen=self.has_risen | is_rich)

    def renewed(self, renewal: Renewal) -> Self:
        """Only fresh outcomes cure a rise. New weights on the old ones do not."""
        return replace(
            self,
            scores=jnp.full_like(self.scores, jnp.nan),
            wealth=jnp.full_like(self.wealth, 0.5),
            since=jnp.maximum(self.since, renewal.step),
            has_risen=self.has_risen & (not renewal.has_new_outcomes),
        )

    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        return self.has_risen
