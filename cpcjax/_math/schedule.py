"""The β schedule of online conformal SafeOpt, and the flag budget that it keeps."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import ulp

PAPER_ETA = 0.2


class Schedule(eqx.Module):
    """The constants of Δα = η (flags − α_algo · steps taken), which starts at 0."""

    alpha_prime: Float[Array, ""]
    eta: Float[Array, ""]
    alpha_algo: Float[Array, ""]
    budget: Int[Array, ""]  # the most flags that a run can take
    valid: Bool[Array, ""]  # α_algo ≥ 0


def make_schedule(steps: int, alpha_prime: Array, eta: Array | None) -> Schedule:
    """The schedule for `steps` steps. Without η: 0.2 if that works, else twice the least that does.

    In exact arithmetic the schedule takes fewer than α′T flags. The budget is the largest integer
    that is below α′T by more than rounding, so rounding can never buy one more.
    """
    allowance = steps * alpha_prime
    slack = 8 * ulp(alpha_prime) * steps
    if eta is None:
        eta = jnp.where(allowance + slack >= 1 + 1 / PAPER_ETA, PAPER_ETA, 2 / (allowance - 1))
    spare = allowance - 1 - 1 / eta
    valid = (eta > 0) & jnp.isfinite(eta) & (spare >= -slack) & (allowance > 1 + slack)
    budget = jnp.where(valid, jnp.ceil(allowance - slack) - 1, 0).astype(jnp.int32)
    return Schedule(alpha_prime, eta, jnp.maximum(spare, 0) / max(steps - 1, 1), budget, valid)


def has_spare_flag(schedule: Schedule, flags: Array, step: Array) -> Array:
    """Whether β would still be finite after one more flag."""
    return beta(schedule, flags + 1, step) < jnp.inf


def beta(schedule: Schedule, flags: Array, step: Array) -> Array:
    """β = Φ⁻¹((clip(Δα) + 1) / 2) after `step` steps: ∞ at Δα ≥ 1 or with the budget spent."""
    excess = schedule.eta * (flags - schedule.alpha_algo * step)
    is_open = (excess < 1 - 64 * ulp(excess)) & (flags < schedule.budget)
    return jnp.where(is_open, math.sqrt(2) * jax.lax.erf_inv(jnp.clip(excess, 0, 1)), jnp.inf)
