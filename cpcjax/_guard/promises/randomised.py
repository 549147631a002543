"""The promise on average, from controls alone: Σ(Y_baseline − Y) ≤ ωT, but for a chance δ.

It needs no history and no likeness between units, as its only randomness is the guard's own coin.
A step that would be allowed to leave the baseline is a *control* with chance π, and else a *move*.

A move that gave Y lost at most high − Y, as the baseline could have given no more than the better
limit. That overstates its loss by the unit's *headroom*, high − Y_baseline, which is never seen.
The controls are a random sample of the same units, so they show how much headroom the moves had.

Let Ŷ be any prediction within the limits that is made before the coin, and R = Y_baseline − Ŷ. With
c = high − low, fix λ < −ln(1 − π)/c, so that g(R) = −ln((1 − (1 − π)·exp(λR))/π)/λ is finite. Then

    (1 − π)·exp(λR) + π·exp(−λg(R)) = 1    for every R,

so exp(λ(Σ_moves R − Σ_controls g(R))) is a martingale over the coins, whatever the Rs are. By
Ville's inequality it stays under 1/δ at all steps at once, but for a chance δ. Rearranged, the
moves up to any step had a total headroom of at least

    Σ_moves (high − Ŷ) − Σ_controls g(R) − ln(1/δ)/λ.

No headroom is negative, so a total that was once shown stays shown. The highest so far, or 0, is
the *refund*, and the true shortfall is at most Σ_moves (high − Y) less that. A move is permitted
only if this stays within ωT when it, and every awaited move, has the worst outcome.

g rises with R, so a control whose baseline outcome is unknown may count as `high`. Two totals are
therefore valid: that of the steps before the first awaited one, and that of all the steps with the
awaited controls at `high`. The first suits results that come late, and the second keeps one result
that never comes from stopping the trial.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.promises.ledger import Allowance, Decision, Exposure, Observed
from cpcjax._math.arrays import Scalar
from cpcjax._records import Feedback, Terms

CONTROL = 0.3  # π, unless the settings have their own
NEARNESS = 0.9  # of λ to its limit, at most
MEMORY = 32  # Ŷ follows about so many of the baseline's latest outcomes, in case they drift


class RandomisedLedger(Allowance):
    """`spent` is Σ(high − Y) over the moves that have been told."""

    rate: Float[Array, " k"]  # λ
    intercept: Float[Array, " k"]  # ln(1/δ)/λ
    overall: Float[Array, " k"]  # the sum of `headroom` over all the steps
    in_order: Float[Array, " k"]  # the same over the steps before `cursor`
    cursor: Int[Array, ""]
    refund: Float[Array, " k"]
    error: Float[Array, " k"]  # the mean of the baseline's outcome less the history's prediction
    seen: Float[Array, " k"]  # the number of outcomes behind that mean
    is_exact: Bool[Array, ""]  # a simulator hands in Y_baseline for Ŷ, so no margin is needed

    @classmethod
    def open(cls, shared: Mapping, control: Scalar, delta: Scalar, exact: Array | bool) -> Self:
        """λ is the best one for T steps whose R has a standard deviation of c/4.

        It must also suit the fair coin of a confirmation.
        """
        width, zero = shared["best"] - shared["worst"], jnp.zeros_like(shared["omega"])
        least, evidence = jnp.minimum(control, 0.5), -jnp.log(delta)
        best = 4 * jnp.sqrt(2 * least * evidence / ((1 - least) * shared["steps"]))
        rate = jnp.minimum(best, -NEARNESS * jnp.log1p(-least)) / jnp.where(width > 0, width, 1)
        return cls(
            **shared,
            rate=rate.astype(zero.dtype),
            intercept=jnp.where(exact, 0, evidence / rate).astype(zero.dtype),
            overall=zero,
            in_order=zero,
            cursor=jnp.int32(0),
            refund=zero,
            error=zero,
            seen=zero,
            is_exact=jnp.asarray(exact),
        )

    def shortfall_bound(self, awaited: Exposure) -> Float[Array, " k"]:
        return self.spent - self.refund + awaited.cost

    def _room(self) -> Float[Array, " k"]:
        """What would be left of ωT after a move at its worst, if no other step were awaited."""
        return self.omega * self.steps - (self.spent - self.refund) - (self.best - self.worst)

    def affords_any(self, step: Array, awaited: Exposure) -> Bool[Array, ""]:
        return self.is_open(awaited)

    def is_open(self, awaited: Exposure) -> Bool[Array, ""]:
        return ~self._any(~(self._room() >= awaited.cost))

    def price(self, prediction: Float[Array, " k"]) -> Float[Array, " k"]:
        """The history's prediction, or with none the middle of the limits."""
        clipped = jnp.clip(prediction, self.worst, self.best)
        return jnp.where(jnp.isnan(prediction), (self.worst + self.best) / 2, clipped)

    def set_terms(self, terms: Terms, awaited: Exposure, is_step: bool) -> Terms:
        """The step's `bound` is Ŷ: its price, corrected by the baseline's outcomes so far."""
        expected = self.price(self.price(terms.prediction) + self.error)
        is_own = np.array(self.is_average) & ~self.is_exact
        terms = terms._replace(bound=jnp.where(is_own, expected, terms.bound))
        return self._paced(terms, awaited, self._room(), 0) if is_step else terms

    def exposure(self, decision: Decision) -> Exposure:
        cost = self._own(~decision.is_fallback * (self.best - self.worst))
        return Exposure.none(cost)._replace(cost=cost)

    def headroom(self, decision: Decision, outcome: Array | float) -> Float[Array, " k"]:
        """One step's part in the total: high − Ŷ for a move, −g(R) for a control, and else 0.

        A step keeps the side that its coin gave it, whatever action was then taken.
        """
        chance, is_known = decision.control_chance, decision.is_fallback & jnp.isfinite(outcome)
        usual = jnp.where(is_known, jnp.clip(outcome, self.worst, self.best), self.best)
        excess = jnp.expm1(self.rate * (usual - decision.bound))
        of_control = jnp.log1p(-excess * (1 - chance) / chance) / self.rate
        found = jnp.where(decision.is_control, of_control, self.best - decision.bound)
        return self._own(jnp.where(chance > 0, found, 0))

    def hold(self, decision: Decision) -> Self:
        return replace(self, overall=self.overall + self.headroom(decision, jnp.nan))

    def settle(
        self, decision: Decision, observed: Observed, feedback: Feedback
    ) -> tuple[Self, Feedback]:
        """Charge every move, and any other step that did not take the baseline's action."""
        outcome, is_known = observed.outcome, jnp.isfinite(observed.outcome)
        pays = ~decision.is_fallback | ((decision.control_chance > 0) & ~decision.is_control)
        cost = self._own(pays * (self.best - jnp.where(is_known, outcome, self.worst)))
        held = jnp.where(observed.was_held, self.headroom(decision, jnp.nan), 0)
        overall = self.overall + (self.headroom(decision, outcome) - held)
        shows = decision.is_fallback & is_known & np.array(self.is_average)
        seen = jnp.minimum(self.seen + shows, MEMORY)
        surprise = outcome - self.price(decision.prediction) - self.error
        error = self.error + jnp.where(shows, surprise / seen, 0)
        after = replace(self, spent=self.spent + cost, overall=overall, error=error, seen=seen)
        return after._shown(overall), feedback

    def read(self, headroom: Float[Array, " k"]) -> Self:
        """Add the next step's `headroom`, in the order of asking."""
        in_order = self.in_order + headroom
        return replace(self, in_order=in_order, cursor=self.cursor + 1)._shown(in_order)

    def _shown(self, total: Array) -> Self:
        return replace(self, refund=jnp.fmax(self.refund, total - self.intercept))

    def stored(self) -> dict[str, Array]:
        return {"rate": self.rate, "margin": self.intercept}

    def restored(self, stored: Mapping[str, np.ndarray]) -> Self:
        rate, intercept = jax.device_put((stored["rate"], stored["margin"]))
        return replace(self, rate=rate, intercept=intercept)
