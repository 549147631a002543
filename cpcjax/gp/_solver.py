"""What the solvers share. Each conditions on one observation at a time, in buffers of fixed size.

A solver conditions on two targets at once, the observed values and the constant 1, so that the
process can estimate a mean afterwards. Each offers:

    observe(prior, count, action, context, targets, use)   the new solver, and whitened residuals
    posterior(prior, count, points, context, mix)          the moments of the targets' mixture
    without_tables()                                       the same solver, for any points

`count` is the number of rows offered so far. A solver with tables takes as `points` the candidates
that it tabulated and then one more action, for which its tables hold a placeholder.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax.gp._kernels import Prior


class Moments(NamedTuple):
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]
    prior_variance: Float[Array, " points"]
    covariance: Callable[[Array, Array], Array]  # between the points with two lists of indices


def noise_variance(prior: Prior, variance: Array) -> Array:
    """The prior's noise, raised to what the precision needs to keep the factor stable."""
    floor = 1e-10 if variance.dtype == jnp.float64 else 1e-4
    return jnp.maximum(prior.noise**2, floor * variance) + 1e-30


def last_only(points: Array) -> Array:
    """A mask of the placeholder. To select by it fuses, where an update would copy the table."""
    return jnp.arange(len(points), dtype=jnp.int32) == len(points) - 1


def column_squares(rows: Array) -> Array:
    """Each column's sum of squares. XLA vectorises it only if the rows are added one by one."""
    if len(rows) > 32:
        return jnp.sum(rows**2, axis=0)
    return reduce(jnp.add, [rows[i] ** 2 for i in range(len(rows))])
