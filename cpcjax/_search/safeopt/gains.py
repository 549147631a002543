"""An action's gain over the baseline's, as one of SafeOpt's GPs sees it.

A GP of the objective or of an outcome gives the gain as h(a, c) − h(b, c). A GP of q has the bound
built in, so there the gain is q(a, c) − ω + bound − Ŷ.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax import gp
from cpcjax._math.arrays import dot, root, same_action
from cpcjax._search.safeopt.surrogates import Surrogate
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._finite_rank import FiniteRank


def at_any_points(surrogate: Surrogate) -> Surrogate:
    """The same GP without its table of candidates, so that it predicts only the given points."""
    process = surrogate.process
    bare = replace(
        process, solver=process.solver.without_tables(), candidates=process.candidates[:0]
    )
    return replace(surrogate, process=bare)


def gain_in_context(
    surrogate: Surrogate, posterior: gp.Posterior, shift: Float[Array, ""]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """The gain's mean and standard deviation, from a posterior whose last point is the baseline's.

    `shift` is bound − Ŷ − ω, which only a GP of q needs.
    """
    if surrogate.models_q:
        return posterior.mean + shift, posterior.std
    index = jnp.arange(len(posterior.mean), dtype=jnp.int32)
    shared = posterior.covariance(index, index[-1:])[:, 0]
    variance = posterior.std**2 + posterior.std[-1] ** 2 - 2 * shared
    return posterior.mean - posterior.mean[-1], root(variance)


def std_of_mean_gain(
    surrogate: Surrogate, actions: Array, baselines: Float[Array, "m d"], contexts: Array
) -> Float[Array, " n"]:
    """The standard deviation of each action's mean gain over m contexts.

    That mean is a weighted sum w of the GP at 2m points, so its variance is wᵀKw − |L⁻¹kᵀw|². With
    a kernel of finite rank, it is |Rᵀφᵀw|² for features φ and the weights' covariance RRᵀ.
    """
    process, size = at_any_points(surrogate).process, len(baselines)
    prior, solver = process.prior, process.solver
    sides = jnp.tile(jax.vmap(surrogate.side)(contexts, baselines), (2, 1))

    def variance(action: Array) -> Array:
        share = ~same_action(action, baselines) / jnp.asarray(size, action.dtype)
        weights = jnp.append(share, -share * (not surrogate.models_q))
        points = jnp.vstack([jnp.tile(action, (size, 1)), baselines])
        if isinstance(solver, FiniteRank):
            left, right = jax.vmap(lambda *x: kernels.features(prior, *x))(points, sides)  # type: ignore[misc]
            return jnp.sum(dot(dot(left.T * weights, right).ravel(), solver.root) ** 2)

        def with_all(point: Array, side: Array) -> Array:
            return jax.vmap(lambda *x: kernels.evaluate(prior, point, side, *x))(points, sides)

        with_rows = jax.vmap(lambda *x: solver.column(prior, *x))(points, sides)
        explained = jnp.sum(dot(solver.inverse, dot(weights, with_rows)) ** 2)
        return dot(weights, dot(jax.vmap(with_all)(points, sides), weights)) - explained

    # Only a kernel of unit variance is rescaled, so a posterior's scale is then its amplitude.
    scale = gp.posterior(process, actions[:1], context=sides[0]).scale if process.rescale else 1
    return scale * jnp.sqrt(jnp.maximum(jax.lax.map(variance, actions), 0))
