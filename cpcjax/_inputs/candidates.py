"""The actions to choose from: a table of them with any costs, a box, or a space of parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cpcjax._inputs.values import (
    Data,
    Labels,
    Numbers,
    finite,
    is_concrete,
    refuse_text,
    require_count,
    warn_of_text,
)
from cpcjax._math.linalg import squared_distances
from cpcjax._tables.encoder import MOST_NUMBERS
from cpcjax._tables.read import Cell, Cells, Table, as_mapping, column_names, read_column

ASTRAY = 5  # times the range of the candidates
CHANGES_LEVEL = 0.1  # a move at least this long changes a category
MIXING_STEPS = 200  # moves of the random walk that brings a point inside the constraints
MOST_PRICED = 10_000  # candidates, as every action that is scored is looked up among them


class Box(eqx.Module):
    """A box of continuous actions, to pass as `candidates`. It suits up to about 10 dimensions.

    The search draws new points from the box at every step, so it is not tied to a grid. For whole
    numbers, logarithmic scales or categories, use a `Space` in a `Trial`.

    Args:
        lower: The lowest value of each of the action's columns: a number, a list, or a dict by
            column name.
        upper: The highest values, in the same form.
        points: How many candidates the search scores at each step, at least 8. The default search
            spends them in four rounds, each closer around the best points so far. SafeOpt's search
            (the paper's preset, or a `Prior`) scores them at once: a quarter are spread over the
            box, and the rest lie near the baseline's action and the best unflagged actions.
    """

    lower: Data
    upper: Data
    points: int = eqx.field(static=True, default=256, kw_only=True)


def is_astray(action: Numbers, baseline: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """Whether an action is so far beyond the candidates and the baseline's that it is a slip."""
    xp = np if is_concrete((action, baseline, low, high)) else jnp
    low, high = xp.minimum(low, baseline), xp.maximum(high, baseline)
    reach = ASTRAY * xp.where(high > low, high - low, xp.maximum(xp.abs(high), 1))
    return xp.any((action < low - reach) | (action > high + reach), axis=-1)


def action_shape(candidates: Numbers | Box) -> tuple[int, ...]:
    """The shape of one action, as the user writes it."""
    return candidates.lower.shape if isinstance(candidates, Box) else candidates.shape[1:]


def action_names(candidates: Data) -> Labels:
    """The names of the action's columns, if the candidates have them."""
    if not isinstance(candidates, Box):
        return column_names(candidates)
    lower = as_mapping(candidates.lower)
    return column_names(lower) if isinstance(lower, Mapping) else None


def read_candidates(candidates: Data) -> Numbers | Box:
    """The candidates as a checked array, or as a box whose corners are arrays."""
    if isinstance(candidates, Space):
        raise ValueError("only a Trial reads a Space: here give an array of candidates, or a Box")
    if not isinstance(candidates, Box):
        candidates = finite(candidates, "candidates")
        if candidates.ndim not in (1, 2) or not candidates.size:
            raise ValueError(f"candidates must have shape (N,) or (N, d), not {candidates.shape}")
        return candidates
    lower, upper = as_mapping(candidates.lower), as_mapping(candidates.upper)
    if isinstance(lower, Mapping) or isinstance(upper, Mapping):
        if not (isinstance(lower, Mapping) and isinstance(upper, Mapping) and {*lower} == {*upper}):
            raise ValueError(
                "one corner of the Box has names that the other lacks: give both the same"
            )
        lower, upper = [lower[name] for name in lower], [upper[name] for name in lower]
    lower, upper = finite(lower, "Box lower"), finite(upper, "Box upper")
    ordered = lower.shape == upper.shape and (not is_concrete(candidates) or np.all(lower < upper))
    if not ordered or lower.ndim > 1 or candidates.points < 8:
        raise ValueError("a Box needs lower < upper, both of shape () or (d,), and points >= 8")
    return replace(candidates, lower=lower, upper=upper)


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included. If they are equal, that one value.

    Args:
        low: The lowest value, in the parameter's own units.
        high: The highest value.
        log: Whether to search evenly in the logarithm, as suits a learning rate or a
            concentration. You still give and get the values themselves, and a Lipschitz constant
            stays in their units.
        integer: Whether to take whole numbers only.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        refuse_text("each end of a Range", (self.low, self.high))
        warn_of_text("log", self.log)
        warn_of_text("integer", self.integer)
        is_real = isinstance(self.low, Real) and isinstance(self.high, Real)
        if not (is_real and -np.inf < self.low <= self.high < np.inf):
            raise ValueError(f"a Range needs finite numbers with low <= high, not {self}")
        if self.log and self.low <= 0:
            raise ValueError(f"a logarithmic Range must lie above 0, and {self} does not")
        if self.integer and np.ceil(self.low) > self.high:
            raise ValueError(f"{self} holds no whole number: widen it")


@dataclass(frozen=True)
class Space:
    """Typed parameters, to pass to a `Trial` as `candidates`.

    The trial draws a table of candidates from the space when it starts, and stores that table.

    Args:
        parameters: For each name a `Range`, a list of the values that it may take, or one fixed
            value. A list may mix text and numbers, and each value comes back as you gave it.
            Only in a list of numbers that holds a whole float, such as 1.0, are all of them floats.
        at_most: Linear constraints on numeric parameters. Each is a dict of coefficients and the
            most that their weighted sum may be, such as `({"sugar": 1, "salt": 1}, 1.0)`. For a
            lower limit, negate both.
        points: How many candidates are drawn, from 8 to 100,000. Repeats are dropped.
    """

    parameters: Mapping[str, Range | Sequence[Cell] | Cell]
    _: KW_ONLY
    at_most: Sequence[tuple[Mapping[str, float], float]] = field(default=())
    points: int = 2048

    def __post_init__(self) -> None:
        require_count("points", self.points, 8, 100_000)
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise ValueError("a Space needs a dict of one or more parameters")
        width = len(self.parameters)
        for name, levels in listed(self).items():
            if not len(levels.values):
                raise ValueError(f"parameter {name!r} has no values: list some")
            width += len(levels.values) - 1 if levels.kind == "text" else 0
        if self.points * width > MOST_NUMBERS:
            raise ValueError(
                f"{self.points:,} points of {width:,} parameters and levels are over the limit of "
                f"{MOST_NUMBERS:,} numbers: use fewer points"
            )
        for coefficients, limit in self.at_most:
            refuse_text("each coefficient and limit of at_most", (*coefficients.values(), limit))
            for name in coefficients:
                given = self.parameters.get(name, "")
                if not isinstance(given, Range) and _levels(name, given).kind == "text":
                    raise ValueError(f"a constraint names {name!r}, which is no numeric parameter")


def _levels(name: str, given: object) -> Cells:
    """The values that a parameter lists."""
    return read_column(given, f"parameter {name!r}")


def _round(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """`np.round`, with a number of digits of its own for each value."""
    up, down = 10.0 ** np.maximum(digits, 0), 10.0 ** np.maximum(-digits, 0)
    return np.round(x * up / down) * down / up


def log_scaled(space: Space) -> list[str]:
    """The names of the parameters that are searched in the logarithm."""
    return [name for name, x in space.parameters.items() if isinstance(x, Range) and x.log]


def listed(space: Space) -> Table:
    """Every value of each parameter that lists some, whether or not a draw picks it."""
    return {k: _levels(k, x) for k, x in space.parameters.items() if not isinstance(x, Range)}


def blocks(space: Space) -> dict[str, int]:
    """A number for each parameter, which is shared by those that the constraints tie together.

    No constraint spans two blocks, so blocks from different members of the space make a member.
    """
    found = {name: i for i, name in enumerate(space.parameters)}
    for coefficients, _ in space.at_most:
        tied = {found[name] for name in coefficients}
        found = {name: min(tied) if i in tied else i for name, i in found.items()}
    numbers = sorted(set(found.values()))
    return {str(name): numbers.index(i) for name, i in found.items()}


class _Cube:
    """The space as the unit cube, with one axis a parameter."""

    def __init__(self, space: Space) -> None:
        self.axes = {
            k: x if isinstance(x, Range) else _levels(k, x) for k, x in space.parameters.items()
        }
        self.at_most = space.at_most

    def values(self, points: np.ndarray) -> Table:
        """The parameters' values at these points. Each whole number gets an equal share."""
        table = {}
        for (name, axis), u in zip(self.axes.items(), points.T, strict=True):
            if isinstance(axis, Cells):
                index = np.minimum(u * len(axis.values), len(axis.values) - 1).astype(int)
                table[name] = axis.take(index)
                continue
            low, high = (
                (np.ceil(axis.low), np.floor(axis.high)) if axis.integer else (axis.low, axis.high)
            )
            a, b = low - 0.499 * axis.integer, high + 0.499 * axis.integer
            x = a * (b / a) ** u if axis.log else a + (b - a) * u
            # Four digits of the range are enough for a person to measure out.
            digits = 3 - np.floor(np.log10(x if axis.log else b - a or 1)).astype(int)
            x = np.round(x) if axis.integer else _round(x, digits)
            x = np.clip(x, low, high)
            table[name] = Cells(x, "integer" if axis.integer else "real")
        return table

    def place(self, usual: Table) -> np.ndarray:
        """Roughly where the first row of `usual` lies; the middle for what it does not tell."""
        point = np.full(len(self.axes), 0.5)
        for i, (name, axis) in enumerate(self.axes.items()):
            value = usual[name].take(np.arange(1)).tolist()[0] if name in usual else None
            if isinstance(axis, Cells) and value in axis.values.tolist():
                point[i] = (axis.values.tolist().index(value) + 0.5) / len(axis.values)
            elif isinstance(axis, Range) and isinstance(value, Real) and axis.low < axis.high:
                x = np.array([axis.low, np.clip(float(value), axis.low, axis.high), axis.high])
                x = np.log(x) if axis.log else x
                point[i] = (x[1] - x[0]) / (x[2] - x[0])
        return point

    def excess(self, points: np.ndarray) -> np.ndarray:
        """How far each point is past the constraints; 0 if it meets them."""
        table = self.values(points)
        total = np.zeros(len(points))
        for coefficients, limit in self.at_most:
            terms = np.array([c * table[name].numbers(name) for name, c in coefficients.items()])
            total += np.maximum(terms.sum(axis=0) - limit - 1e-12 * np.abs(terms).sum(axis=0), 0)
        return total


def draw(space: Space, usual: Table, seed: int) -> Table:
    """Candidates that meet the constraints: half anywhere, and half at many distances from `usual`.

    A mixture of many parts fills too little of the cube to be hit by chance. So each point that
    misses walks, one axis at a time and never further out, until it is inside and well mixed.
    """
    cube, rng = _Cube(space), np.random.default_rng(seed)
    points = rng.uniform(size=(space.points, len(cube.axes)))
    near, home = np.arange(space.points) % 2 == 1, cube.place(usual)
    lengths = np.geomspace(0.01, 0.4, space.points)[:, None] * rng.normal(size=points.shape)
    nearby = np.clip(home + lengths, 0, 1)
    # No level is nearer than another. A category keeps its level, or else takes any.
    is_text = [isinstance(axis, Cells) and axis.kind == "text" for axis in cube.axes.values()]
    nearby = np.where(is_text, np.where(np.abs(lengths) < CHANGES_LEVEL, home, points), nearby)
    points[near] = nearby[near]
    excess = cube.excess(points)
    walkers = np.flatnonzero(excess > 0)
    for step in range(MIXING_STEPS if len(walkers) else 0):
        moved, axis = points[walkers], step % len(cube.axes)
        moved[:, axis] = np.clip(
            moved[:, axis] + rng.normal(0, 0.3, len(moved)) * rng.uniform(size=len(moved)), 0, 1
        )
        after = cube.excess(moved)
        better = after <= excess[walkers]
        points[walkers[better]], excess[walkers[better]] = moved[better], after[better]
    if not np.any(excess == 0):
        raise ValueError(
            "no point was found that meets the Space's constraints: loosen them, or for parts that "
            "must sum to a total exactly, leave one out"
        )
    table = cube.values(points[excess == 0])
    rows = list(zip(*(cells.values.tolist() for cells in table.values()), strict=True))
    distinct = sorted({row: i for i, row in enumerate(rows)}.values())
    return {name: cells.take(np.array(distinct)) for name, cells in table.items()}


class Costs(NamedTuple):
    """The candidates, and the cost of each in the objective's units, which is never learnt."""

    candidates: Float[Array, "N d"]
    amounts: Float[Array, " N"]

    def of(self, actions: Float[Array, "n d"]) -> Float[Array, " n"]:
        """An action that is not listed, such as a measured dose, costs what the nearest does."""
        low, width = self.candidates.min(axis=0), jnp.ptp(self.candidates, axis=0)
        points = ((x - low) / jnp.where(width > 0, width, 1) for x in (actions, self.candidates))
        return self.amounts[squared_distances(*points).argmin(axis=1)]

    def extra(self, actions: Float[Array, "n d"], baseline: Array) -> Float[Array, " n"]:
        """How much more each action costs than the baseline's."""
        each = self.of(jnp.vstack([actions, baseline]))
        return each[:-1] - each[-1]
