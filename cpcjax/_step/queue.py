"""The latest awaited steps, kept for the search, so that a batch does not repeat one experiment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cpcjax._guard import waiting
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import put
from cpcjax._records import Pending, Proposal

LENGTH = 16


class Queue(NamedTuple):
    action: Float[Array, "P d"]
    context: Float[Array, "P c"]
    step: Int[Array, " P"]  # −1 where there is none


def init(rows: Rows) -> Queue:
    """`rows` give the shapes."""
    action, context = (
        jnp.zeros((LENGTH, x.shape[1]), x.dtype) for x in (rows.action, rows.context)
    )
    return Queue(action, context, jnp.full(LENGTH, -1, jnp.int32))


def pending(queue: Queue, awaited: waiting.Waiting) -> Pending:
    return Pending(queue.action, queue.context, waiting.holds(awaited, queue.step))


def add(queue: Queue, awaited: waiting.Waiting, proposal: Proposal, step: Array) -> Queue:
    """In place of a step that has been told, or else of the oldest. A fallback is no experiment."""
    slot = jnp.argmin(jnp.where(waiting.holds(awaited, queue.step), queue.step, -1))
    new = Queue(jnp.ravel(proposal.action), jnp.ravel(proposal.context), step)
    return jax.tree.map(
        lambda rows, row: put(rows, slot, jnp.where(proposal.is_fallback, rows[slot], row)),
        queue,
        new,
    )
