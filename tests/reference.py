"""SafeOpt-CPC read plainly from its description: NumPy, every GP refitted at every step.

It shares no code with the library. A kernel is a function of two matrices of (action, context,
baseline action) rows.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.stats import norm

TIE = np.finfo(float).eps ** 0.5


def quantile(scores, epsilon, weights, test_weight):
    """In exact arithmetic: the least score that, with all below it, has 1 − ε of the weight."""
    total, below = sum(weights) + test_weight, 0
    for score, weight in sorted(zip(scores, weights, strict=True)):
        below += weight
        if below > 0 and below >= (1 - epsilon) * total:
            return score
    return math.inf


@dataclass
class GP:
    kernel: object
    noise: float
    estimate_mean: bool
    inputs: list
    values: list

    def plus(self, point, value):
        return GP(
            self.kernel,
            self.noise,
            self.estimate_mean,
            [*self.inputs, point],
            [*self.values, value],
        )

    def at(self, points):
        x, y = np.array(self.inputs), np.array(self.values)
        gram, cross = self.kernel(x, x) + self.noise**2 * np.eye(len(x)), self.kernel(x, points)
        ones = np.linalg.solve(gram, np.ones(len(x)))
        level = ones @ y / ones.sum() if self.estimate_mean else 0
        solved, prior = np.linalg.solve(gram, cross), np.diag(self.kernel(points, points))
        variance = np.maximum(prior - np.sum(cross * solved, axis=0), 0)
        return level + (y - level) @ solved, np.sqrt(variance), np.sqrt(prior.max())


def first_best(scores, among):
    return int(np.flatnonzero(among & (scores >= scores[among].max() - TIE))[0])


def expanders(q, points, safe, beta):
    mean, std, _ = q.at(points)
    found = np.zeros(len(points), bool)
    for i in np.flatnonzero(safe):
        new_mean, new_std, _ = q.plus(points[i], mean[i] + beta * std[i]).at(points)
        found[i] = np.any((new_mean - beta * new_std >= 0) & ~safe)
    return found


def paper_choice(f, q, points, beta):
    (f_mean, f_std, f_scale), (q_mean, q_std, q_scale) = f.at(points), q.at(points)
    safe = q_mean - beta * q_std >= 0
    safe[-1] = True
    floor = (f_mean - beta * f_std)[safe].max()
    maximisers = safe & (f_mean + beta * f_std >= floor - TIE * f_scale)
    score = np.maximum(f_std / f_scale, q_std / q_scale)
    return first_best(score, maximisers | expanders(q, points, safe, beta))


def default_choice(f, y, points, beta, needed, objective_beta, can_spare):
    (f_mean, f_std, f_scale), (y_mean, y_std, _) = f.at(points), y.at(points)
    spread, upper = np.hypot(y_std, y.noise), (f_mean + objective_beta * f_std) / f_scale
    allowed = y_mean - beta * spread >= needed
    allowed[-1] = True
    if can_spare and upper[allowed].max() <= upper[-1] + TIE:
        allowed |= y_mean + 1.5 * spread >= needed
    return first_best(upper, allowed)


def run(world, f_kernel, q_kernel, noises, *, steps, alpha, epsilon, eta, omega, paper):
    """The actions taken, and which were flagged. α, ε and η are Fractions."""
    past = [(c, world.baseline(c)) for c in world.past]
    scores = [world.observe(c, a)[1] - world.predict(c, a) for c, a in past]
    margin = quantile(scores, epsilon, [1] * len(scores), 1)
    alpha_prime = (alpha - epsilon) / (1 - epsilon) if paper else alpha - epsilon
    alpha_algo = (steps * alpha_prime - 1 - 1 / eta) / (steps - 1)
    f, q = GP(f_kernel, noises[0], not paper, [], []), GP(q_kernel, noises[1], not paper, [], [])
    for c, a in past[-1:] + ([] if paper else past[:16]):
        objective, outcome = world.observe(c, a)
        f, q = f.plus([a, c, a], objective), q.plus([a, c, a], omega if paper else outcome)
    excess, actions, flags = Fraction(0), [], []
    for t, c in enumerate(world.contexts[:steps]):
        usual = world.baseline(c)
        bound = world.predict(c, usual) + margin
        points = np.array([[a, c, usual] for a in [*world.candidates, usual]])
        index = -1
        if excess < 1 and bound < math.inf:
            beta = norm.ppf((float(max(excess, 0)) + 1) / 2)
            if paper:
                index = paper_choice(f, q, points, beta)
            else:
                tapered = 2 * (1 - t / steps) ** 2
                index = default_choice(f, q, points, beta, bound - omega, tapered, excess + eta < 1)
        action = points[index, 0]
        objective, outcome = world.observe(c, action)
        value = omega if action == usual else outcome - bound + omega
        f, q = f.plus(points[index], objective), q.plus(points[index], value if paper else outcome)
        excess += eta * (int(value < 0) - alpha_algo)
        actions.append(action)
        flags.append(value < 0)
    return np.array(actions), np.array(flags)
