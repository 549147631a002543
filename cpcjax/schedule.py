"""The β schedule of online conformal SafeOpt, and the flag budget that it keeps.

After t steps with k flags,

    Δα = η (k − α_algo t),   α_algo = (Tα′ − 1 − 1/η) / (T − 1),
    β = Φ⁻¹((clip(Δα, 0, 1) + 1) / 2).

Each flag raises β, and each step lowers it. If no step can be flagged while β = ∞, a run of T
steps ends with fewer than α′T flags, however its other actions are chosen. Both functions are pure,
and work under `jit` and `vmap`.

>>> from cpcjax import schedule
>>> plan = schedule.init(100, alpha_prime=0.09)
>>> int(plan.budget)
8
>>> [round(float(schedule.beta(plan, flags, step=10)), 2) for flags in (0, 2, 5, 6)]
[0.0, 0.44, 1.88, inf]
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cpcjax._math.arrays import floats, ulp, usual_promotion

__all__ = ["Schedule", "beta", "init"]

_PAPER_ETA = 0.2


class Schedule(eqx.Module):
    """The constants of the excess rate Δα = η (flags − α_algo · steps taken), which starts at 0.

    Attributes:
        alpha_prime: α′, the share of the steps that may be flagged.
        eta: η, how much each flag raises Δα. At Δα ≥ 1, β is infinite.
        alpha_algo: α_algo, the rate at which steps earn further flags.
        budget: The most flags that a run can take.
        valid: Whether these constants can keep the budget, which needs α_algo ≥ 0.
    """

    alpha_prime: Float[Array, ""]
    eta: Float[Array, ""]
    alpha_algo: Float[Array, ""]
    budget: Int[Array, ""]
    valid: Bool[Array, ""]


@usual_promotion()
def init(steps: int, alpha_prime: ArrayLike, eta: ArrayLike | None = None) -> Schedule:
    """The schedule for `steps` steps. Without η: 0.2 if that works, else twice the least that does.

    In exact arithmetic the schedule takes fewer than α′T flags. The budget is the largest integer
    that is below α′T by more than rounding, so rounding can never buy one more. Where
    α_algo < 0 there is no guarantee: the budget is then 0, and β is always infinite.
    """
    alpha_prime = floats(alpha_prime)
    allowance = steps * alpha_prime
    slack = 8 * ulp(alpha_prime) * steps
    if eta is None:
        eta = jnp.where(allowance + slack >= 1 + 1 / _PAPER_ETA, _PAPER_ETA, 2 / (allowance - 1))
    eta = jnp.asarray(eta, alpha_prime.dtype)
    spare = allowance - 1 - 1 / eta
    valid = (eta > 0) & jnp.isfinite(eta) & (spare >= -slack) & (allowance > 1 + slack)
    budget = jnp.where(valid, jnp.ceil(allowance - slack) - 1, 0).astype(jnp.int32)
    alpha_algo = jnp.maximum(spare, 0) / jnp.maximum(steps - 1, 1)
    return Schedule(alpha_prime, eta, alpha_algo, budget, valid)


@usual_promotion()
def beta(schedule: Schedule, flags: ArrayLike, step: ArrayLike) -> Float[Array, ""]:
    """β after `step` steps, of which `flags` were flagged: ∞ at Δα ≥ 1 or with the budget spent."""
    flags = jnp.asarray(flags)
    excess = schedule.eta * (flags - schedule.alpha_algo * step)
    is_open = (excess < 1 - 64 * ulp(excess)) & (flags < schedule.budget)
    return jnp.where(is_open, math.sqrt(2) * jax.lax.erf_inv(jnp.clip(excess, 0, 1)), jnp.inf)
