"""The history in the one form that the algorithm reads, checked against the rest of the task."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._core.inputs import Constraint, History
from cpcjax._core.values import Layout

MOST_TRAINING_ROWS = 1024


class Rows(eqx.Module):
    """Training rows first. Outcomes are oriented: negated where lower is better."""

    context: Float[Array, "n c"]
    action: Float[Array, "n d"]
    outcome: Float[Array, "n k"]
    objective: Float[Array, " n"]  # NaN where unknown
    time: Float[Array, " n"]
    mask: Bool[Array, "n m"]

    def __getitem__(self, index: Any) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    def __len__(self) -> int:
        return len(self.action)

    @property
    def used(self) -> Bool[Array, " n"]:
        return self.mask.any(axis=1)

    @property
    def inputs(self) -> Float[Array, "n d+c"]:
        return jnp.hstack([self.action, self.context])


def signs(constraints: tuple[Constraint, ...], dtype: Any) -> Array:
    """+1 where higher is better, −1 where lower is. All else in the algorithm maximises."""
    return jnp.array([-1 if c.minimize else 1 for c in constraints], dtype)


def default_train_rows(rows: int) -> int:
    """Half; fewer where that keeps the 99 calibration rows that ε = 0.01 needs."""
    return min(rows // 2, max(rows - 99, rows // 4), MOST_TRAINING_ROWS)


def shuffle(key: Array, rows: int, train_rows: int) -> Array:
    """An order of the rows that starts with a random sample of `train_rows` of them."""
    return jax.random.permutation(key, rows) if train_rows else jnp.arange(rows)


def read_rows(
    history: History, layout: Layout, constraints: tuple[Constraint, ...], dtype: Any
) -> Rows:
    """Flatten and orient the history. Wrong shapes are refused, also while tracing."""
    n = len(history.action)

    def matrix(column: Any, name: str, shape: tuple[int, ...] | None, like: str) -> Array:
        size = 0 if shape is None else math.prod(shape)
        found = 0 if column is None else math.prod(column.shape[1:])
        if found != size:
            raise ValueError(f"history {name} has {found} columns, but needs {size}, {like}")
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
        context=matrix(history.context, "context", layout.context, "like the first history"),
        action=matrix(history.action, "action", layout.action, "like the candidates"),
        outcome=outcome * signs(constraints, dtype),
        objective=jnp.asarray(objective, dtype),
        time=jnp.asarray(jnp.arange(-n, 0) if history.time is None else history.time, dtype),
        mask=jnp.broadcast_to(mask, (n, layout.baselines)),
    )
