"""On the host: turning a state's status code into an error that names the cause and the cure."""

import math

from jax import Array

from cpcjax._guard.state import Guard
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import is_concrete
from cpcjax._reasons import Reason


def _explain(settings: Settings, alpha_prime: float, total_epsilon: float) -> str:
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
        f"use {', or '.join(cures)}. Here alpha' is the part of alpha that is left for flags"
    )


def _round_up(value: float) -> str:
    return f"{math.ceil(value * 1000 - 1e-3) / 1000:g}"


def refuse_halted(guard: Guard) -> None:
    """Raise the guard's status, if that is known to be an error."""
    if is_concrete(guard) and int(guard.status):
        raise_for_status(
            guard.status, guard.settings, guard.schedule.alpha_prime, guard.total_epsilon
        )


def raise_for_status(status: Array, settings: Settings, alpha_prime: Array, epsilon: Array) -> None:
    """On the host: turn a status code into an error that names the cause and the cure."""
    if status == Reason.INVALID_SETTINGS:
        raise ValueError(_explain(settings, float(alpha_prime), float(epsilon)))
    if status:
        raise ValueError(str(Reason(int(status))))
