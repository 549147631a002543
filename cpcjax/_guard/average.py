"""The promise on average: with high probability, Σ(Y_baseline − Y) ≤ ωT over the whole run.

Let R = Y_baseline − Ŷ, which no choice of action can change, and X = exp(λR). λ and a stake b are
chosen on the training rows. Two bounds follow, each of which fails with a chance of at most δ.

1. On the calibration rows, the wealth Π(1 + b(m − Xᵢ)) has mean 1 at m = E[X], and grows with m. By
   Markov's inequality E[X] ≤ m⁺, where it reaches 1/δ (Waudby-Smith and Ramdas 2024).
2. By Ville's inequality, ΣR over the first t steps is at most U₀ + st for every t at once, where
   U₀ = ln(1/δ)/λ and s = ln(m⁺)/λ.

So the true shortfall, Σ(Ŷ − Y) + ΣR, never passes U₀ + Σ(Ŷ + s − Y): a debt that can be counted.
A fallback adds nothing to the true shortfall, so it is enough that each other step keeps the debt
within ωT, whatever its outcome.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cpcjax._guard.calibration import Calibration
from cpcjax._inputs.constraints import Constraint, signs
from cpcjax._math.arrays import Scalar

RATES = np.geomspace(0.03, 2, 24)  # the values of λ tried, as multiples of the best for normal R
MOST_EXPONENT = 12.0  # of X, so that it stays accurate in float32
STAKE = 0.9  # of the largest b with which wealth cannot fall below 0


class Account(NamedTuple):
    """One entry for each constraint; all 0 where it is no average. Outcomes are oriented."""

    worst: Float[Array, " k"]  # the outcome's worse limit
    span: Float[Array, "2 k"]  # Ŷ is clipped to this
    reserve: Float[Array, " k"]  # U₀
    toll: Float[Array, " k"]  # s, which every step pays
    spent: Float[Array, " k"]  # Σ(Ŷ + s − Y) so far

    @property
    def debt(self) -> Float[Array, " k"]:
        """An upper bound on the true shortfall so far."""
        return self.reserve + self.spent


class Errors(NamedTuple):
    """R on some rows of one constraint."""

    values: Float[Array, " n"]
    used: Array


class Sample(NamedTuple):
    """All that one constraint's margins rest on."""

    training: Errors
    calibration: Errors
    most: Float[Array, ""]  # no R is larger
    worst: Float[Array, ""]
    span: Float[Array, " 2"]


def sample(calibration: Calibration, k: int, limits: Array) -> Sample:
    """R for constraint k, whose oriented outcome lies within `limits`.

    Ŷ is clipped to the range that it had on the training rows, which keeps the largest R small.
    """
    training, rows, (low, high) = calibration.training, calibration.rows, limits
    fitted = jnp.clip((training.outcome - calibration.residuals)[:, k], low, high)
    least = fitted.min(where=training.used, initial=jnp.inf)
    most = fitted.max(where=training.used, initial=-jnp.inf)
    span = jnp.where(least <= most, jnp.stack([least, most]), limits)
    errors = calibration.scores * calibration.unit(rows.context, rows.action)
    predicted = jnp.clip((rows.outcome - errors)[:, k], *span)
    return Sample(
        training=Errors(training.outcome[:, k] - fitted, training.used),
        calibration=Errors(rows.outcome[:, k] - predicted, rows.used),
        most=jnp.maximum(high - span[0], 1e-3 * (high - low)),
        worst=low,
        span=span,
    )


class Margins(NamedTuple):
    rate: Array  # λ
    stake: Array  # b
    reserve: Array  # U₀
    toll: Array  # s


def foretell(seen: Sample, rows: Scalar, steps: Scalar, delta: Scalar) -> Margins:
    """From the training rows alone: the λ and b that should make U₀ + sT least, with so many
    calibration rows and steps, and the margins that they would give."""
    (values, used), evidence = seen.training, -jnp.log(delta)
    # Two rows as wide as the limits allow stand in for what few rows cannot show.
    values = jnp.append(jnp.where(used, values, 0), jnp.array([-0.25, 0.25]) * seen.most)
    share = jnp.append(used, np.ones(2)).astype(values.dtype) / (used.sum() + 2)
    deviation = jnp.sqrt(jnp.sum(share * (values - jnp.sum(share * values)) ** 2))
    rates = jnp.asarray(RATES, values.dtype) * jnp.sqrt(2 * evidence / steps) / deviation
    rates = jnp.minimum(rates, MOST_EXPONENT / seen.most)
    excess = jnp.expm1(rates[:, None] * values)  # X − 1, which keeps its digits where λR is small
    mean = jnp.sum(share * excess, axis=1)
    variance = jnp.sum(share * (excess - mean[:, None]) ** 2, axis=1)
    stakes = jnp.sqrt(2 * evidence / (rows * variance))
    stakes = jnp.minimum(stakes, STAKE * jnp.exp(-rates * seen.most))
    ceiling = mean + jnp.expm1(evidence / rows) / stakes + stakes * variance / 2
    each = Margins(
        rates, stakes, evidence / rates, jnp.minimum(jnp.log1p(ceiling) / rates, seen.most)
    )
    return jax.tree.map(lambda x: x[jnp.argmin(each.reserve + steps * each.toll)], each)


def margins(seen: Sample, steps: int, delta: Scalar) -> Margins:
    """U₀, and s from the calibration rows: by bisection, which ends above the root."""
    values, used = seen.calibration
    chosen = foretell(seen, jnp.maximum(used.sum(), 1).astype(values.dtype), steps, delta)
    excess = jnp.expm1(chosen.rate * values)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        wealth = jnp.sum(jnp.log1p(chosen.stake * (middle - excess)), where=used)
        return jnp.where(
            wealth >= -jnp.log(delta), bracket.at[1].set(middle), bracket.at[0].set(middle)
        )

    widest = jnp.stack([-jnp.ones_like(seen.most), jnp.expm1(chosen.rate * seen.most)])
    ceiling = jax.lax.fori_loop(0, 48, halve, widest)[1]  # m⁺ − 1
    return chosen._replace(toll=jnp.log1p(ceiling) / chosen.rate)


def oriented_limits(constraint: Constraint, dtype: np.dtype) -> Float[Array, " 2"]:
    return jnp.sort(signs((constraint,), dtype) * jnp.asarray(constraint.limits, dtype))


def open_account(
    calibration: Calibration, constraints: tuple[Constraint, ...], steps: int, chance: Scalar
) -> Account:
    """The averages share the `chance` of failure equally, and each splits its share in two."""
    dtype, delta = calibration.scores.dtype, chance / 2 / sum(c.average for c in constraints)
    zero = jnp.zeros((), dtype)

    def one(k: int, constraint: Constraint) -> Account:
        if not constraint.average:
            return Account(zero, jnp.zeros(2, dtype), zero, zero, zero)
        seen = sample(calibration, k, oriented_limits(constraint, dtype))
        found = margins(seen, steps, delta)
        return Account(seen.worst, seen.span, found.reserve, found.toll, zero)

    each = [one(k, c) for k, c in enumerate(constraints)]
    return jax.tree.map(lambda *x: jnp.stack(x, axis=-1).astype(dtype), *each)


def price(account: Account, prediction: Float[Array, " k"]) -> Float[Array, " k"]:
    """Ŷ + s: a step costs this less its outcome. An unknown Ŷ counts as the highest."""
    clipped = jnp.clip(prediction, *account.span)
    return jnp.where(jnp.isnan(prediction), account.span[1], clipped) + account.toll


def room(account: Account, price: Array, allowance: Array) -> Float[Array, " k"]:
    """What would be left of ωT after this step at its worst. It may leave the baseline at ≥ 0."""
    return allowance - account.debt - (price - account.worst)


def pay(account: Account, price: Array, outcome: Array, is_far: Array) -> Account:
    """Every step pays, a fallback too. A missing outcome counts as the worst.

    A step that is far from the history earns no credit: Ŷ may be much too low there.
    """
    cost = price - jnp.where(jnp.isfinite(outcome), outcome, account.worst)
    return account._replace(spent=account.spent + jnp.where(is_far, jnp.maximum(cost, 0), cost))
