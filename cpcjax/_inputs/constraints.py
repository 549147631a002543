"""What each column of the outcome must satisfy."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.columns import as_mapping
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.values import Data, Numbers, is_concrete, numbers, require
from cpcjax._math.arrays import Scalar


def _read_limits(limits: Data) -> Data:
    """None on one side is no limit there."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        return limits
    return tuple(end if x is None else x for x, end in zip(limits, (-np.inf, np.inf), strict=True))


def _read_slopes(slopes: Data) -> Data:
    """A number, an array, or a dict by column name."""
    slopes = as_mapping(slopes)
    return numbers(slopes, "lipschitz") if isinstance(slopes, list | tuple) else slopes


class Constraint(eqx.Module):
    """What one column of the outcome must satisfy. By default: Y ≥ the baseline's Y − ω.

    Args:
        minimize: Lower outcomes are better.
        threshold: Compare with this number instead of with the baseline. ω does not apply.
        omega: This constraint's own tolerance, in place of `Settings.omega`.
        limits: (low, high) that the outcome can never pass; None for a side with no limit. The
            bound is clipped to them, and a history that passes them is refused.
        average: Make another promise in place of the one for each step: with probability 1 − α, or
            `confidence`, the run is on average no more than ω worse than the baseline would have
            been. It serves where ω is small beside the noise, and needs both limits.
        lipschitz: L, or one for each action column. You vouch that for every unit
            |Y(a) − Y(b)| ≤ Σ Lⱼ|aⱼ − bⱼ|. Actions where that is within ω are then always safe.
    """

    _: KW_ONLY
    minimize: bool = eqx.field(static=True, default=False)
    threshold: Scalar | None = None
    omega: Scalar | None = None
    limits: Data = eqx.field(default=None, converter=_read_limits)
    average: bool = eqx.field(static=True, default=False, converter=bool)
    lipschitz: Data = eqx.field(default=None, converter=_read_slopes)

    def __check_init__(self) -> None:
        if self.threshold is not None and self.omega is not None:
            raise ValueError(
                "a constraint takes a threshold or an omega: move the threshold instead"
            )
        require("threshold", self.threshold, np.isfinite, "one finite number for this outcome")
        require("omega", self.omega, lambda x: x >= 0, "finite and at least 0")
        limits = self.limits
        if (
            limits is not None
            and is_concrete(limits)
            and not (np.size(limits) == 2 and np.less(*numbers(limits, "limits").ravel()))
        ):
            raise ValueError(f"limits must be (low, high) with low < high, not {limits}")
        for slopes in jax.tree.leaves(self.lipschitz):
            require("lipschitz", slopes, lambda x: x >= 0, "finite and at least 0", axes=1)
        if self.threshold is not None and (self.average or self.lipschitz is not None):
            raise ValueError("average and lipschitz compare with the baseline: drop the threshold")
        if self.average and self.lipschitz is not None:
            raise ValueError(
                "average and lipschitz are two promises: give each a constraint of its own"
            )
        if self.average and (limits is None or (is_concrete(limits) and np.isinf(limits).any())):
            raise ValueError(
                "the average's proof needs both limits of the outcome: give limits=(low, high)"
            )


def read_constraints(given: Constraint | Sequence[Constraint] | None) -> tuple[Constraint, ...]:
    """One or more constraints. By default one, against the baseline."""
    given = Constraint() if given is None else given
    constraints = (given,) if isinstance(given, Constraint) else tuple(given)
    if not constraints or not all(isinstance(c, Constraint) for c in constraints):
        raise ValueError("constraints must be one or more cpcjax.Constraint")
    return constraints


def signs(constraints: tuple[Constraint, ...], dtype: DTypeLike) -> Float[Array, " k"]:
    """+1 where higher is better, −1 where lower is. All else in the algorithm maximises."""
    return jnp.array([-1 if c.minimize else 1 for c in constraints], dtype)


def relative(constraints: tuple[Constraint, ...]) -> np.ndarray:
    """Which constraints compare with the baseline, and not with a threshold."""
    return np.array([c.threshold is None for c in constraints])


def averaged(constraints: tuple[Constraint, ...]) -> np.ndarray:
    """Which constraints hold on average. Only the others can flag a step."""
    return np.array([c.average for c in constraints])


def read_slopes(
    constraints: tuple[Constraint, ...], layout: Layout, dtype: DTypeLike
) -> Array | None:
    """(k, d), with NaN where no slope is vouched for; or None if none is."""
    size, rows = math.prod(layout.action), []
    for c in constraints:
        given = np.nan if c.lipschitz is None else c.lipschitz
        slopes = numbers(layout.in_order(given, "action", "lipschitz"), "lipschitz")
        if slopes.size not in (1, size):
            raise ValueError(f"lipschitz must be one number or {size}, one for each action column")
        rows.append(jnp.broadcast_to(jnp.asarray(slopes, dtype).ravel(), size))
    return jnp.stack(rows) if any(c.lipschitz is not None for c in constraints) else None


def refuse_outside_limits(
    outcome: Numbers, constraints: tuple[Constraint, ...], what: str, mask: Numbers | None = None
) -> None:
    """A bound that is clipped to wrong limits would be too low, and nothing would show it."""
    if not is_concrete((outcome, constraints, mask)) or outcome.size != len(outcome) * len(
        constraints
    ):
        return
    used = slice(None) if mask is None else mask.any(axis=1) if mask.ndim == 2 else mask
    for column, c in zip(outcome.reshape(-1, len(constraints))[used].T, constraints, strict=True):
        if c.limits is not None and (outside := column[is_outside(column, c.limits)]).size:
            raise ValueError(
                f"{what} {outside[0]:g} is outside its limits, {c.limits[0]:g} to {c.limits[1]:g}: "
                "mend the value, or use limits that no outcome can pass"
            )


def is_outside(outcome: Numbers, limits: Data) -> Numbers:
    """Beyond the limits by more than single precision's rounding. A missing value is not."""
    low, high = limits
    return (outcome < low - 1e-6 * abs(low)) | (outcome > high + 1e-6 * abs(high))


def are_outside(oriented: Array, constraints: tuple[Constraint, ...]) -> Bool[Array, "*rows k"]:
    """`is_outside` for each column of oriented outcomes."""
    outcomes = jnp.moveaxis(oriented * signs(constraints, oriented.dtype), -1, 0)
    each = [
        jnp.zeros(outcome.shape, bool) if c.limits is None else is_outside(outcome, c.limits)
        for outcome, c in zip(outcomes, constraints, strict=True)
    ]
    return jnp.stack(each, axis=-1)
