"""What each column of the outcome must satisfy."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.values import (
    Data,
    Labels,
    Numbers,
    is_concrete,
    numbers,
    refuse_text,
    require,
    warn_of_text,
)
from cpcjax._math.arrays import Scalar
from cpcjax._messages import InputError, phrase
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import as_mapping, named_columns, numbered

_Constant = Numbers | float


def _read_limits(limits: Data) -> Data:
    """None on one side is no limit there."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        return limits
    return tuple(end if x is None else x for x, end in zip(limits, (-np.inf, np.inf), strict=True))


def _read_constants(given: Data) -> Data:
    """Lipschitz constants as a number, an array, or a dict by column name."""
    if not isinstance(given, Mapping) and (columns := named_columns(given)) is not None:
        given = {name: numbers(column, f"lipschitz {name!r}") for name, column in columns}
    refuse_text("lipschitz", given := as_mapping(given))
    return numbers(given, "lipschitz") if isinstance(given, list | tuple) else given


def _read_switch(name: str, given: object) -> bool:
    warn_of_text(name, given)
    return bool(given)


class Constraint(eqx.Module):
    """What one column of the outcome must satisfy. Give one for each column, in their order.

    By default, a unit's outcome must be no more than ω below the outcome that the baseline would
    have given it, on all but a share α of the steps.

    Args:
        minimize: Whether lower outcomes are better.
        threshold: A fixed number, in the outcome's units, to compare with in place of the
            baseline. ω does not apply to it.
        omega: This constraint's own tolerance, in the outcome's units, in place of
            `Settings.omega`.
        limits: The (low, high) that the outcome can never pass, in its own units and whichever
            direction is better. None on one side means no limit there. The bound on the baseline
            is clipped to them, and an outcome beyond them is refused.
        average: Make another promise in place of the one for each step: with probability 1 − α, or
            `confidence`, the run is on average no more than ω worse than the baseline would have
            been. Use it where ω is small beside the noise. It needs both limits.
        lipschitz: The most that the outcome of any unit can change for each unit of change in an
            action's column, so that |Y(a) − Y(b)| ≤ Σ Lⱼ|aⱼ − bⱼ|. An action for which that sum is
            at most ω is always allowed and never flagged. cpcjax cannot check this statement.

            Give one number for all numeric columns, a list with one for each column, or a dict
            such as `{"drug": 100, "mg": 0.1}`. Constants are in your own units, also for a
            logarithmic `Range`. In a `Trial`, the constant of a column of text, categories or
            booleans is the most that any change of it can cost, and a single number does not
            apply to such a column. A change in a column with no constant is a risky step.
        randomised: With `average`, keep that promise by randomised controls in place of a history.
            A coin gives the baseline's action to a share `control` of the units that could have
            had another, 0.3 by default. No past outcome is needed, and the promise holds however
            the units or the baseline's outcome change.
    """

    _: KW_ONLY
    minimize: bool = eqx.field(static=True, default=False)
    threshold: Scalar | None = None
    omega: Scalar | None = None
    limits: Data = eqx.field(default=None, converter=_read_limits)
    average: bool = eqx.field(
        static=True, default=False, converter=partial(_read_switch, "average")
    )
    lipschitz: Data = eqx.field(default=None, converter=_read_constants)
    randomised: bool = eqx.field(
        static=True, default=False, converter=partial(_read_switch, "randomised")
    )

    def __check_init__(self) -> None:
        warn_of_text("minimize", self.minimize)
        if self.threshold is not None and self.omega is not None:
            raise ValueError(
                "a constraint takes a threshold or an omega: move the threshold instead"
            )
        require("threshold", self.threshold, np.isfinite, "one finite number for this outcome")
        require("omega", self.omega, lambda x: x >= 0, "finite and at least 0")
        refuse_text("limits", limits := self.limits)
        if (
            limits is not None
            and is_concrete(limits)
            and not (np.size(limits) == 2 and np.less(*numbers(limits, "limits").ravel()))
        ):
            raise ValueError(f"limits must be (low, high) with low < high, not {limits}")
        for constants in jax.tree.leaves(self.lipschitz):
            require("lipschitz", constants, lambda x: x >= 0, "finite and at least 0", axes=1)
        if self.threshold is not None and (self.average or self.lipschitz is not None):
            raise ValueError("average and lipschitz compare with the baseline: drop the threshold")
        if self.randomised and not self.average:
            raise ValueError("randomised is a form of the promise on average: add average=True")
        if self.average and self.lipschitz is not None:
            raise ValueError(
                "average and lipschitz are two promises: give each a constraint of its own"
            )
        if self.average and (limits is None or (is_concrete(limits) and np.isinf(limits).any())):
            raise ValueError(
                "the average's proof needs both limits of the outcome: give "
                + phrase("limits=(low, high)", "--limits LOW HIGH")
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


def randomised(constraints: tuple[Constraint, ...]) -> np.ndarray:
    """Which of the averages rest on controls."""
    return np.array([c.randomised for c in constraints])


def historical(constraints: tuple[Constraint, ...]) -> np.ndarray:
    """Which constraints rest on the history, and so on units that are like its rows."""
    return relative(constraints) & ~randomised(constraints)


def oriented_limits(
    constraints: tuple[Constraint, ...], dtype: DTypeLike, lacking: float
) -> Float[Array, "2 k"]:
    """Each outcome's worse limit and then its better one, negated where lower is better."""
    given = [(lacking, lacking) if c.limits is None else c.limits for c in constraints]
    limits = jnp.stack([jnp.asarray(pair, dtype).ravel() for pair in given], axis=1)
    return jnp.sort(signs(constraints, dtype) * limits, axis=0)


def refuse_outside_limits(
    outcome: Numbers,
    constraints: tuple[Constraint, ...],
    what: str,
    mask: Numbers | None = None,
    names: Labels = None,
) -> None:
    """Refuse a known outcome beyond its limits, in the rows that `mask` keeps.

    A bound that is clipped to wrong limits would be too low, and nothing else would show it.
    """
    rows, count = len(outcome), len(constraints)
    if not rows or not is_concrete((outcome, constraints, mask)) or outcome.size != rows * count:
        return
    used = True if mask is None else mask
    for k, (column, c) in enumerate(zip(outcome.reshape(rows, count).T, constraints, strict=True)):
        if (
            c.limits is not None
            and (bad := np.flatnonzero(is_outside(column, c.limits) & used)).size
        ):
            name = f" of {names[k]!r}" if names else f" of column {k}" * (count > 1)
            raise InputError(
                f"{what} {column[bad[0]]:g}{name} is outside its limits, {c.limits[0]:g} to "
                f"{c.limits[1]:g}",
                "correct the value, or use limits that no outcome can pass",
                int(bad[0]),
            )


def is_outside(outcome: Numbers, limits: tuple[float, float]) -> Numbers:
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


class Lipschitz(NamedTuple):
    """The user's statement that |Y(a) − Y(b)| ≤ Σ Lⱼ|aⱼ − bⱼ| for every unit.

    Attributes:
        constants: L for each constraint and each encoded column, in the user's own units. A row of
            NaN is a constraint with no constant. +∞ is a column in which any change is risky.
        is_log: The columns that hold the logarithm of the user's number.
    """

    constants: Float[Array, "k d"]
    is_log: Bool[Array, " d"]


def read_lipschitz(
    constraints: tuple[Constraint, ...], encoder: Encoder, dtype: DTypeLike
) -> Lipschitz | None:
    """The constants of all the constraints, or None if none of them has any.

    The guard takes an action for certain to be safe if Σ Lⱼ|aⱼ − bⱼ| ≤ ω, where b is the baseline's
    action. Nothing checks that afterwards, so a constant that lands on the wrong column or scale
    would void the guarantee in silence. Wherever the user has said nothing, the constant is
    therefore +∞.
    """
    stated = [None if c.lipschitz is None else _by_name(c.lipschitz, encoder) for c in constraints]
    if not (given := [x for x in stated if x is not None]):
        return None
    rows: list[list[_Constant]] = [[] for _ in stated]
    is_log: list[bool] = []
    for column in encoder.columns:
        # A constant under the label "log mg" is meant for the logarithm. The guard has one scale
        # for a column, so that label counts only if no constraint names the column itself.
        in_own_units = column.log and any(column.name in x for x in given)
        is_log += [in_own_units] * len(column.labels)
        for row, x in zip(rows, stated, strict=True):
            row += [np.nan] * len(column.labels) if x is None else _spread(x, column, in_own_units)
    xp = np if is_concrete(rows) else jnp
    return Lipschitz(xp.array(rows, dtype), xp.array(is_log))


def _spread(given: Mapping[str, _Constant], column: ColumnEncoder, own: bool) -> list[_Constant]:
    """One constant for each of the column's encoded columns.

    A change of level moves two 0/1 columns by 1 each, so each of them takes half of the constant.
    """
    if column.name in given:
        constant = given[column.name] / 2 if column.is_one_hot else given[column.name]
        return [constant] * len(column.labels)
    return [np.inf if own else given.get(label, np.inf) for label in column.labels]


def _by_name(given: Data, encoder: Encoder) -> dict[str, _Constant]:
    """One constraint's constants by the name of a column, or by the label of an encoded one."""
    names, labels = encoder.names, encoder.labels
    if not isinstance(given, Mapping):
        row = numbers(given, "lipschitz")
        if not row.ndim or row.size == 1 < len(names):
            return {c.name: row.reshape(()) for c in encoder.columns if not c.is_category}
        if row.size == len(names):
            return dict(zip(names, row.ravel(), strict=True))
        if row.size == len(labels):  # one for each level, and the others in the user's units
            keys = [x for c in encoder.columns for x in (c.labels if c.is_one_hot else [c.name])]
            return dict(zip(keys, row.ravel(), strict=True))
        raise ValueError(
            f"lipschitz must be one number, or {len(names)} with one for each action column in "
            f"{list(names)}, or a dict by those names"
        )
    found: dict[str, _Constant] = {}
    for key, value in given.items():
        if (constant := numbers(value, f"lipschitz {key!r}")).size != 1:
            raise ValueError(f"lipschitz {key!r} must be one number, not {value}")
        found[str(key)] = constant.reshape(())
    unknown = [key for key in found if key not in (*names, *labels)]
    # A single column with no name of its own takes any. Beside "mg", "grams" is another unit.
    if unknown and len(found) == 1 and names == numbered("action", 1):
        return {names[0]: found[unknown[0]]}
    if unknown and not ({*names} <= {*found} or {*labels} <= {*found}):
        raise ValueError(
            f"lipschitz names {unknown}, but the action's columns are {list(names)}: use those"
        )
    return found
