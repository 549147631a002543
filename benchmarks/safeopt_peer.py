"""`safeopt` 0.16 with GPy, on the same β schedule and bound. It needs its own environment."""

import collections
import collections.abc
import warnings

import numpy as np

# Aliases that safeopt 0.16 still uses.
collections.Sequence = collections.abc.Sequence
np.float, np.bool = float, bool

import GPy
import safeopt
from scipy.special import ndtri

from benchmarks.data import Kernel, Run

warnings.filterwarnings("ignore", "Your kernel has a different input")  # f ignores the context


class SafeOpt(safeopt.SafeOpt):
    def _add_context(self, x: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Its expander test passes one point as a vector, which crashes with contexts."""
        return super()._add_context(np.atleast_2d(x), context)


def model(kernel: Kernel, inputs: np.ndarray, values: np.ndarray) -> GPy.models.GPRegression:
    scales = np.append(kernel.action_scale, kernel.side_scale)
    rbf = GPy.kern.RBF(
        len(scales), kernel.variance, 1 / scales, ARD=True, active_dims=range(len(scales))
    )
    return GPy.models.GPRegression(inputs, values.reshape(-1, 1), rbf, noise_var=kernel.noise**2)


def optimiser(
    f: Kernel, q: Kernel, points: np.ndarray, inputs: np.ndarray, values: np.ndarray
) -> SafeOpt:
    """`inputs` are rows of (action, context), and `values` rows of (f, q)."""
    models = [model(f, inputs, values[:, 0]), model(q, inputs, values[:, 1])]
    scaling, contexts = [f.variance**0.5, q.variance**0.5], len(q.side_scale)
    return SafeOpt(models, points, [-np.inf, 0], scaling=scaling, num_contexts=contexts)


def run(data: Run) -> np.ndarray:
    """The index of each step's action; N for the fallback, which an empty safe set also gives."""
    size, first = len(data.candidates), np.append(data.first_action, data.first_side)[None]
    search = optimiser(
        data.f, data.q, data.candidates, first, np.array([[data.first_objective, data.omega]])
    )
    flags, chosen = 0, []
    for t, side in enumerate(data.sides):
        excess, index, action = data.eta * (flags - data.alpha_algo * t), size, data.baselines[t]
        if excess < 1:
            # It ranks by interval width, so at β = 0 all would tie.
            beta = max(ndtri((max(excess, 0) + 1) / 2), 1e-6)
            search.beta = lambda _, beta=beta: beta
            try:
                action = search.optimize(context=side)
                index = int(np.abs(data.candidates - action).sum(axis=1).argmin())
            except OSError:  # no safe point
                pass
        value = data.omega + (data.outcomes[t, index] - data.bounds[t] if index < size else 0)
        flags += value < 0
        search.add_new_data_point(
            action, np.array([[data.objectives[t, index], value]]), context=side
        )
        chosen.append(index)
    return np.array(chosen)


def sets(
    f: Kernel,
    q: Kernel,
    points: np.ndarray,
    inputs: np.ndarray,
    values: np.ndarray,
    side: np.ndarray,
    beta: float,
) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    """The safe set, the maximisers and the choice at a fixed β, and the score of every point."""
    search = optimiser(f, q, points, inputs, values)
    search.beta = lambda _: beta
    action = search.optimize(context=side if len(side) else None)
    score = np.max((search.Q[:, 1::2] - search.Q[:, ::2]) / search.scaling, axis=1)
    return search.S, search.M, int(np.abs(points - action).sum(axis=1).argmin()), score
