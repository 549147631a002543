"""The split of α between miscoverage, ε, and flags, α′; and why a split is impossible."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax import schedule
from cpcjax._guard.confidence import miscoverage_quantile
from cpcjax._inputs.settings import PAPER_EPSILON, WEIGHTED_EPSILON_SHARE, Settings
from cpcjax._math.arrays import ulp
from cpcjax._reasons import Reason

EPSILON_SHARE = 0.05  # of α, for all bounds together


def choose_epsilon(settings: Settings, rows: Array, constraints: int, weighted: bool) -> Array:
    """ε for each baseline, from the number of its calibration `rows` and never from their scores.

    It is a small share of α, and a larger one where weights thin the rows out. It rises to what
    makes the bound finite if need be, as long as the schedule keeps room for a flag.
    """
    if settings.epsilon is not None:
        given = jnp.asarray(settings.epsilon, rows.dtype)
        if given.shape not in ((), rows.shape):
            raise ValueError(f"epsilon must be one number or {len(rows)}, one for each baseline")
        return jnp.broadcast_to(given, rows.shape)
    if settings.preset.split == "paper":
        return jnp.full_like(rows, PAPER_EPSILON)
    bounds = len(rows) * max(constraints, 1)
    most = (settings.alpha - 1.25 / settings.steps) / bounds
    share = EPSILON_SHARE * settings.alpha / bounds
    if weighted or settings.drift or settings.changepoint:
        share = settings.alpha * min(WEIGHTED_EPSILON_SHARE, 0.5 / bounds)
    least = 1 / (rows + 1)
    return jnp.where((least > share) & (least <= most), least, share)


def plan_flags(
    settings: Settings, epsilon: Array, rows: Array, constraints: int
) -> schedule.Schedule:
    """The schedule for what α leaves after every bound's ε: one bound a baseline and constraint."""
    steps, total = settings.steps, constraints * epsilon.sum()
    alpha_prime = settings.alpha - total
    if settings.preset.split == "paper":
        alpha_prime = jnp.where(total < 1, alpha_prime / (1 - total), 0)
    if settings.confidence is not None:
        level = 1 - (1 - settings.confidence) / max(constraints * len(rows), 1)
        misses = jax.vmap(miscoverage_quantile, (0, 0, None, None))(rows, epsilon, steps, level)
        allowed = (
            jnp.floor(settings.alpha * steps * (1 + 2 * ulp(rows))) - constraints * misses.sum()
        )
        # A run takes fewer than α′T flags, so this α′ admits `allowed` and no more.
        alpha_prime = jnp.minimum(alpha_prime, (allowed + 0.99) / steps)
    return schedule.init(steps, alpha_prime, settings.eta)


def in_range(settings: Settings, epsilon: Array) -> Array:
    """What `Settings` checks on the host, for values that were traced then."""
    holds = (settings.alpha > 0) & (settings.alpha <= 1) & jnp.all(epsilon >= 0)
    if settings.confidence is not None:
        holds &= (settings.confidence > 0) & (settings.confidence < 1)
    return holds if settings.beta is None else holds & (settings.beta >= 0)


def explain(settings: Settings, alpha_prime: float, total_epsilon: float) -> str:
    """Why these settings have no schedule, and which η, T or α would have one."""
    steps, alpha = settings.steps, float(settings.alpha)
    if total_epsilon >= alpha * (1 - 1e-6):
        return (
            f"the bounds' epsilons sum to {total_epsilon:.4g}, which leaves nothing of "
            f"alpha = {alpha:.4g}: lower epsilon or raise alpha"
        )
    needed = 1.001 if settings.eta is None else 1 + 1 / float(settings.eta)
    least_alpha = alpha + needed / steps - alpha_prime
    cures = [f"alpha >= {_round_up(least_alpha)}"] if least_alpha <= 1 else []
    if settings.confidence is not None:
        cures += ["a lower confidence", "a lower epsilon with more history", "more steps"]
    else:
        cures.insert(0, f"steps >= {math.ceil(needed / alpha_prime - 1e-4)}")
    if steps * alpha_prime > 1.001:
        cures.insert(0, f"eta >= {_round_up(1 / (steps * alpha_prime - 1))}")
    least = "over 1" if settings.eta is None else f"at least 1 + 1/eta = {needed:.4g}"
    return (
        f"no guarantee is possible: steps * alpha' = {steps * alpha_prime:.4g} must be {least}; "
        f"use {', or '.join(cures)}"
    )


def _round_up(value: float) -> str:
    return f"{math.ceil(value * 1000 - 1e-3) / 1000:g}"


def raise_for_status(status: Array, settings: Settings, alpha_prime: Array, epsilon: Array) -> None:
    """On the host: turn a status code into an error that names the cause and the cure."""
    if status == Reason.INVALID_SETTINGS:
        raise ValueError(explain(settings, float(alpha_prime), float(epsilon)))
    if status:
        raise ValueError(str(Reason(int(status))))
