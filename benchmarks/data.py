"""One run as plain NumPy tables, for the peers. They get the simulator and the bounds for free."""

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Kernel(NamedTuple):
    """variance · k(action) · k(side), where k is linear or squared-exponential in scaled inputs."""

    linear: bool
    variance: float
    noise: float
    action_scale: np.ndarray
    side_scale: np.ndarray

    def between(self, rows: np.ndarray, point: np.ndarray) -> np.ndarray:
        if self.linear:
            return rows @ point
        if len(point) == 1:
            return np.exp(-0.5 * np.square(rows[:, 0] - point[0]))
        return np.exp(-0.5 * np.square(rows - point).sum(axis=1))

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.linear:
            return rows @ columns.T
        if rows.shape[1] == 1:
            return np.exp(-0.5 * np.square(rows - columns.T))
        return np.exp(-0.5 * np.square(rows[:, None] - columns).sum(axis=2))

    def diagonal(self, rows: np.ndarray) -> np.ndarray:
        return np.square(rows).sum(axis=1) if self.linear else np.ones_like(rows[:, 0])


class Run(NamedTuple):
    f: Kernel
    q: Kernel
    omega: float
    eta: float
    alpha_algo: float
    candidates: np.ndarray  # (N, d)
    first_action: np.ndarray
    first_side: np.ndarray
    first_objective: float
    baselines: np.ndarray  # (T, d)
    sides: np.ndarray  # (T, s): what the context kernel of q sees
    bounds: np.ndarray  # (T,)
    objectives: np.ndarray  # (T, N + 1): the last column is the baseline's
    outcomes: np.ndarray  # (T, N + 1)


def save(path: Path, runs: list[Run]) -> None:
    """Arrays only, so that another environment can read them."""
    flat = [(*run.f, *run.q, *run[2:]) for run in runs]
    np.savez(path, *(np.stack(column) for column in zip(*flat, strict=True)))


def load(path: Path) -> list[Run]:
    with np.load(path) as stored:
        columns = [stored[f"arr_{i}"] for i in range(len(stored.files))]
    rows = [[x.item() if x.ndim == 0 else x for x in row] for row in zip(*columns, strict=True)]
    return [Run(Kernel(*row[:5]), Kernel(*row[5:10]), *row[10:]) for row in rows]
