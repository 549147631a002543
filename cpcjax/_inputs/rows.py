"""Past runs as arrays: in the user's shapes, and then in the one form that the algorithm reads."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.constraints import Constraint, refuse_outside_limits, signs
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.values import Numbers

MOST_TRAINING_ROWS = 1024  # This bounds the cost of fitting. Further rows calibrate.


class Runs(eqx.Module):
    """A history, or earlier runs, once their tables are encoded. See `History` for the fields.

    Unlike a history, earlier runs may lack an outcome or an objective, which is then NaN.
    """

    action: Numbers
    outcome: Numbers
    context: Numbers | None = None
    objective: Numbers | None = None
    time: Numbers | None = None
    mask: Numbers | None = eqx.field(default=None, converter=lambda x: x if x is None else x != 0)
    train_rows: int | None = eqx.field(static=True, default=None)

    def __getitem__(self, index: np.ndarray | slice) -> "Runs":
        return jax.tree.map(lambda column: np.asarray(column)[index], self)

    @property
    def size(self) -> int:
        return self.action.shape[0]

    @property
    def used(self) -> Numbers | None:
        """Whether each row counts for some baseline, or None if there is no mask."""
        return self.mask if self.mask is None or self.mask.ndim == 1 else self.mask.sum(axis=1) > 0


class Rows(eqx.Module):
    """Rows of observations as arrays of one precision, with the training rows first.

    Outcomes are *oriented*: they are negated where lower is better, so that all else maximises.
    `mask` says which baselines each row counts for, and `time` is in steps from the run's start.
    """

    context: Float[Array, "n c"]
    action: Float[Array, "n d"]
    outcome: Float[Array, "n k"]
    objective: Float[Array, " n"]  # NaN where unknown
    time: Float[Array, " n"]
    mask: Bool[Array, "n m"]

    def __getitem__(self, index: Array | slice | int | None) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    def __len__(self) -> int:
        return len(self.action)

    @property
    def used(self) -> Bool[Array, " n"]:
        """Whether each row counts for some baseline. The others are padding."""
        return self.mask.any(axis=1)

    @property
    def inputs(self) -> Float[Array, "n d+c"]:
        """What a model of the outcome is given: the action's columns, then the context's."""
        return jnp.hstack([self.action, self.context])


def read_rows(
    history: Runs,
    layout: Layout,
    constraints: tuple[Constraint, ...],
    dtype: DTypeLike,
    what: str = "history",
) -> Rows:
    """Flatten and orient the history. Wrong shapes are refused, also while tracing."""
    n = history.size

    def matrix(
        column: Numbers | None, name: str, shape: tuple[int, ...] | None, like: str
    ) -> Array:
        size = 0 if shape is None else math.prod(shape)
        found = 0 if column is None else math.prod(column.shape[1:])
        if found != size:
            raise ValueError(f"{what} {name} has {found} columns, but needs {size}, {like}")
        return (
            jnp.zeros((n, 0), dtype)
            if column is None
            else jnp.asarray(column, dtype).reshape(n, size)
        )

    mask = jnp.ones(n, bool) if history.mask is None else jnp.asarray(history.mask)
    mask = mask[:, None] if mask.ndim == 1 else mask
    if mask.shape[1] not in (1, layout.baselines):
        raise ValueError(
            f"history mask has {mask.shape[1]} columns for {layout.baselines} baselines"
        )
    outcome = matrix(history.outcome, "outcome", (len(constraints),), "one for each constraint")
    objective = jnp.full(n, jnp.nan) if history.objective is None else history.objective
    return Rows(
        context=matrix(history.context, "context", layout.context, "like the history"),
        action=matrix(history.action, "action", layout.action, "like the candidates"),
        outcome=outcome * signs(constraints, dtype),
        objective=jnp.asarray(objective, dtype),
        time=jnp.asarray(jnp.arange(-n, 0) if history.time is None else history.time, dtype),
        mask=jnp.broadcast_to(mask, (n, layout.baselines)),
    )


def read_fresh(
    history: Runs, layout: Layout, constraints: tuple[Constraint, ...], dtype: DTypeLike
) -> Rows:
    """The rows of a new history to recalibrate on, checked against the first one's columns."""
    if not history.size:
        raise ValueError("recalibrating needs fresh baseline outcomes, and this history is empty")
    if layout.baselines > 1 and (history.mask is None or history.mask.ndim == 1):
        raise ValueError(
            "say which baseline each fresh row is from: give History(mask=...) of shape (n, m)"
        )
    refuse_outside_limits(
        history.outcome, constraints, "history outcome", history.used, layout.names.outcome
    )
    return read_rows(history, layout, constraints, dtype)
