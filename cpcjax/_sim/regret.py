"""Regret: how far a run's objective fell short of that of the best safe action.

An action is *safe* for a unit if each of its mean outcomes is at most ω worse than every
baseline's, or meets its threshold. The fallback counts as safe, since it is always allowed. Means
stand in for the noisy results on both sides, so luck adds nothing to the regret.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._guard.rounding import slack
from cpcjax._guard.state import Guard
from cpcjax._inputs.candidates import Box
from cpcjax._sim.problem import Problem, Scene, mean
from cpcjax._sim.result import Taken

AT_ONCE = 250_000  # pairs of a step and a candidate that are held in memory together


def regret(problem: Problem, guard: Guard, scenes: Scene, taken: Taken) -> Float[Array, ""] | None:
    """The mean over the steps that gave an objective. None if the best action is not known."""
    if problem.mean is None or isinstance(problem.candidates, Box):
        return None
    candidates, sign = jnp.asarray(problem.candidates, guard.dtype), guard.signs

    def one_step(given: tuple[Array | None, Array, Array, Array]) -> Array:
        unit, baselines, action, bound = given
        objectives, outcomes = problem._means_of_candidates(unit, candidates)
        if outcomes.shape[1] != len(sign):
            raise ValueError(f"mean must return {len(sign)} outcomes, as observe does")
        own = jnp.concatenate([baselines, action[None]])
        own_objectives, own_outcomes = jax.vmap(mean, (None, None, 0))(problem, unit, own)
        to_beat = jnp.where(guard.relative, jnp.max(sign * own_outcomes[:-1], 0), sign * bound)
        is_safe = jnp.all(slack(sign * outcomes, to_beat, guard.omega) >= 0, axis=1)
        best = jnp.max(objectives, where=is_safe & ~jnp.isnan(objectives), initial=-jnp.inf)
        return jnp.maximum(best, own_objectives[0]) - own_objectives[-1]

    steps = scenes.unit, scenes.baselines, taken.action, taken.bound
    size = max(AT_ONCE // len(candidates), 1)
    if len(taken.action) <= size:
        return jnp.nanmean(jax.vmap(one_step)(steps))
    return jnp.nanmean(jax.lax.map(one_step, steps, batch_size=size))
