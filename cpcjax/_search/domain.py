"""The candidates, scaled to the unit cube, and how to find the best of them cheaply.

A short table is scored whole. A box or a long table is searched in rounds: first around the places
that did well and across the whole domain, then ever closer around the best point so far.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.limits import WHOLE_TABLE
from cpcjax._math.arrays import take
from cpcjax._math.ties import best

TABLE_ROUNDS, TABLE_ROUND = 2, 64  # for a long table: rounds, and candidates in each
BOX_ROUNDS = 4
DRAWS = 509  # random rows, drawn once: drawing at every step is slow on a CPU
WIDEST = 0.3  # of the diagonal: the spread of the first round, if the reach is no less
NARROWING = 0.5  # from one round to the next
MOVED_COLUMNS = 3.0  # on average: in many dimensions, a move in all of them seldom helps

Score = Callable[[Array], tuple[Array, Array]]  # actions → their scores, and which are safe


class Domain(eqx.Module):
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    table: Float[Array, "N d"] | None  # a long one is shuffled, and padded with repeats
    moves: Float[Array, "draws d"] | None  # each about as long as the diagonal
    places: Float[Array, "draws d"] | None  # uniform in the cube
    rounds: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # points in a round

    def to_unit(self, actions: Array) -> Array:
        """A column in which all candidates agree becomes 0."""
        width = self.high - self.low
        return (actions - self.low) * jnp.where(width > 0, 1 / width, 0)


class Found(NamedTuple):
    action: Float[Array, " d"]
    score: Float[Array, ""]
    is_safe: Bool[Array, ""]
    any_safe: Bool[Array, ""]  # of all the points that were scored


def make_domain(candidates: Array | Box, key: Array) -> Domain:
    keys = jax.random.split(key, 3)
    if isinstance(candidates, Box):
        low, high, table = candidates.lower, candidates.upper, None
        rounds, size = BOX_ROUNDS, -(-candidates.points // BOX_ROUNDS)
    else:
        low, high = candidates.min(0), candidates.max(0)
        if len(candidates) <= WHOLE_TABLE:
            return Domain(low, high, candidates, None, None, 1, len(candidates))
        rounds, size = TABLE_ROUNDS, max(TABLE_ROUND, int(len(candidates) ** 0.5))
        order = jnp.argsort(jax.random.bits(keys[2], (len(candidates),), jnp.uint32))
        table = candidates[jnp.resize(order, (-(-len(order) // size) * size,))]
    # Drawn in float32, so that both precisions search the same points.
    moves = jax.random.normal(keys[0], (DRAWS, len(low)), jnp.float32)
    luck, places = jax.random.uniform(keys[1], (2, *moves.shape), jnp.float32)
    moved = (luck < MOVED_COLUMNS / len(low)) | (luck == luck.min(1, keepdims=True))
    moves = jnp.where(moved, moves, 0) / jnp.sqrt(moved.mean(1, keepdims=True, dtype=moves.dtype))
    return Domain(low, high, table, moves.astype(low.dtype), places.astype(low.dtype), rounds, size)


def spacing(domain: Domain, action: Array) -> Float[Array, ""]:
    """From an action to the nearest other candidate, as a share of the diagonal."""
    if domain.table is None:
        return jnp.zeros((), action.dtype)
    squares = jnp.mean((domain.to_unit(domain.table) - domain.to_unit(action)) ** 2, axis=1)
    return jnp.sqrt(squares.min(where=squares > 1e-10, initial=1))


def _sample(domain: Domain, turn: Array, centres: Array, spread: Array) -> Float[Array, "size d"]:
    """One round: the centres, moves of up to about `spread` from them, and an eighth anywhere."""
    assert domain.moves is not None and domain.places is not None
    slots, centres = np.arange(domain.size), centres[: max(domain.size // 4, 1)]
    index = (turn % DRAWS * 67 + slots) % DRAWS
    lengths = np.where(slots < len(centres), 0, np.geomspace(0.1, 1, domain.size))
    moves = spread * lengths.astype(centres.dtype)[:, None] * domain.moves[index]
    anywhere = (slots % 8 == 7) & (slots >= len(centres))
    points = jnp.where(
        anywhere[:, None], domain.places[index], centres[slots % len(centres)] + moves
    )
    if domain.table is None:
        return jnp.clip(domain.low + points * (domain.high - domain.low), domain.low, domain.high)
    # Each point takes the nearest candidate of one share of the table, so a round reads it once.
    shares = domain.table.reshape(domain.size, -1, len(domain.low))
    points = points[(slots + turn) % domain.size]
    squares = jnp.sum((domain.to_unit(shares) - points[:, None]) ** 2, axis=2)
    return shares[slots, jnp.argmin(squares, axis=1)]


def overview(domain: Domain, centres: Array, reach: Array, step: Array) -> Float[Array, "N d"]:
    """Actions to show: the table, or in a box a sample like those that are searched."""
    if domain.table is not None:
        return domain.table
    turns = step * domain.rounds + jnp.arange(domain.rounds)
    samples = jax.vmap(_sample, (None, 0, None, None))(domain, turns, centres, reach)
    return samples.reshape(-1, len(domain.low))


def maximise(
    domain: Domain, score: Score, fixed: Array, centres: Array, reach: Array, step: Array
) -> Found:
    """The best of the `fixed` actions, which `score` always gets first, and of the domain's."""

    def pick(*groups: Array) -> Found:
        actions = jnp.vstack([fixed, *groups])
        scores, is_safe = score(actions)
        index = best(scores, jnp.array(True))
        return Found(take(actions, index), take(scores, index), take(is_safe, index), is_safe.any())

    if domain.moves is None:
        assert domain.table is not None
        return pick(domain.table)

    def one_round(number: Array, leader: Found) -> Found:
        around = jnp.where(leader.score > -jnp.inf, domain.to_unit(leader.action), centres)
        spread = jnp.minimum(reach, WIDEST) * NARROWING ** number.astype(reach.dtype)
        found = pick(leader.action, _sample(domain, step * domain.rounds + number, around, spread))
        return found._replace(any_safe=found.any_safe | leader.any_safe)

    no, first = jnp.array(False), domain.low if domain.table is None else domain.table[0]
    nothing = Found(first, jnp.array(-jnp.inf, first.dtype), no, no)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(domain.rounds), one_round, nothing)
