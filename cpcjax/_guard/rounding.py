"""When two numbers that differ by rounding are the same: two actions, an action and one that is
excluded, or a step and its limit.

An action is never just called the same as a trusted one. It is *replaced* by it, so that the step
which is not flagged really is the trusted one.

An exclusion is part of what is known of the unit, like its context, and can only turn a move into a
fallback. So the promises hold as they did. In particular it plays no part in whether a step is
open: a step that was closed for its exclusion would be closed by looking at its unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._math.arrays import apart, same_action, ulp

SINGLE = 2.0**-23  # the relative spacing of float32
PRINTED = 5e-6  # six significant digits, the fewest that Python, NumPy and pandas print
MEASURED = 0.025  # of a box's width: a setting that is this close to the proposed one is that one


class Grain(NamedTuple):
    """The scale of each column of the actions."""

    size: Float[Array, " d"]  # the largest magnitude
    most: Float[Array, " d"]  # no rounding is larger, so distinct candidates stay distinct


def measure(candidates: Array | Box) -> Grain:
    if isinstance(candidates, Box):
        size = jnp.maximum(jnp.abs(candidates.lower), jnp.abs(candidates.upper))
        return Grain(size, 1e-3 * (candidates.upper - candidates.lower))
    candidates = apart(candidates)  # or XLA sorts a constant table itself, which takes seconds
    size, steps = jnp.abs(candidates).max(axis=0), jnp.diff(jnp.sort(candidates, axis=0), axis=0)
    noise = 4 * ulp(size) * jnp.abs(jnp.sort(candidates, axis=0)[1:])
    return Grain(size, steps.min(axis=0, where=steps > noise, initial=jnp.inf) / 4)


def _snap(action: Array, targets: Array, slack: Array) -> Array:
    """The first target that the action is within `slack` of in every column, or else the action."""
    near = jnp.all(jnp.abs(targets - action) <= slack, axis=1)
    return jnp.where(near.any(), targets[jnp.argmax(near) if len(targets) > 1 else 0], action)


def as_computed(grain: Grain, action: Array, targets: Float[Array, "n d"]) -> Array:
    """Undo the errors of building a grid: `arange` gives −2·10⁻¹⁶ for 0, and a float32 grid holds
    no 0.1. They are relative to the grid's size, not to the action's."""

    def is_single(x: Array) -> Array:
        return jax.lax.reduce_precision(x, 8, 23) == x

    spacing = jnp.where(is_single(action) | is_single(targets), 8 * SINGLE, 256 * ulp(action))
    return _snap(action, targets, jnp.minimum(spacing * grain.size, grain.most))


def as_printed(grain: Grain, action: Array, targets: Float[Array, "n d"]) -> Array:
    """Undo the rounding of an action that was read off a screen and typed in again."""
    slack = jnp.maximum(PRINTED * grain.size, jnp.minimum(5.1e-7, 1e-3 * grain.size))
    slack = jnp.minimum(jnp.maximum(slack, PRINTED * jnp.abs(targets)), grain.most)
    return _snap(action, targets, slack)


def is_measured(
    candidates: Array | Box, others: Float[Array, "n d"], proposed: Array, taken: Array
) -> Bool[Array, ""]:
    """Whether the action taken is the proposed one as an instrument would measure it.

    It must be nearer to that than to any candidate or to any of the `others`, and no further from
    it than the nearest of those is. Each column counts by its range. Only a confirmation asks this:
    the promises trust no action that is merely near a trusted one.
    """
    is_box = isinstance(candidates, Box)
    listed = jnp.vstack([others, *jax.tree.leaves(candidates)])
    width = jnp.ptp(jnp.vstack([listed, proposed]), axis=0)
    width = jnp.where(width > 0, width, jnp.where(proposed == 0, 1, jnp.abs(proposed)))
    rivals = others if is_box else listed

    def distance(a: Array, b: Array) -> Array:
        return jnp.sum(((a - b) / width) ** 2, axis=-1)

    nearest = jnp.minimum(distance(rivals, taken), distance(rivals, proposed))
    nearest = nearest.min(where=~same_action(rivals, proposed), initial=1)
    is_near = distance(taken, proposed) < nearest
    return is_near & jnp.all(jnp.abs(taken - proposed) <= MEASURED * width) if is_box else is_near


def slack(outcome: Array, bound: Array, omega: Array) -> Array:
    """q = Y − Û + ω, and 0 where it is negative by rounding alone: 0.1 − 0.4 + 0.3 is no shortfall.

    The allowance does not depend on the bound, so a step that passes against Û also passes against
    any lower outcome of the baseline, as the proof needs.
    """
    q = outcome - bound + omega
    allowance = jnp.minimum(4 * ulp(q) * (jnp.abs(outcome) + omega), 1e-3 * omega)
    return jnp.where((q < 0) & (q >= -allowance), 0, q)


def are_excluded(
    grain: Grain, exclusion: Exclusion, fallback: Array, actions: Float[Array, "*n d"]
) -> Bool[Array, "*n"]:
    """The fallback never is. A value that was read off a screen matches the one it was rounded
    from, and a NaN in a box matches anything."""
    slack = jnp.maximum(
        jnp.minimum(PRINTED * grain.size, grain.most), 4 * ulp(actions) * jnp.abs(actions)
    )
    above, below = (actions + slack)[..., None, :], (actions - slack)[..., None, :]
    is_outside = ((above < exclusion.low) | (below > exclusion.high)).any(axis=-1)
    return ~is_outside.all(axis=-1) & ~same_action(actions, fallback)


def for_search(
    grain: Grain, exclusion: Exclusion | None, fallback: Array
) -> jax.tree_util.Partial | None:
    """`Terms.is_excluded`."""
    return exclusion and jax.tree_util.Partial(are_excluded, grain, exclusion, fallback)


def only_if(holds: Array, exclusion: Exclusion) -> Exclusion:
    """The exclusion, or else an empty one of the same shape."""
    return Exclusion(
        jnp.where(holds, exclusion.low, jnp.inf), jnp.where(holds, exclusion.high, -jnp.inf)
    )


def is_within(exclusion: Exclusion | None, other: Exclusion | None) -> Bool[Array, ""]:
    """Whether each box of the first is empty, or lies inside a box of the other."""
    if exclusion is None:
        return jnp.array(True)
    is_covered = jnp.any(exclusion.low > exclusion.high, axis=-1)
    if other is not None:
        inside = (exclusion.low[:, None] >= other.low) & (exclusion.high[:, None] <= other.high)
        is_covered |= inside.all(axis=-1).any(axis=-1)
    return is_covered.all()
