"""Test martingales: testing an assumption by betting against it.

Each strategy starts with a wealth of 1, and at every step multiplies it by a payoff whose mean is
at most 1 while the assumption holds. By Ville's inequality, the chance that the strategies' mean
wealth ever reaches 1/δ is then at most δ, however long it is watched. So that is the alarm, and δ
is its chance of being false.

A change may come late, when the early bets have lost their money. So part of each strategy's wealth
is kept back, and joins the game a little at each step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import Scalar

FALSE_ALARM = 0.01  # δ, for the monitors that the user does not configure
MOST_WEALTH = 1e20  # far past any alarm, and far from overflow in float32


def settle(wealth: Array, fresh: Scalar, payoff: Array) -> Array:
    """The wealth after one bet. The `fresh` money joins first; over a run it must sum to at most
    what the starting wealth lacks of 1."""
    return jnp.minimum((wealth + fresh) * payoff, MOST_WEALTH)


def p_value(beyond: Array, tied: Array, total: Array, uniform: Array) -> Array:
    """A smoothed conformal p-value: the share of the values that lie beyond a new one.

    `tied` and `total` include the new value, and ties are broken by a `uniform` random number.
    While the values are exchangeable, successive p-values are independent and uniform.
    """
    return (beyond + uniform * tied) / total


def power_payoff(p: Array, power: Float[Array, "..."]) -> Array:
    """κ·p^(κ − 1), which has mean 1 for a uniform p. A small κ bets on very small p-values."""
    return power * jnp.maximum(p, 1e-9) ** (power - 1)


def event_payoff(happened: Array, chance: Scalar, stake: Scalar) -> Array:
    """For staking a share of the wealth on an event whose chance is at most `chance`."""
    return 1 + stake * (jnp.where(happened, 1 / chance, 0) - 1)
