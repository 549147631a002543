"""The actions to choose from: a table of them, or a box."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import numpy as np

from cpcjax._inputs.columns import Labels, as_mapping, column_names
from cpcjax._inputs.space import Space
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete


class Box(eqx.Module):
    """A box of continuous actions, to pass as `candidates`. Meant for up to about 10 dimensions.

    Each step considers `points` fresh candidates: a quarter are randomly shifted Sobol points,
    the rest are local moves around the baseline's action and the best unflagged actions so far.
    """

    lower: Data
    upper: Data
    points: int = eqx.field(static=True, default=256, kw_only=True)


def action_names(candidates: Data) -> Labels:
    """The names of the action's columns, if the candidates have them."""
    if not isinstance(candidates, Box):
        return column_names(candidates)
    lower = as_mapping(candidates.lower)
    return column_names(lower) if isinstance(lower, Mapping) else None


def read_candidates(candidates: Data) -> Numbers | Box:
    """An array, or a box with arrays for corners."""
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
