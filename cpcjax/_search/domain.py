"""The candidates, scaled to the unit cube, and how to maximise an acquisition function over them.

A short table is scored whole. A box or a long table is searched in a few samples, as an evolution
strategy would: first around some centres and across the whole domain, and then ever closer around
the best point so far. Distances are shares of the cube's diagonal. A category counts as one
parameter however many levels it has, and any two of its levels are equally far apart.

A table that was drawn from a `Space` is only a sample of it. There the search also *recombines*: it
changes one or two parameters of a good action, and so reaches actions that the table does not list.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.candidates import Box, is_astray
from cpcjax._inputs.task import WHOLE_TABLE
from cpcjax._math.arrays import apart, best, dot, highest, take
from cpcjax._records import Brief, Suggestion, Terms
from cpcjax._search.tuning import Tuning

BOX_SAMPLES = 4  # `Box.points` is divided among so many samples
TABLE_SAMPLES = 2  # for a long table of N rows, each of at least √N points
POINTS_A_COLUMN, ENOUGH_POINTS = 16, 64  # and of so many for each column, until there are enough
LISTED_CENTRES = 7  # in a shortlist, which must be equally long for every search
DRAWS = 509  # random rows, drawn once, because drawing at every step is slow on a CPU
STRIDE = 67  # between the first draws of two samples; it shares no factor with `DRAWS`

Pair = tuple[Array, Array]
# From actions to their scores and to which of them are safe. An action at −∞ must not be taken.
Acquisition = Callable[[Float[Array, "n d"]], tuple[Float[Array, " n"], Bool[Array, " n"]]]


class Domain(eqx.Module):
    """A table or a box of actions, with the random numbers that its samples need."""

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    stretch: Float[Array, " d"]  # each column's length in the cube, which is 1 with no categories
    parameter: Int[Array, " d"]  # the first column of the parameter that each column belongs to
    is_level: Bool[Array, " d"]  # whether it is one level of a category
    table: Float[Array, "N d"] | None  # a long one is shuffled, and padded with repeats
    moves: Float[Array, "draws d"] | None  # each about as long as the diagonal
    places: Float[Array, "draws d"] | None  # uniform in the cube
    samples: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the points in one sample
    blocks: tuple[int, ...] | None = eqx.field(static=True, default=None)  # as in `Brief`

    @property
    def categories(self) -> Float[Array, ""]:
        """How many of the parameters are categories."""
        is_first = self.parameter == jnp.arange(len(self.parameter))
        return jnp.sum(self.is_level & is_first, dtype=self.low.dtype)

    def to_unit(self, actions: Array) -> Array:
        """A column in which all candidates agree becomes 0."""
        width = self.high - self.low
        return (actions - self.low) * jnp.where(width > 0, self.stretch / width, 0)

    def unless_astray(self, action: Array, baseline: Array) -> Float[Array, " d"]:
        """The action, or NaN if it is so far out that it must be a typing slip."""
        return jnp.where(is_astray(action, baseline, self.low, self.high), jnp.nan, action)

    def nearest(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        """The action that is nearest to a point of the unit cube."""
        if self.table is None:
            return jnp.clip(self.low + point * (self.high - self.low), self.low, self.high)
        return self.nearest_among(self.table, point)

    def nearest_among(self, rows: Float[Array, "n d"], point: Array) -> Float[Array, " d"]:
        """The nearest of these candidates; with blocks, the nearest in each block by itself."""
        squares = (self.to_unit(rows) - point) ** 2
        if self.blocks is None:
            return rows[jnp.argmin(jnp.sum(squares, axis=1))]
        names, block = np.unique(self.blocks, return_inverse=True)
        members = jnp.asarray(block[:, None] == np.arange(len(names)), rows.dtype)
        return rows[jnp.argmin(dot(squares, members), axis=0)[block], np.arange(len(block))]

    def spacing(self, action: Array) -> Float[Array, ""]:
        """The distance from an action to the nearest other candidate, which is 0 in a box."""
        if self.table is None:
            return jnp.zeros((), action.dtype)
        squares = apart(jnp.mean((self.to_unit(self.table) - self.to_unit(action)) ** 2, axis=1))
        return jnp.sqrt(-highest(jnp.where(squares > 1e-10, -jnp.minimum(squares, 1), -1)))


class Neighbourhood(NamedTuple):
    """Where a box or a long table is sampled first."""

    centres: Float[Array, "centres d"]  # in the unit cube
    radius: Float[Array, ""]
    step: Int[Array, ""]  # picks the random draws, so that each step sees fresh points


class Incumbent(NamedTuple):
    """The best action that has been scored so far."""

    action: Float[Array, " d"]
    score: Float[Array, ""]
    is_safe: Bool[Array, ""]
    any_safe: Bool[Array, ""]  # of all the points that were scored

    def or_baseline(self, terms: Terms) -> Suggestion:
        """This action, or the baseline's if every score was −∞."""
        moves = self.score > -jnp.inf
        action = jnp.where(moves, self.action, terms.baseline_action)
        return Suggestion(action, is_probe=moves & ~self.is_safe, any_safe=self.any_safe)


def find_categories(table: Float[Array, "N d"]) -> tuple[Int[Array, " d"], Bool[Array, " d"]]:
    """For each column, the first column of its parameter, and whether it is a category's level.

    A category arrives as neighbouring 0/1 columns, of which every row has exactly one set. It is
    recognised from the table itself, so an array that the user encoded is treated like text.
    """

    def extend(run: Pair, given: Pair) -> tuple[Pair, Pair]:
        """Add a column to the run of columns that never have two set in one row, or start anew."""
        (first, total), (index, column) = run, given
        column = jnp.where(jnp.all((column == 0) | (column == 1)), column, 2)
        joins = jnp.all(total + column <= 1)
        first, total = jnp.where(joins, first, index), jnp.where(joins, total, 0) + column
        return (first, total), (first, jnp.all(total == 1) & (first < index))

    own = jnp.arange(table.shape[1])
    first, is_complete = jax.lax.scan(extend, (own[0], 0 * table[:, 0]), (own, table.T))[1]
    is_level = jnp.zeros(len(own), bool).at[first].max(is_complete)[first]
    return jnp.where(is_level, first, own), is_level


def _parameters(candidates: Array | Box, tuning: Tuning) -> tuple[Array, Array, Array]:
    """`Domain.stretch`, `parameter` and `is_level`."""
    row = candidates.lower if isinstance(candidates, Box) else candidates[0]
    own = jnp.arange(len(row))
    parameter, is_level = own, jnp.zeros(len(row), bool)
    if not isinstance(candidates, Box) and len(row) > 1:
        parameter, is_level = find_categories(candidates)
    # Two levels differ in two columns. The mean over the columns is to be one over the parameters.
    stretch = jnp.where(is_level, tuning.level_distance / 2**0.5, 1).astype(row.dtype)
    return stretch * jax.lax.rsqrt(jnp.mean(parameter == own, dtype=row.dtype)), parameter, is_level


def make_domain(brief: Brief, tuning: Tuning) -> Domain:
    candidates, keys = brief.candidates, jax.random.split(brief.key, 3)
    stretch, parameter, is_level = columns = _parameters(candidates, tuning)
    if isinstance(candidates, Box):
        low, high, table = candidates.lower, candidates.upper, None
        samples, size = BOX_SAMPLES, -(-candidates.points // BOX_SAMPLES)
    else:
        low, high = candidates.min(0), candidates.max(0)
        if len(candidates) <= WHOLE_TABLE:
            return Domain(low, high, *columns, candidates, None, None, 1, len(candidates))
        size = max(min(POINTS_A_COLUMN * len(low), ENOUGH_POINTS), int(len(candidates) ** 0.5))
        samples = TABLE_SAMPLES if brief.blocks is None else BOX_SAMPLES
        order = jnp.argsort(jax.random.bits(keys[2], (len(candidates),), jnp.uint32))
        table = candidates[jnp.resize(order, (-(-len(order) // size) * size,))]
    # Drawn in float32, so that both precisions search the same points.
    moves = jax.random.normal(keys[0], (DRAWS, len(low)), jnp.float32)
    luck, places = jax.random.uniform(keys[1], (2, *moves.shape), jnp.float32)
    # In many dimensions a move in all of them seldom helps, so each changes only a few.
    luck, count = luck[:, parameter], jnp.sum(parameter == jnp.arange(len(low)), dtype=luck.dtype)
    wanted = jnp.where(is_level, tuning.swapped_levels, tuning.moved_columns)
    moved = (luck < wanted / count) | (luck == luck.min(1, keepdims=True))
    moves = jnp.where(moved, moves, 0) / jnp.sqrt(moved.mean(1, keepdims=True, dtype=moves.dtype))
    moves, places = moves.astype(low.dtype), stretch * places.astype(low.dtype)
    return Domain(low, high, *columns, table, moves, places, samples, size, brief.blocks)


def _sample(domain: Domain, turn: Array, centres: Array, spread: Array) -> Float[Array, "size d"]:
    """The centres, moves of up to about `spread` from them, and an eighth of points anywhere."""
    assert domain.moves is not None and domain.places is not None
    slots, centres = np.arange(domain.size), centres[: max(domain.size // 4, 1)]
    index = (turn % DRAWS * STRIDE + slots) % DRAWS
    lengths = np.where(slots < len(centres), 0, np.geomspace(0.1, 1, domain.size))
    moves = spread * lengths.astype(centres.dtype)[:, None] * domain.moves[index]
    anywhere = (slots % 8 == 7) & (slots >= len(centres))
    own, afresh = slots % len(centres), anywhere[:, None]
    if domain.blocks is not None:  # a category that moves takes any of its levels
        afresh = afresh | domain.is_level & (moves != 0)
    points = jnp.where(afresh, domain.places[index], centres[own] + moves)
    if domain.table is None:
        return domain.nearest(points)
    # Each point takes the nearest candidate in one share of the table, so a sample reads it once.
    shares, order = domain.table.reshape(domain.size, -1, len(domain.low)), slots + turn
    if domain.blocks is not None:  # the blocks that did not move stay as they are in the centre
        kept = jax.lax.map(domain.nearest, centres)[own][order % domain.size]
        shares = jnp.concatenate([kept[:, None], shares], axis=1)
    return jax.vmap(domain.nearest_among)(shares, points[order % domain.size])


def maximise(
    domain: Domain,
    acquisition: Acquisition,
    fixed: Array,
    near: Neighbourhood,
    terms: Terms,
    tuning: Tuning,
) -> Suggestion:
    """The best of the `fixed` actions and of the domain's that is not excluded, or the baseline's.

    A tie goes to the one listed first.
    """

    def pick(*groups: Array) -> Incumbent:
        actions = jnp.vstack([fixed, *groups])
        scores, is_safe = acquisition(actions)
        if terms.is_excluded is not None:
            is_left_out = terms.is_excluded(actions)
            scores, is_safe = jnp.where(is_left_out, -jnp.inf, scores), is_safe & ~is_left_out
        index = best(scores, jnp.array(True))
        action, score = take(actions, index), take(scores, index)
        return Incumbent(action, score, take(is_safe, index), is_safe.any())

    if domain.moves is None:
        assert domain.table is not None
        return pick(domain.table).or_baseline(terms)

    def improve(number: Array, before: Incumbent) -> Incumbent:
        centres = jnp.where(before.score > -jnp.inf, domain.to_unit(before.action), near.centres)
        spread = jnp.minimum(near.radius, tuning.sample_spread)
        spread *= tuning.sample_narrowing ** number.astype(spread.dtype)
        sample = _sample(domain, near.step * domain.samples + number, centres, spread)
        found = pick(before.action, sample)
        return found._replace(any_safe=found.any_safe | before.any_safe)

    no, first = jnp.array(False), domain.low if domain.table is None else domain.table[0]
    nothing = Incumbent(first, jnp.array(-jnp.inf, first.dtype), no, no)
    found = jax.lax.fori_loop(jnp.int32(0), jnp.int32(domain.samples), improve, nothing)
    return found.or_baseline(terms)


def shortlist(
    domain: Domain, fixed: Array, near: Neighbourhood, recommended: Array, tuning: Tuning
) -> Float[Array, "n d"]:
    """Actions to report, with the `fixed` ones last.

    A short table comes whole. Otherwise these are the recommended action, the centres, and a sample
    around them at half of the search's distance.
    """
    if domain.moves is None:
        assert domain.table is not None
        return jnp.vstack([domain.table, fixed])
    good = jnp.resize(near.centres, (LISTED_CENTRES, len(domain.low)))
    centres = jnp.vstack([domain.to_unit(recommended), good])
    spread = jnp.minimum(near.radius, tuning.sample_spread) * tuning.sample_narrowing
    tried = jax.lax.map(domain.nearest, good)
    return jnp.vstack([recommended, tried, _sample(domain, near.step, centres, spread), fixed])
