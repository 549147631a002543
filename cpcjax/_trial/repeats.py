"""Noticing a history in which each unit has many rows.

The bound needs every row to be a unit of its own. Where a unit repeats, some of its rows train Ŷ
and others calibrate it. The margin then shows how well a *known* unit is predicted, and is far too
small for a new one.
"""

import numpy as np

from cpcjax._messages import warn

MOST_ROWS = 5000  # that are looked at
LEAST_VALUES = 8  # of a column that measures something; fewer are settings, which do repeat


def warn_of_repeated_units(contexts: np.ndarray) -> None:
    """Warn if there are far fewer different contexts than their columns would give by chance."""
    rows = np.reshape(contexts, (len(contexts), -1))[:MOST_ROWS]
    _, first, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if 3 * len(first) > len(rows) or len(first) < LEAST_VALUES:
        return
    possible = _possible_contexts(rows[first])
    if 5 * len(first) < -possible * np.expm1(-len(rows) / possible):
        like = np.flatnonzero(kinds.ravel() == np.bincount(kinds.ravel()).argmax())[:3].tolist()
        warn(
            f"{len(rows):,} rows of the history hold only {len(first):,} different contexts, as in "
            f"the rows {like}, counted from 0. If a unit was measured several times, keep one row "
            "for it, or the bound on new units will be too narrow. If the trial's units are these "
            "same ones, nothing is wrong"
        )


def _possible_contexts(rows: np.ndarray) -> float:
    """Roughly how many the measured columns could tell apart. A near copy adds nothing."""
    possible, kept = 1.0, np.zeros((0, len(rows)))
    for column in rows.T:
        gaps = np.diff(np.unique(column))
        if len(gaps) < LEAST_VALUES - 1:
            continue
        standard = (column - column.mean()) / column.std()
        if np.all(np.abs(kept @ standard) < 0.9 * len(rows)):
            possible, kept = (
                possible * len(gaps) * np.median(gaps) / gaps.min(),
                np.vstack([kept, standard]),
            )
        if possible > 1e9:
            break
    return possible
