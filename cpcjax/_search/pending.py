"""Steps whose outcomes are awaited, and how much uncertainty they will remove.

A round should not spend every unit on the question that its first unit will answer. Where results
are exact, one try settles an action and the round should spread out. Where they are noisy, one try
says little, and the round should repeat the action.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import Scalar, put_if
from cpcjax._records import Pending

QUEUE_LENGTH = 16


class Awaited(NamedTuple):
    """One step that has been asked, and whose outcome is not yet known."""

    step: Int[Array, ""]
    is_fallback: Bool[Array, ""]
    context: Float[Array, " c"]
    action: Float[Array, " d"]
    baseline_action: Float[Array, " d"]


class PendingQueue(NamedTuple):
    """The latest awaited steps that left the baseline."""

    action: Float[Array, "P d"]
    context: Float[Array, "P c"]
    step: Int[Array, " P"]  # −1 in an empty slot


def init(rows: Rows) -> PendingQueue:
    """An empty queue for steps that are shaped like these rows."""
    action, context = (
        jnp.zeros((QUEUE_LENGTH, x.shape[1]), x.dtype) for x in (rows.action, rows.context)
    )
    return PendingQueue(action, context, jnp.full(QUEUE_LENGTH, -1, jnp.int32))


def as_pending(queue: PendingQueue) -> Pending:
    return Pending(queue.action, queue.context, queue.step >= 0)


def remove(queue: PendingQueue, step: Array) -> PendingQueue:
    return queue._replace(step=jnp.where(queue.step == step, -1, queue.step))


def add(queue: PendingQueue, awaited: Awaited) -> PendingQueue:
    """Fill an empty slot, or else the oldest. A fallback is no experiment, and is left out."""
    row = PendingQueue(awaited.action, awaited.context, awaited.step)
    return put_if(jnp.logical_not(awaited.is_fallback), queue, jnp.argmin(queue.step), row)


def std_after_pending(
    pending: Pending | None,
    actions: Float[Array, "n d"],
    std: Float[Array, " n"],
    noise: Array | float,
    width: Float[Array, " d"],
    radius: Scalar,
) -> Float[Array, " n"]:
    """The posterior standard deviation that will be left once the pending steps have been told.

    This is local penalisation that allows for noise. A pending step at a distance r, as a share of
    the diagonal of a domain of this `width`, informs a share w = exp(−r² / radius²) of an action's
    variance σ². Exact results would leave the share L = Π(1 − w). The rest is observed m = Σw times
    with this `noise` variance, so the share that is left is

        L + (1 − L) · noise / (noise + mσ²).

    For m repeats of the action itself, that is the exact posterior variance.
    """
    if pending is None:
        return std
    offsets = (actions[:, None] - pending.action) * jnp.where(width > 0, 1 / width, 0)
    untouched = jnp.where(pending.is_used, -jnp.expm1(-jnp.mean(offsets**2, 2) / radius**2), 1)
    left, repeats = jnp.prod(untouched, axis=1), jnp.sum(1 - untouched, axis=1)
    blurred = jnp.where(noise > 0, noise / (noise + repeats * std**2), 0)
    return std * jnp.sqrt(left + (1 - left) * blurred)
