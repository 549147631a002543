"""The actions to choose from: a table of them, or a box."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.columns import Labels
from cpcjax._inputs.space import Space
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete
from cpcjax._tables.read import as_mapping, column_names

ASTRAY = 5  # times the range of the candidates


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
