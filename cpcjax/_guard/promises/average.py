"""The promise on average: with high probability, Σ(Y_baseline − Y) ≤ ωT over the whole run.

Let R = Y_baseline − Ŷ, which no choice of action can change, and X = exp(λR). The rate λ and a
stake b are chosen on the training rows. Two bounds follow, and each fails with a chance of at most
δ.

1. On the calibration rows, the wealth Π(1 + b(m − Xᵢ)) has mean 1 at m = E[X], and grows with m. By
   Markov's inequality E[X] ≤ m⁺, where it reaches 1/δ (Waudby-Smith and Ramdas 2024).
2. A step is *open* or *closed*, and that is decided before its context is seen. So whether it is
   open is independent of its R, and exp(λΣR)/(m⁺)ᵏ over the first k open steps is a
   supermartingale. By Ville's inequality ΣR ≤ U₀ + sk for every k at once. This boundary has the
   intercept U₀ = ln(1/δ)/λ and the slope s = ln(m⁺)/λ.

A closed step takes the baseline's action, and adds nothing to the true shortfall. Over the open
ones that shortfall is Σ(Ŷ − Y) + ΣR, so it never passes U₀ + Σ(Ŷ + s − Y), which can be counted.
An open fallback adds nothing to the true shortfall either. So it is enough that each step which
leaves the baseline keeps the counted bound within ωT, whatever its outcome.

Closing steps is what lets a trial work in rounds. If every fallback paid s, a large round would use
up the allowance while taking the baseline's action, and the trial would never move again.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard.calibration import Calibration
from cpcjax._guard.promises.ledger import Allowance, Decision, Exposure, Horizon, Observed
from cpcjax._math.arrays import Scalar
from cpcjax._records import Feedback, Terms

# The values of λ that are tried, as multiples of the best one for normal R and T open steps. The
# larger ones suit a trial in which few steps will be open.
RATES = np.geomspace(0.03, 2, 24)
RATES_FOR_FEW = RATES[-1] * (RATES[1] / RATES[0]) ** np.arange(1, 11)
MOST_EXPONENT = 12.0  # of X, so that it stays accurate in float32
STAKE = 0.9  # of the largest b with which the wealth cannot fall below 0
# A trial's file keeps these fields under the names that it first gave them.
_STORED_AS = {"worst": "worst", "span": "span", "intercept": "reserve", "slope": "toll"}


class AverageLedger(Allowance):
    """`spent` is Σ(Ŷ + s − Y) over the open steps that have been told."""

    span: Float[Array, "2 k"]  # Ŷ is clipped to this range
    intercept: Float[Array, " k"]  # U₀
    slope: Float[Array, " k"]  # s
    closes_steps: Bool[Array, ""]  # false where every step is open, as under the paper's rules

    def shortfall_bound(self, awaited: Exposure) -> Float[Array, " k"]:
        return self.intercept + self.spent + awaited.cost

    def price(self, prediction: Float[Array, " k"]) -> Float[Array, " k"]:
        """Ŷ + s. An open step costs this less its outcome. An unknown Ŷ counts as the highest."""
        clipped = jnp.clip(prediction, *self.span)
        return jnp.where(jnp.isnan(prediction), self.span[1], clipped) + self.slope

    def _room(self, price: Array) -> Float[Array, " k"]:
        """What would be left of ωT after a step at its worst, if no other step were awaited."""
        return self.omega * self.steps - (self.intercept + self.spent) - (price - self.worst)

    def is_open(self, awaited: Exposure) -> Bool[Array, ""]:
        """A step is closed if not even the context with the lowest Ŷ could leave the baseline."""
        cheapest = self.span[0] + self.slope
        return ~(self.closes_steps & self._any(~(self._room(cheapest) >= awaited.cost)))

    def affords_any(self, step: Array, awaited: Exposure) -> Bool[Array, ""]:
        return ~self._any(~(self._room(self.span[1] + self.slope) >= awaited.cost))

    def set_terms(self, terms: Terms, awaited: Exposure, is_step: bool) -> Terms:
        if not is_step:
            return terms._replace(omega=terms.omega + self._own(self.slope))
        return self._paced(terms, awaited, self._room(terms.bound), self.slope)

    def exposure(self, decision: Decision) -> Exposure:
        pays = np.array(self.is_average) & decision.is_open
        cost = jnp.where(pays, jnp.maximum(decision.bound - self.worst, 0), 0)
        return Exposure.none(cost)._replace(cost=cost)

    def settle(
        self, decision: Decision, observed: Observed, feedback: Feedback
    ) -> tuple[Self, Feedback]:
        """Every open step pays, a fallback too. A missing outcome counts as the worst.

        A step that is far from the history earns no credit, as Ŷ may be much too low there. If the
        user took another action on a closed step, the boundary does not cover it, so it pays the
        most that it could have lost.
        """
        outcome = jnp.where(jnp.isfinite(observed.outcome), observed.outcome, self.worst)
        cost = decision.bound - outcome
        cost = jnp.where(observed.is_far, jnp.maximum(cost, 0), cost)
        if_closed = jnp.where(decision.is_fallback, 0, self.best - outcome)
        cost = self._own(jnp.where(decision.is_open, cost, if_closed))
        return replace(self, spent=self.spent + cost), feedback

    def stored(self) -> dict[str, Array]:
        return {name: getattr(self, field) for field, name in _STORED_AS.items()}

    def restored(self, stored: Mapping[str, np.ndarray]) -> Self:
        fields = {field: jax.device_put(stored[name]) for field, name in _STORED_AS.items()}
        return replace(self, **fields)


class Errors(NamedTuple):
    """R on some rows, for one constraint."""

    values: Float[Array, " n"]
    used: Bool[Array, " n"]


class Sample(NamedTuple):
    """All that one constraint's boundary rests on."""

    training: Errors
    calibration: Errors
    most: Float[Array, ""]  # no R is larger
    span: Float[Array, " 2"]
    worst_cost: Float[Array, ""]  # Ŷ less the worse limit, for a typical unit


class Boundary(NamedTuple):
    """The line U₀ + sk, and the choices that it came from."""

    rate: Array  # λ
    stake: Array  # b
    intercept: Array  # U₀
    slope: Array  # s


def _sample(calibration: Calibration, k: int, limits: Array) -> Sample:
    """R for constraint k, whose oriented outcome lies within `limits`.

    Ŷ is clipped to the range that it had on the training rows, which keeps the largest R small.
    """
    training, rows, (low, high) = calibration.training, calibration.rows, limits
    fitted = jnp.clip((training.outcome - calibration.residuals)[:, k], low, high)
    least = fitted.min(where=training.used, initial=jnp.inf)
    most = fitted.max(where=training.used, initial=-jnp.inf)
    span = jnp.where(least <= most, jnp.stack([least, most]), limits)
    predicted = jnp.clip(calibration.predictions[:, k], *span)
    return Sample(
        training=Errors(training.outcome[:, k] - fitted, training.used),
        calibration=Errors(rows.outcome[:, k] - predicted, rows.used),
        most=jnp.maximum(high - span[0], 1e-3 * (high - low)),
        span=span,
        worst_cost=jnp.where(least <= most, fitted.mean(where=training.used), high) - low,
    )


def _expected_boundaries(seen: Sample, rows: Scalar, steps: Scalar, delta: Scalar) -> Boundary:
    """From the training rows alone: for each λ tried, a good b and the boundary to expect of them.

    The wealth reaches 1/δ near m = E[X] + (δ^(−1/n) − 1)/b + b·Var[X]/2, which is lowest at
    b = √(2 ln(1/δ) / (n·Var[X])).
    """
    (values, used), evidence = seen.training, -jnp.log(delta)
    # Two rows as wide as the limits allow stand in for what few rows cannot show.
    values = jnp.append(jnp.where(used, values, 0), jnp.array([-0.25, 0.25]) * seen.most)
    share = jnp.append(used, np.ones(2)).astype(values.dtype) / (used.sum() + 2)
    deviation = jnp.sqrt(jnp.sum(share * (values - jnp.sum(share * values)) ** 2))
    multiples = jnp.asarray(np.append(RATES, RATES_FOR_FEW), values.dtype)
    rates = multiples * jnp.sqrt(2 * evidence / steps) / deviation
    rates = jnp.minimum(rates, MOST_EXPONENT / seen.most)
    excess = jnp.expm1(rates[:, None] * values)  # X − 1, which keeps its digits where λR is small
    mean = jnp.sum(share * excess, axis=1)
    variance = jnp.sum(share * (excess - mean[:, None]) ** 2, axis=1)
    stakes = jnp.sqrt(2 * evidence / (rows * variance))
    stakes = jnp.minimum(stakes, STAKE * jnp.exp(-rates * seen.most))
    ceiling = mean + jnp.expm1(evidence / rows) / stakes + stakes * variance / 2
    slopes = jnp.minimum(jnp.log1p(ceiling) / rates, seen.most)
    return Boundary(rates, stakes, evidence / rates, slopes)


def _open_steps(each: Boundary, seen: Sample, omega: Scalar, horizon: Horizon) -> Array:
    """About how many steps each boundary would leave open for an action as good as the baseline's.

    Such a step costs s on average, and holds its worst cost while it is awaited. So the allowance
    limits both the open steps in all, and those in each round.
    """
    room, slope = omega * horizon.steps - each.intercept, jnp.maximum(each.slope, 1e-6 * seen.most)
    worst, rounds = seen.worst_cost + slope, horizon.steps / horizon.awaited
    most = jnp.minimum((room - worst) / slope, rounds * room / (worst + slope * (rounds - 1) / 2))
    return jnp.clip(most, 0, horizon.steps)


def boundary(
    seen: Sample, omega: Scalar, horizon: Horizon, delta: Scalar, closes_steps: Array
) -> Boundary:
    """The boundary that should leave most steps open, or of several such, the lowest at T.

    λ and b come from the training rows. Only then is m⁺ found on the calibration rows, by a
    bisection that ends above the root.
    """
    values, used = seen.calibration
    rows = horizon.copies * jnp.maximum(used.sum(), 1).astype(values.dtype)
    each = _expected_boundaries(seen, rows, horizon.steps, delta)
    opened = _open_steps(each, seen, omega, horizon)
    is_eligible = jnp.where(
        closes_steps, opened >= 0.98 * opened.max(), np.arange(len(opened)) < len(RATES)
    )
    height = jnp.where(is_eligible, each.intercept + horizon.steps * each.slope, jnp.inf)
    chosen = jax.tree.map(lambda x: x[jnp.argmin(height)], each)
    excess = jnp.expm1(chosen.rate * values)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        wealth = horizon.copies * jnp.sum(jnp.log1p(chosen.stake * (middle - excess)), where=used)
        is_above = wealth >= -jnp.log(delta)
        return jnp.where(is_above, bracket.at[1].set(middle), bracket.at[0].set(middle))

    widest = jnp.stack([-jnp.ones_like(seen.most), jnp.expm1(chosen.rate * seen.most)])
    ceiling = jax.lax.fori_loop(0, 48, halve, widest)[1]  # m⁺ − 1
    return chosen._replace(slope=jnp.log1p(ceiling) / chosen.rate)


def open_ledger(
    shared: Mapping,
    calibration: Calibration,
    horizon: Horizon,
    delta: Scalar,
    closes_steps: Array,
    exact: Array | bool,
) -> AverageLedger:
    """`shared` holds the fields of an `Allowance`.

    With `exact`, a simulator hands in the baseline's true outcome. So no margin is needed, and a
    step's price can be anywhere within the limits.
    """
    omega = shared["omega"]

    def one(k: int, is_own: bool) -> Float[Array, " 4"]:
        if not is_own:
            return jnp.zeros(4, omega.dtype)
        limits = jnp.stack([shared["worst"][k], shared["best"][k]])
        seen = _sample(calibration, k, limits)
        line = boundary(seen, omega[k], horizon, delta, closes_steps)
        margins = jnp.where(exact, 0, jnp.stack([line.intercept, line.slope]))
        return jnp.append(margins, jnp.where(exact, limits, seen.span)).astype(omega.dtype)

    each = jnp.stack([one(*x) for x in enumerate(shared["is_average"])], axis=1)
    return AverageLedger(
        **shared, intercept=each[0], slope=each[1], span=each[2:], closes_steps=closes_steps
    )
