"""The shapes in which the user writes one row, and past runs as the algorithm reads them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.constraints import Constraint, refuse_outside_limits, signs
from cpcjax._inputs.values import (
    Data,
    Names,
    Numbers,
    RowFunction,
    Tabulated,
    by_name,
    finite,
    in_order,
    read_row,
)
from cpcjax._tables.encoder import UNSEEN, Encoder
from cpcjax._tables.read import numbered

MOST_TRAINING_ROWS = 1024  # This bounds the cost of fitting. Further rows calibrate.


class Layout(eqx.Module):
    """Reads one step's values, and hands rows to the user's functions in the user's shapes.

    Attributes:
        action: The shape of one action: () or (d,).
        context: The shape of one context, or None if the problem has none.
        baselines: How many baselines there are.
        names: What the columns are called.
        needs_names: Whether a row with other names is refused, as a trial does. The pure functions
            read such a row by position.
        added_columns: The action's columns for levels that a trial was given after its start.
        added_candidates: How many of the candidates, the last, it was given then. Whatever is
            fitted to the history leaves both out, and so stays as it was.
    """

    action: tuple[int, ...] = eqx.field(static=True)
    context: tuple[int, ...] | None = eqx.field(static=True)
    baselines: int = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    needs_names: bool = eqx.field(static=True)
    added_columns: tuple[int, ...] = eqx.field(static=True, default=())
    added_candidates: int = eqx.field(static=True, default=0)

    def inputs(self, actions: Array, contexts: Array) -> Array:
        """What the history's models read: the action's first columns, and then the context's."""
        if self.added_columns:
            actions = jnp.delete(actions, np.array(self.added_columns), axis=-1)
        return jnp.concatenate([actions, contexts], axis=-1)

    @property
    def context_size(self) -> int:
        """How many numbers a context has."""
        return 0 if self.context is None else math.prod(self.context)

    @property
    def marks_unseen(self) -> bool:
        """Whether the context's last column marks a level or a gap that the history never had."""
        return (self.names.context or ())[-1:] == (UNSEEN,)

    @property
    def plain_encoder(self) -> Encoder:
        """The actions' encoder, where their columns are the user's own numbers."""
        names, size = self.names.action, math.prod(self.action)
        return Encoder.of_reals(names if names and len(names) == size else numbered("action", size))

    def in_order(self, value: Data, part: str, what: str) -> Data:
        """A context, action or outcome, or rows of them, with named columns put in order."""
        match = in_order if self.needs_names else by_name
        return match(value, getattr(self.names, part), what)

    def apply(
        self, function: RowFunction, contexts: Array, actions: Array | None = None
    ) -> Float[Array, "rows values"]:
        """A user's function of one row, on every row."""
        if isinstance(function, Tabulated):
            if len(function.values) != len(contexts):
                raise ValueError(
                    "this state is a Trial's, which calls your functions on the host: use the "
                    "trial's own methods, or start from cpcjax.init"
                )
            return jnp.asarray(function.values, contexts.dtype)

        def one(context: Array, action: Array | None) -> Array:
            first = None if self.context is None else context.reshape(self.context)
            rest = () if action is None else (action.reshape(self.action),)
            return jnp.ravel(jnp.asarray(function(first, *rest)))

        return jax.vmap(one)(contexts, actions).astype(contexts.dtype)

    def read_context(self, context: Data) -> Numbers:
        """One context as a vector."""
        if self.context is None:
            if context is not None:
                raise ValueError(
                    "got a context, but the history has none: give History(context=...)"
                )
            return np.zeros(0)
        if context is None:
            raise ValueError("the history has contexts, so every step needs one: pass context=...")
        return read_row(self.in_order(context, "context", "context"), self.context, "context")

    def read_baselines(self, actions: Data) -> Numbers:
        """One action for each baseline, as rows."""
        actions = self.in_order(actions, "action", "baseline_action")
        if self.baselines == 1:
            cure = "; for several baselines, give History(mask=...) a column for each"
            return read_row(actions, self.action, "baseline_action", cure)[None]
        name = f"baseline_action, one for each of the history's {self.baselines} baselines,"
        return read_row(actions, (self.baselines, *self.action), name).reshape(self.baselines, -1)

    def read_action(self, action: Data, name: str) -> Numbers:
        """One action as a vector. It must be finite, where that is known."""
        return read_row(finite(self.in_order(action, "action", name), name), self.action, name)

    def read_outcome(self, outcome: Data, count: int) -> Numbers:
        """One value for each constraint; NaN where it is missing."""
        outcome = (
            [None] * count if outcome is None else self.in_order(outcome, "outcome", "outcome")
        )
        return read_row(outcome, (count,), "outcome")


def read_contexts(contexts: Numbers, like: Array) -> Float[Array, "rows c"]:
    """Unlabelled contexts as rows, each with the size and precision of `like`."""
    rows = jnp.asarray(contexts, like.dtype)
    if rows.ndim not in (1, 2) or len(rows) < 2 or rows[0].size != like.size:
        raise ValueError(
            f"unlabelled contexts must be two or more rows of {like.size} columns, like the "
            f"history's, not shape {rows.shape}"
        )
    return rows.reshape(len(rows), -1)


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
    def has_outcomes(self) -> bool:
        """False for a history of contexts alone, whose `outcome` has no columns."""
        return self.outcome.shape[1:] != (0,)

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
    outcome = history.outcome if history.has_outcomes else np.full((n, len(constraints)), np.nan)
    outcome = matrix(outcome, "outcome", (len(constraints),), "one for each constraint")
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
    if not (history.size and history.has_outcomes):
        raise ValueError("recalibrating needs fresh baseline outcomes, and this history has none")
    if layout.baselines > 1 and (history.mask is None or history.mask.ndim == 1):
        raise ValueError(
            "say which baseline each fresh row is from: give History(mask=...) of shape (n, m)"
        )
    refuse_outside_limits(
        history.outcome, constraints, "history outcome", history.used, layout.names.outcome
    )
    return read_rows(history, layout, constraints, dtype)
