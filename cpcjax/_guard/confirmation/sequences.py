"""Confidence sequences: bounds that hold at every step at once, but for a chance δ.

Unlike an ordinary confidence interval, one of these may be read after every step, and the trial may
be stopped as soon as it is narrow enough. Each is a function of a few running sums.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

# The alternatives that the sequence for a rate bets on, as multiples of the rate being tested, and
# their prior weights. A policy that is worth adopting is hardly ever flagged, so most weight is
# there.
LOWER_RATES = np.array([0.02, 0.15, 0.4, 0.7])
RATE_WEIGHTS = np.array([0.5, 0.25, 0.15, 0.1])
HIGHER_RATES = np.array([8.0, 4.0, 2.0, 1.3])


def _least(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection: just above the point in (low, high) from which on a condition holds."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_above = holds(middle)
        return jnp.where(is_above, bracket[0], middle), jnp.where(is_above, middle, bracket[1])

    return jax.lax.fori_loop(0, 24, halve, (low, high))[1]


def excludes(offset: Array, count: Array, squares: Array, rho: Array, delta: Array) -> Array:
    """Whether the self-normalised bound rules out a mean θ that is `offset` from the sample's.

    With S = Σ(G − θ) and V = Σ(G − θ)² + ρ, that is S² > V·ln(V/(ρδ²)) (de la Peña, Klass and Lai
    2004). It needs only that each G − θ be symmetric. `squares` is Σ(G − mean)².
    """
    spread = squares + count * offset**2 + rho
    return (count * offset) ** 2 > spread * jnp.log(spread / (rho * delta**2))


def self_normalised_radius(count: Array, squares: Array, rho: Array, delta: Array) -> Array:
    """The half-width of the values around the sample's mean that `excludes` leaves in, or ∞.

    Write V₀ = `squares` + ρ and u = V/V₀. The rule reads n(1 − 1/u) > ln(uV₀/(ρδ²)), and the two
    sides are furthest apart at u = n. So if nothing is excluded there, nothing is. The rule also
    leaves in values that are astronomically far away, for which a caller must test on its own.
    """
    widest = jnp.sqrt(jnp.maximum(count - 1, 0) * (squares + rho) / jnp.maximum(count, 1))

    def is_out(offset: Array) -> Array:
        return excludes(offset, count, squares, rho, delta)

    return jnp.where(is_out(widest), _least(is_out, jnp.zeros_like(widest), widest), jnp.inf)


def empirical_bernstein_margin(squares: Array, rate: Array, reach: Array, delta: Array) -> Array:
    """How far ΣG may lie above the sum of its conditional means, if every G ≥ −c for c = `reach`.

    It is (ln(1/δ) + ψΣG²)/λ with ψ = (−ln(1 − λc) − λc)/c², for a `rate` λ < 1/c that is fixed
    beforehand (Howard, Ramdas, McAuliffe and Sekhon 2021). This bound is exact for any such G, and
    so allows for a disaster that has not happened yet.
    """
    psi = (-jnp.log1p(-rate * reach) - rate * reach) / reach**2
    return (psi * squares - jnp.log(delta)) / rate


def _rejects(events: Array, expected: Array, ratios: np.ndarray, delta: Array) -> Array:
    """The wealth r^events · exp((1 − r)·expected) is a supermartingale for every r > 0, where
    `expected` sums each step's own chance of an event. So those chances may drift."""
    r, weights = (jnp.asarray(x, expected.dtype) for x in (ratios, RATE_WEIGHTS))
    return logsumexp(events * jnp.log(r) + (1 - r) * expected, b=weights) >= -jnp.log(delta)


def highest_rate(events: Array, count: Array, delta: Array) -> Array:
    """An upper confidence sequence on the mean chance of an event, over `count` steps."""
    zero = jnp.zeros_like(count)
    return _least(lambda rate: _rejects(events, rate * count, LOWER_RATES, delta), zero, zero + 1)


def rate_is_above(rate: Array, events: Array, count: Array, delta: Array) -> Array:
    """Whether the mean chance of an event is shown to be above `rate`."""
    return _rejects(events, rate * count, HIGHER_RATES, delta)


def is_unfair(heads: Array, tails: Array, delta: Array) -> Array:
    """Whether these tosses show that a coin is not fair.

    The wealth is the tosses' likelihood under Jeffreys' prior, over that under a fair coin.
    """
    likelihood = gammaln(heads + 0.5) + gammaln(tails + 0.5) - gammaln(heads + tails + 1)
    return likelihood - math.log(math.pi) + (heads + tails) * math.log(2) >= -jnp.log(delta)
