"""An efficient NumPy SafeOpt-CPC: the paper's rules, with the savings that a careful author finds.

The inverse Cholesky factor grows by a row a step and is applied by a triangular BLAS product. The
action kernel is tabulated, and the objective's context-free posterior is updated in O(tN). Steps at
β = ∞ skip the search, and steps at β = 0 the variances. Expanders are closed-form, and are tested
lazily, in a batch, against the points within reach.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs
from scipy.special import ndtri

from benchmarks.data import Kernel, Run

BATCH = 128


class Factor:
    """L⁻¹ and L⁻¹y of a GP, and the action kernel between its observations and the points."""

    def __init__(self, kernel: Kernel, points: np.ndarray, rows: int) -> None:
        self.kernel, self.count, dtype = kernel, 0, points.dtype
        self.points = points * kernel.action_scale
        self.actions = np.zeros((rows, points.shape[1]), dtype)
        self.inverse = np.zeros((rows, rows), dtype)
        self.whitened = np.zeros(rows, dtype)
        self.table = np.zeros((rows, len(points)), dtype)
        self.diagonal = kernel.variance * kernel.diagonal(self.points)
        self.noise = kernel.noise**2

    def set_baseline(self, baseline: np.ndarray) -> None:
        """The last point is the baseline's action."""
        kernel, t = self.kernel, self.count
        point = self.points[-1] = baseline * kernel.action_scale
        self.table[:t, -1] = kernel.variance * kernel.between(self.actions[:t], point)
        if kernel.linear:
            self.diagonal[-1] = kernel.variance * (point @ point)

    def row(self, index: int) -> np.ndarray:
        return self.kernel.variance * self.kernel.between(self.points, self.points[index])

    def append(self, index: int, solved: np.ndarray, variance: float, value: float) -> float:
        t = self.count
        pivot = (max(variance - solved @ solved, 0) + self.noise) ** -0.5
        self.inverse[t, :t] = (solved @ self.inverse[:t, :t]) * -pivot
        self.inverse[t, t] = pivot
        self.whitened[t] = (value - solved @ self.whitened[:t]) * pivot
        self.actions[t], self.table[t] = self.points[index], self.row(index)
        self.count += 1
        return pivot


class Objective(Factor):
    """Context-free: the posterior at the candidates is kept up to date."""

    def __init__(self, kernel: Kernel, points: np.ndarray, rows: int) -> None:
        super().__init__(kernel, points, rows)
        self.solved = np.zeros_like(self.table)
        self.mean, self.explained = np.zeros_like(self.diagonal), np.zeros_like(self.diagonal)

    def set_baseline(self, baseline: np.ndarray) -> None:
        super().set_baseline(baseline)
        t = self.count
        solved = self.solved[:t, -1] = self.inverse[:t, :t] @ self.table[:t, -1]
        self.mean[-1], self.explained[-1] = solved @ self.whitened[:t], solved @ solved

    def add(self, index: int, value: float) -> None:
        t = self.count
        solved = self.solved[:t, index]
        pivot = self.append(index, solved, self.diagonal[index], value)
        row = self.solved[t] = (self.table[t] - solved @ self.solved[:t]) * pivot
        self.mean += row * self.whitened[t]
        self.explained += row * row


class Outcome(Factor):
    """An action kernel times a context kernel."""

    def __init__(self, kernel: Kernel, points: np.ndarray, rows: int) -> None:
        super().__init__(kernel, points, rows)
        self.contexts = np.zeros((rows, len(kernel.side_scale)), points.dtype)
        self.trmm: Callable[..., np.ndarray] = get_blas_funcs("trmm", (self.table,))

    def set_context(self, side: np.ndarray) -> None:
        self.context = side * self.kernel.side_scale
        self.similar = self.kernel.between(self.contexts[: self.count], self.context)
        self.own = self.context @ self.context if self.kernel.linear else 1.0

    def mean(self) -> np.ndarray:
        t = self.count
        return (self.whitened[:t] @ self.inverse[:t, :t] * self.similar) @ self.table[:t]

    def posterior(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t = self.count
        factor = self.inverse[:t, :t] * self.similar
        solved = self.trmm(1.0, factor.T, self.table[:t].T, side=1).T
        variance = self.own * self.diagonal - np.einsum("ij,ij->j", solved, solved)
        return self.whitened[:t] @ solved, np.maximum(variance, 0), solved

    def add(self, index: int, value: float) -> None:
        t = self.count
        solved = self.inverse[:t, :t] @ (self.table[:t, index] * self.similar)
        self.contexts[t] = self.context
        self.append(index, solved, self.own * self.diagonal[index], value)


def choose(f: Objective, q: Outcome, beta: float, tie: float) -> int:
    """The most uncertain maximiser or expander."""
    if beta == 0:
        safe = q.mean() >= 0
        safe[-1] = True
        means = np.where(safe, f.mean, -np.inf)
        winners = (means >= means.max() - tie * f.diagonal.max() ** 0.5).nonzero()[0]
        if len(winners) == 1:
            return int(winners[0])
    mean, variance, solved = q.posterior()
    std, f_std = np.sqrt(variance), np.sqrt(np.maximum(f.diagonal - f.explained, 0))
    safe = mean >= beta * std
    safe[-1] = True
    f_scale, width = f.diagonal.max() ** 0.5, beta * f_std
    maximiser = safe & (f.mean + width >= (f.mean - width)[safe].max() - tie * f_scale)
    score = np.maximum(f_std / f_scale, std / (q.own * q.diagonal.max()) ** 0.5)
    unsafe, qualified = ~safe, np.where(maximiser, score, -np.inf)
    if beta > 0 and unsafe.any():
        share, needed = variance / (variance + q.noise), -mean / (std + 1e-30)
        reach = beta * (share - np.sqrt(1 - share) + tie)
        hopeful = safe & (reach >= needed[unsafe].min()) & (score >= qualified.max() - tie)

        def expand(tested: np.ndarray) -> np.ndarray:
            near = (unsafe & (needed <= reach[tested].max())).nonzero()[0]
            before = q.own * q.kernel.variance * q.kernel.pairs(q.points[tested], q.points[near])
            covariance = before - solved[:, tested].T @ solved[:, near]
            gain = covariance / (variance[tested, None] + q.noise)
            spread = np.sqrt(np.maximum(variance[near] - gain * covariance, 0))
            lifted = mean[near] + gain * (beta * std[tested, None])
            return tested[(lifted >= beta * spread).any(axis=1)]

        leader = first_best(np.where(hopeful | maximiser, score, -np.inf), tie)
        if maximiser[leader] or len(expand(np.array([leader]))):
            return leader
        left = (hopeful & ~maximiser).nonzero()[0]
        left = left[np.argsort(-score[left])]
        while len(left):
            passed, left = expand(left[:BATCH]), left[BATCH:]
            qualified[passed] = score[passed]
            left = left[score[left] >= qualified.max() - tie]
    return first_best(qualified, tie)


def first_best(score: np.ndarray, tie: float) -> int:
    return int((score >= score.max() - tie).argmax())


def run(data: Run) -> np.ndarray:
    """The index of each step's action; N for the fallback."""
    steps, size = data.outcomes.shape[0], len(data.candidates)
    points = np.vstack([data.candidates, data.first_action])
    f, q = Objective(data.f, points, steps + 1), Outcome(data.q, points, steps + 1)
    q.set_context(data.first_side)
    f.add(size, data.first_objective)
    q.add(size, data.omega)
    tie, flags, chosen = np.finfo(points.dtype).eps ** 0.5, 0, np.empty(steps, int)
    for t in range(steps):
        f.set_baseline(data.baselines[t])
        q.set_baseline(data.baselines[t])
        q.set_context(data.sides[t])
        excess, index = data.eta * (flags - data.alpha_algo * t), size
        if excess < 1:
            index = choose(f, q, float(ndtri((max(excess, 0) + 1) / 2)), tie)
        if index < size and (data.candidates[index] == data.baselines[t]).all():
            index = size
        value = data.omega + (data.outcomes[t, index] - data.bounds[t] if index < size else 0)
        flags += value < 0
        f.add(index, data.objectives[t, index])
        q.add(index, value)
        chosen[t] = index
    return chosen
