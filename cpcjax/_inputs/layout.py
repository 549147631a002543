"""The shapes in which the user writes one row. Inside, every row is a vector."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cpcjax._inputs.columns import Names, by_name, in_order
from cpcjax._inputs.functions import RowFunction, Tabulated
from cpcjax._inputs.values import Data, Numbers, finite, read_row
from cpcjax._tables.encoder import UNSEEN, Encoder
from cpcjax._tables.read import numbered


class Layout(eqx.Module):
    """Reads one step's values, and hands rows to the user's functions in the user's shapes.

    Attributes:
        action: The shape of one action: () or (d,).
        context: The shape of one context, or None if the problem has none.
        baselines: How many baselines there are.
        names: What the columns are called.
        needs_names: Whether a row with other names is refused, as a trial does. The pure functions
            read such a row by position.
    """

    action: tuple[int, ...] = eqx.field(static=True)
    context: tuple[int, ...] | None = eqx.field(static=True)
    baselines: int = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    needs_names: bool = eqx.field(static=True)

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
