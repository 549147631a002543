"""SafeOpt's GPs: their priors, the rows that they start from, and an action's gain as they see
it."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from tinygp import kernels, transforms

from cpcjax import gp
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._inputs.settings import Rules
from cpcjax._math.arrays import dot, moments, root, same_action
from cpcjax._math.linalg import minimise, whitener_of
from cpcjax._records import Brief
from cpcjax._search.prior_mean import earlier_runs, most_telling
from cpcjax._search.tuning import Tuning
from cpcjax.gp._kernels import Prior, evaluate, features
from cpcjax.gp._process import Process
from cpcjax.gp._solver import FiniteRank

LINEAR_NOISE = 0.1  # of the target's size. The paper preset's decisions rest on it, so it is fixed.
LEAST_NOISE = 0.01  # of the signal's standard deviation, which keeps a fit well conditioned


def guess_lengths(width: Array, context_std: Array, tuning: Tuning) -> Array:
    """Lengthscales, for the action and then the context, before any data."""
    action = tuning.safeopt_action_length * width * len(width) ** 0.5
    return jnp.append(action, tuning.safeopt_context_length * context_std * len(context_std) ** 0.5)


def smooth_prior(lengths: Array, noise: Array | float, mean: float | None = None) -> Prior:
    """A squared-exponential prior of unit amplitude."""
    kernel = transforms.Linear(1 / lengths, kernels.ExpSquared(1.0))
    return Prior(kernel, noise=noise, mean=mean)


def fit_kernel(
    inputs: Array, values: Array, use: Array, guess: Array, action_size: int, tuning: Tuning
) -> tuple[Array, Array]:
    """Lengthscales, and noise relative to the signal, at the mode of their posterior.

    Log-normal priors hold whatever the rows say nothing about: a history in which the baseline
    always took one action leaves the action's lengthscales at `guess`. The context's lengthscales
    share a loose factor, so a few rows can show that the context does not matter at all.

    Noise is capped at a share of the signal. The baseline's rows show the noise but hardly what
    other actions do, and a GP that takes their effect for noise never learns it.
    """
    mean, std = moments(values[:, None], use.astype(values.dtype))
    values = jnp.where(use, (values - mean) / std, 0)
    inputs = (inputs - inputs[0]) / guess
    is_action = jnp.arange(len(guess)) < action_size

    def unpack(logs: Array) -> tuple[Array, Array, Array]:
        lengths = jnp.exp(logs[4:] + jnp.where(is_action, logs[2], 2 * logs[3]))
        noise = 0.3 * jnp.exp(logs[0])
        amplitude = jnp.hypot(jnp.exp(logs[1]), noise / tuning.safeopt_noise)
        return lengths, amplitude, jnp.hypot(noise / amplitude, LEAST_NOISE)

    def loss(logs: Array) -> Array:
        lengths, amplitude, noise = unpack(logs)
        kernel = amplitude**2 * (smooth_prior(lengths, 0).kernel + kernels.Constant(1.0))
        diagonal = jnp.where(use, (amplitude * noise) ** 2, 1e8)
        whitener = whitener_of(kernel(inputs, inputs) + jnp.diag(diagonal))
        fit = jnp.sum(jnp.log(jnp.diagonal(whitener)) - dot(values, whitener) ** 2 / 2)
        return 0.5 * ((logs[0] / 2) ** 2 + jnp.sum((logs[1:] / 0.75) ** 2)) - fit

    logs = minimise(loss, jnp.zeros(len(guess) + 4, inputs.dtype), steps=40, rate=0.25)
    lengths, _, noise = unpack(jnp.where(jnp.isfinite(logs).all() & jnp.any(values != 0), logs, 0))
    return guess * lengths, noise


class InputScales(eqx.Module):
    """What makes the built-in kernels independent of units."""

    width: Float[Array, " d"]
    action_size: Float[Array, " d"]  # the largest magnitude
    context_std: Float[Array, " c"]
    context_size: Float[Array, " c"]


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _measure(corners: Array, rows: Rows) -> InputScales:
    used = rows.used[:, None]
    return InputScales(
        _positive(jnp.ptp(corners, axis=0)),
        _positive(jnp.abs(corners).max(0)),
        moments(rows.context, rows.used.astype(corners.dtype))[1],
        _positive(jnp.abs(rows.context).max(0, where=used, initial=0)),
    )


def _linear_prior(scales: InputScales, size: Array, side: Array | None) -> Prior:
    """The paper's kernel: aᵀa′ times the same of the context and the baseline's action."""

    def linear(sizes: Array) -> kernels.Kernel:
        return transforms.Linear(1 / (sizes * len(sizes) ** 0.5), kernels.DotProduct())

    context_kernel = kernels.Constant(1.0) if side is None else linear(side)
    kernel = size**2 * linear(scales.action_size)
    return Prior(kernel, context_kernel=context_kernel, noise=LINEAR_NOISE * size, mean=0.0)


def built_in_priors(
    rules: Rules, corners: Array, rows: Rows, qs: list[bool], first_scale: Array, tuning: Tuning
) -> list[Prior]:
    """One prior for the objective, then one for each constraint.

    `corners` are points that span the domain, and `qs` says which of the GPs model q itself.
    `first_scale` is the objective's size, if the rows do not show it.
    """
    scales = _measure(corners, rows)
    values = jnp.column_stack([rows.objective, rows.outcome]).T
    use = rows.used & jnp.isfinite(values)
    values = jnp.where(use, values, 0)
    if rules.kernels == "linear":
        size = jnp.sqrt(jnp.mean(values[0] ** 2, where=use[0]))
        sizes = [jnp.where(size > 0, size, first_scale)]
        sizes += list(moments(rows.outcome, rows.used.astype(values.dtype))[1])
        with_baseline = jnp.append(scales.context_size, scales.action_size)
        alone = scales.context_size if len(scales.context_size) else None
        sides = [None] + [with_baseline if q else alone for q in qs[1:]]
        return [_linear_prior(scales, *pair) for pair in zip(sizes, sides, strict=True)]
    guess = guess_lengths(scales.width, scales.context_std, tuning)
    fitted = (
        jnp.tile(guess, (len(values), 1)),
        jnp.full(len(values), tuning.safeopt_noise, guess.dtype),
    )
    if len(rows):
        inputs = rows.inputs[: tuning.fit_rows]
        fitted = jax.lax.map(
            lambda x: fit_kernel(inputs, x[0], x[1], guess, len(scales.width), tuning),
            (values[:, : tuning.fit_rows], use[:, : tuning.fit_rows]),
        )
    return [
        smooth_prior(jnp.append(lengths, lengths[: len(scales.width) if q else 0]), noise)
        for lengths, noise, q in zip(*fitted, qs, strict=True)
    ]


class Surrogate(eqx.Module):
    """One GP, and what it models."""

    process: Process
    models_q: bool = eqx.field(static=True)  # q itself, not the oriented outcome or the objective
    sees_baseline: bool = eqx.field(static=True)  # whether the baseline's action joins the context

    def side(self, context: Array, baseline: Array) -> Array:
        """What the context kernel sees."""
        return jnp.append(context, baseline) if self.sees_baseline else context

    def observe(self, action: Array, context: Array, baseline: Array, value: Array) -> "Surrogate":
        side = self.side(context, baseline)
        return replace(self, process=gp.observe(self.process, action, value, context=side))

    def posterior(self, points: Array, context: Array, baseline: Array) -> gp.Posterior:
        """At all of a step's points. The process already holds those that never change."""
        changing = points[len(self.process.candidates) :]
        return gp.posterior(self.process, changing, context=self.side(context, baseline))


class Surrogates(NamedTuple):
    objective: Surrogate
    constraints: tuple[Surrogate, ...]

    @property
    def each(self) -> tuple[Surrogate, ...]:
        """One for each target."""
        return self.objective, *self.constraints


def make_surrogates(brief: Brief, first_scales: Array, tuning: Tuning) -> Surrogates:
    """The GPs, started from x₀, the leading rows and the earlier runs.

    None of those has a q, so a GP of q starts empty.
    """
    rules, domain, rows = brief.settings.preset, brief.candidates, brief.history
    rows = rows[: min(brief.train_rows or len(rows), MOST_TRAINING_ROWS)]
    if isinstance(domain, Box):
        corners, fixed = jnp.stack([domain.lower, domain.upper]), None
    else:
        corners, fixed = domain, jnp.vstack([brief.safe_actions, domain])
    qs = [False] + [rules.model == "q" and c.threshold is None for c in brief.constraints]
    given = _given_priors(brief)
    first = first_scales[0]
    built_in = given if all(given) else built_in_priors(rules, corners, rows, qs, first, tuning)
    runs = earlier_runs(brief)
    runs = most_telling(runs, runs.objective, brief.key)
    seeds = jax.tree.map(lambda *x: jnp.concatenate(x), brief.first, rows[: rules.warm_start], runs)
    action, context = corners[0], jnp.zeros(rows.context.shape[1], corners.dtype)

    def make(index: int, constraint: Constraint | None) -> Surrogate:
        is_own, q, prior = given[index] is not None, qs[index], given[index] or built_in[index]
        assert prior is not None
        sees_baseline = q and not is_own
        process = gp.init(
            _centre(prior, is_own, q, constraint, len(rows) > 0),
            brief.steps + (1 if q else len(seeds)),
            action,
            context=jnp.append(context, action) if sees_baseline else context,
            candidates=fixed,
            rescale=not is_own and rules.kernels == "fitted",
        )
        return Surrogate(replace(process, first_scale=first_scales[index]), q, sees_baseline)

    constraints = tuple(make(k, c) for k, c in enumerate(brief.constraints, start=1))
    return _warm_start(Surrogates(make(0, None), constraints), seeds)


def _given_priors(brief: Brief) -> list[Prior | None]:
    """The user's prior for the objective, then for each constraint."""
    given, count = brief.settings.outcome_prior, len(brief.constraints)
    each = list(given) if isinstance(given, tuple | list) else [given] * count
    if len(each) != count:
        raise ValueError(f"outcome_prior needs {count} priors, one for each constraint")
    priors = [brief.settings.objective_prior, *each]
    if not all(prior is None or isinstance(prior, Prior) for prior in priors):
        raise ValueError(
            "a prior must be a cpcjax.Prior: wrap the kernel as Prior(kernel, noise=...)"
        )
    return priors


def _centre(prior: Prior, own: bool, q: bool, constraint: Constraint | None, data: bool) -> Prior:
    """Orient the prior's mean. Where there is nothing to estimate it from, it is the boundary."""
    if constraint is None:
        return prior
    if q:
        return replace(prior, mean=0.0 if prior.mean is None else prior.mean)
    sign = -1 if constraint.minimize else 1
    if own and prior.mean is not None:
        return replace(prior, mean=sign * prior.mean)
    if constraint.threshold is not None and (not data or prior.mean is not None):
        return replace(prior, mean=sign * constraint.threshold)
    return replace(prior, mean=None)


def _warm_start(surrogates: Surrogates, seeds: Rows) -> Surrogates:
    """Condition the GPs of the objective and of the outcomes on some rows of the history."""

    def step(before: Surrogates, row: Rows) -> tuple[Surrogates, None]:
        def observe(surrogate: Surrogate, value: Array) -> Surrogate:
            if surrogate.models_q:
                return surrogate
            value = jnp.where(row.mask.any(), value, jnp.nan)
            return surrogate.observe(row.action, row.context, row.action, value)

        constraints = tuple(map(observe, before.constraints, row.outcome))
        return Surrogates(observe(before.objective, row.objective), constraints), None

    return jax.lax.scan(step, surrogates, seeds)[0] if len(seeds) else surrogates


def at_any_points(surrogate: Surrogate) -> Surrogate:
    """The same GP without its table of candidates, so that it predicts only the given points."""
    process = surrogate.process
    bare = replace(
        process, solver=process.solver.without_tables(), candidates=process.candidates[:0]
    )
    return replace(surrogate, process=bare)


def gain_in_context(
    surrogate: Surrogate, posterior: gp.Posterior, shift: Float[Array, ""]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """The gain's mean and standard deviation, from a posterior whose last point is the baseline's.

    A GP of the objective or of an outcome gives the gain as h(a, c) − h(b, c). A GP of q has the
    bound built in, so there the gain is q(a, c) − ω + bound − Ŷ.

    `shift` is bound − Ŷ − ω, which only a GP of q needs.
    """
    if surrogate.models_q:
        return posterior.mean + shift, posterior.std
    index = jnp.arange(len(posterior.mean), dtype=jnp.int32)
    shared = posterior.covariance(index, index[-1:])[:, 0]
    variance = posterior.std**2 + posterior.std[-1] ** 2 - 2 * shared
    return posterior.mean - posterior.mean[-1], root(variance)


def std_of_mean_gain(
    surrogate: Surrogate, actions: Array, baselines: Float[Array, "m d"], contexts: Array
) -> Float[Array, " n"]:
    """The standard deviation of each action's mean gain over m contexts.

    That mean is a weighted sum w of the GP at 2m points, so its variance is wᵀKw − |L⁻¹kᵀw|². With
    a kernel of finite rank, it is |Rᵀφᵀw|² for features φ and the weights' covariance RRᵀ.
    """
    process, size = at_any_points(surrogate).process, len(baselines)
    prior, solver = process.prior, process.solver
    sides = jnp.tile(jax.vmap(surrogate.side)(contexts, baselines), (2, 1))

    def variance(action: Array) -> Array:
        share = ~same_action(action, baselines) / jnp.asarray(size, action.dtype)
        weights = jnp.append(share, -share * (not surrogate.models_q))
        points = jnp.vstack([jnp.tile(action, (size, 1)), baselines])
        if isinstance(solver, FiniteRank):
            left, right = jax.vmap(lambda *x: features(prior, *x))(points, sides)  # type: ignore[misc]
            return jnp.sum(dot(dot(left.T * weights, right).ravel(), solver.root) ** 2)

        def with_all(point: Array, side: Array) -> Array:
            return jax.vmap(lambda *x: evaluate(prior, point, side, *x))(points, sides)

        with_rows = jax.vmap(lambda *x: solver.column(prior, *x))(points, sides)
        explained = jnp.sum(dot(solver.inverse, dot(weights, with_rows)) ** 2)
        return dot(weights, dot(jax.vmap(with_all)(points, sides), weights)) - explained

    # Only a kernel of unit variance is rescaled, so a posterior's scale is then its amplitude.
    scale = gp.posterior(process, actions[:1], context=sides[0]).scale if process.rescale else 1
    return scale * jnp.sqrt(jnp.maximum(jax.lax.map(variance, actions), 0))
