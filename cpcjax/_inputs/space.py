"""A space of typed parameters, and the table of candidates that a trial draws from it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from cpcjax._inputs.values import refuse_text, require_count, warn_of_text
from cpcjax._tables.cells import Cell, Cells, Table
from cpcjax._tables.encoder import MOST_NUMBERS
from cpcjax._tables.read import read_column

CHANGES_LEVEL = 0.1  # a move at least this long changes a category
MIXING_STEPS = 200  # moves of the random walk that brings a point inside the constraints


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
