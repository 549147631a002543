"""The one loop of gradient descent that every fit shares."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from cpcjax._math.arrays import Scalar, Tree


def minimise(loss: Callable[[Tree], Array], start: Tree, steps: int, rate: Scalar) -> Tree:
    """Adam with a cosine decay. Its memory is short, or a steep start would stall the fit."""
    import optax  # slow to import, and a program from the cache does not need it

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.8, b2=0.9)

    def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]
