"""Steps whose outcomes are awaited. Each counts as the worst that it could be until it is told.

So the flags, with those that may yet come, never pass the budget, in any order and after any delay.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import put


class Waiting(NamedTuple):
    is_awaited: Bool[Array, " T"]  # by step, so that no step can be released twice
    could_flag: Bool[Array, " T"]
    size: Int[Array, ""]
    at_risk: Int[Array, ""]  # of those, how many could be flagged
    worst_cost: Float[Array, " k"]  # what they would cost an average, at their worst


def init(steps: int, constraints: int, dtype: DTypeLike) -> Waiting:
    none, zero = jnp.zeros(steps, bool), jnp.zeros((), jnp.int32)
    return Waiting(none, none, zero, zero, jnp.zeros(constraints, dtype))


def holds(waiting: Waiting, step: Array) -> Bool[Array, ""]:
    return waiting.is_awaited.at[step].get(
        mode="fill", fill_value=False, wrap_negative_indices=False
    )


def add(waiting: Waiting, step: Array, could_flag: Array, worst_cost: Array, use: Array) -> Waiting:
    return Waiting(
        is_awaited=put(waiting.is_awaited, step, use | waiting.is_awaited[step]),
        could_flag=put(
            waiting.could_flag, step, jnp.where(use, could_flag, waiting.could_flag[step])
        ),
        size=waiting.size + use,
        at_risk=waiting.at_risk + (use & could_flag),
        worst_cost=waiting.worst_cost + jnp.where(use, worst_cost, 0),
    )


def release(waiting: Waiting, step: Array, worst_cost: Array) -> Waiting:
    """Take a step off the list, if it is on it."""
    held = holds(waiting, step)
    size = waiting.size - held
    return waiting._replace(
        is_awaited=put(waiting.is_awaited, step, waiting.is_awaited[step] & ~held),
        size=size,
        at_risk=waiting.at_risk - (held & waiting.could_flag[step]),
        worst_cost=jnp.where(size > 0, waiting.worst_cost - jnp.where(held, worst_cost, 0), 0),
    )
