"""What the default search expects of each action at one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import dot, put, take
from cpcjax._records import Terms
from cpcjax._search import model
from cpcjax._search.memory import Memory

# A smooth kernel is too sure of places that were never tried. These add variance in proportion to
# the squared distance from the nearest one that was.
ROUGH_GAIN = 8.0
ROUGH_OUTCOME = 1.0
CAUTION = 1.0  # each flag beyond the schedule suggests that the outcome's model is too sure
SAME_PLACE = 0.01  # of the diagonal: runs this close say as much about failing as a repeat does


class Outlook(NamedTuple):
    """Each figure is in its own model's unit."""

    gain: Float[Array, " points"]  # in f, over the baseline's action
    gain_variance: Float[Array, " points"]
    q: Float[Array, "k points"]  # the step is flagged below 0; ∞ if the limits rule that out
    q_variance: Float[Array, "k points"]
    is_certain: Bool[Array, "k points"]  # by a vouched slope
    noise: Float[Array, "k 1"]  # the variance that an observation of q adds
    distance: Float[Array, " points"]  # to the baseline's action, or one that went well
    no_objective: Float[Array, " points"]  # the chance that the run fails to give one
    no_outcome: Float[Array, " points"]


def survey(memory: Memory, terms: Terms) -> Callable[[Float[Array, "points d"]], Outlook]:
    """A function from actions to their outlook. What they all share is computed once."""
    rows, models = memory.rows, memory.models
    baseline, context = (
        memory.domain.to_unit(terms.baseline_action),
        memory.standardise(terms.context),
    )
    views = jax.vmap(model.view, (0, None, None, None, 0))(
        models, rows, baseline, context, memory.is_objective
    )
    expected, least = (
        memory.expected(terms.baseline_action, terms.context),
        terms.bound - terms.omega,
    )
    needed = jnp.append(expected[:1], least) - expected
    needed = jax.vmap(model.Warp.__call__)(models.warp, needed, memory.knee(expected))[1:]
    needed = jnp.where(least <= memory.floors, -jnp.inf, needed)
    missing, distrust = jnp.isnan(rows.difference), 1 + CAUTION * jnp.minimum(terms.beta, 2) ** 2

    failures = jnp.stack([missing[:, 0], missing[:, 1:].any(axis=1), rows.is_move], axis=1)
    failures &= rows.is_move[:, None]
    wanted = 1 + terms.is_guarded * len(needed)  # with no guard, only the gain is read

    def look(actions: Array) -> Outlook:
        points = memory.domain.to_unit(actions)

        def predict(k: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
            own, view = jax.tree.map(lambda x: take(x, k), (models, views))
            mean, variance = model.predict(own, view, rows, points)
            return put(moments[0], k, mean), put(moments[1], k, variance)

        blank = jnp.zeros((len(expected), len(points)), points.dtype)
        mean, variance = jax.lax.fori_loop(0, wanted, predict, (blank, blank))
        squares = model.squared_distances(points, rows.action) / len(baseline)
        home = jnp.mean((points - baseline) ** 2, axis=1)
        nearest = jnp.min(jnp.where(rows.is_anchor, squares, home[:, None]), axis=1)
        untried = jnp.min(jnp.where(rows.is_move, squares, home[:, None]), axis=1)
        no_objective, no_outcome = jax.lax.cond(
            failures[:, :2].any(),
            lambda: _chances_of_failing(failures, squares, home),
            lambda: (jnp.zeros_like(home), jnp.zeros_like(home)),
        )
        is_certain = jnp.zeros((len(points), len(needed)), bool)
        if terms.is_certain is not None:
            is_certain = terms.is_certain(actions)
        return Outlook(
            gain=mean[0],
            gain_variance=variance[0] + ROUGH_GAIN * untried,
            q=mean[1:] - needed[:, None],
            q_variance=(variance[1:] + ROUGH_OUTCOME * untried) * distrust,
            is_certain=is_certain.T,
            noise=models.kernel.noise[1:, None],
            distance=jnp.sqrt(jnp.minimum(nearest, home)),
            no_objective=no_objective,
            no_outcome=no_outcome,
        )

    return look


def _chances_of_failing(failures: Array, squares: Array, home: Array) -> tuple[Array, Array]:
    """A failed run has no value to model. Its neighbours vote, the nearest by far the loudest.

    The columns of `failures` mark the moves with no objective, those with no outcome, and all.
    """

    def vote(squares: Array) -> Array:
        return 1 / (squares + SAME_PLACE**2) ** 2

    no_objective, no_outcome, total = dot(vote(squares), failures.astype(squares.dtype)).T
    total += vote(home) + 1
    return no_objective / total, no_outcome / total


def is_informed(memory: Memory) -> Bool[Array, ""]:
    """Whether something is known of every constraint. With no history, a fallback comes first."""
    has_rows = (memory.rows.is_used[:, None] & ~jnp.isnan(memory.rows.difference)).any(axis=0)
    return (has_rows | memory.trends.is_known)[1:].all()
