"""Histories of nearly the same length, padded to one length so that they share their programs.

A program is compiled for fixed shapes, which takes seconds. The rows that are added have a mask of
0, so they count for no baseline: they have no weight in any fit, quantile or check.
"""

import copy

import numpy as np

from cpcjax._inputs.history import History, columns_of
from cpcjax._inputs.settings import Settings
from cpcjax._trial.functions import Values

SHORT = 2048  # up to so many rows, twice as many cost next to nothing


def can_be_padded(settings: Settings) -> bool:
    """The paper's rules are kept to the last bit, and a user's search need not heed the mask. A
    drift or a changepoint puts new rows in the place of old ones, so there the length matters."""
    others = settings.search, settings.drift, settings.changepoint
    return settings._switches.pads_history and all(x is None for x in others)


def padded_length(rows: int) -> int:
    """The next power of two, or for a long history the next quarter of the way to it."""
    if rows < 2:
        return rows
    power = 1 << (rows - 1).bit_length()
    unit = power if rows <= SHORT else power // 8
    return -(-rows // unit) * unit


def padded(history: History, values: Values) -> tuple[History, Values]:
    """The history, and the user's functions on it, with the training rows and the calibration rows
    each padded by repeats of their last."""
    rows, training = len(history.action), history.train_rows or 0
    parts = [part for part in np.split(np.arange(rows), [training]) if len(part)]
    if not parts:
        return history, values
    index = np.concatenate([np.pad(x, (0, padded_length(len(x)) - len(x)), "edge") for x in parts])
    mask = np.ones(rows, bool) if history.mask is None else history.mask
    columns = columns_of(history) | {"mask": mask}
    longer = {name: np.asarray(x)[index] for name, x in columns.items() if x is not None}
    longer["mask"][1:][index[1:] == index[:-1]] = 0
    history = copy.copy(history)
    vars(history).update(longer, train_rows=padded_length(training))
    return history, {name: x[index] for name, x in values.items()}
