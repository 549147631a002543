"""The split of α between the bound's misses, ε, and the flags, α′.

A violation needs a flag or a miss, so α′ + Σε must stay within α. Any split keeps the promise, as
long as it is chosen before the calibration scores are seen. The choice decides only how far a trial
can move: a larger ε lowers the bound, so that fewer steps are flagged, but leaves fewer flags.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from cpcjax import schedule
from cpcjax._guard.promises.ledger import Horizon
from cpcjax._inputs.settings import PAPER_EPSILON, WEIGHTED_EPSILON_SHARE, Settings, unchecked
from cpcjax._inputs.values import Data
from cpcjax._math.arrays import Scalar, ulp

# These were tuned on the suite in benchmarks/.
EPSILON_SHARE = 0.05  # of α, for all bounds together: the least that is chosen
MOST_SHARE = 0.6  # and the most
LEAST_TOLERANCE = 2.0  # with ω below so many standard deviations, only a better action passes
FLAG_WORTH = 0.3  # progress grows with the flags to this power, as they also pay for exploring


class Fixed(NamedTuple):
    """The ε and η that a trial's user gave or its file holds, with NaN for one that is left open.

    In `Settings`, None and a number would need two programs. In this form a new trial and a
    reopened one share theirs.
    """

    epsilon: Array | np.ndarray
    eta: Array | np.ndarray


def take_fixed(settings: Settings) -> tuple[Settings, Fixed]:
    """The settings without ε and η, and those two apart. A user's search may read them there."""
    epsilon, eta = (np.nan if x is None else x for x in (settings.epsilon, settings.eta))
    fixed = Fixed(np.atleast_1d(np.asarray(epsilon, float)), np.asarray(eta, float))
    return settings if settings.search else unchecked(settings, epsilon=None, eta=None), fixed


def for_each_baseline(epsilon: Data, rows: Array) -> Array:
    given = jnp.asarray(epsilon, rows.dtype)
    if given.shape not in ((), (1,), rows.shape):
        raise ValueError(f"epsilon must be one number or {len(rows)}, one for each baseline")
    return jnp.broadcast_to(given, rows.shape)


def choose_epsilon(
    settings: Settings,
    horizon: Horizon,
    rows: Array,
    constraints: int,
    weighted: bool,
    tolerance: Array,
    eta: Scalar,
) -> Array:
    """ε for each baseline. It sees how many calibration `rows` there are, and never their scores.

    It is at least a small share of α, and a larger one where weights thin the rows out. It rises
    to what makes the bound finite if need be, as long as the schedule keeps room for a flag. It
    rises further where that pays: `tolerance` is ω in standard deviations of the *training*
    residuals. It leaves the flags that `eta` needs, unless that is NaN.
    """
    if settings.epsilon is not None:
        return for_each_baseline(settings.epsilon, rows)
    if not settings._switches.uses_union_bound:
        return jnp.full_like(rows, PAPER_EPSILON)
    bounds = len(rows) * max(constraints, 1)
    most = (settings.alpha - 1.25 / horizon.steps) / bounds
    share = EPSILON_SHARE * settings.alpha / bounds
    if weighted or settings.drift or settings.changepoint:
        share = settings.alpha * min(WEIGHTED_EPSILON_SHARE, 0.5 / bounds)
    least = 1 / (rows + 1)
    epsilon = jnp.where((least > share) & (least <= most), least, share)
    # Weighted training rows are unlike the steps; under `confidence` a miss costs flags of its own.
    if weighted or settings.confidence is not None:
        return epsilon
    return jnp.maximum(
        epsilon, _best_split(settings, horizon, epsilon.max(), bounds, tolerance, eta)
    )


def _best_split(
    settings: Settings, horizon: Horizon, least: Array, bounds: int, tolerance: Array, eta: Scalar
) -> Array:
    """The ε of at least `least` that lets a run give up most of the outcome, or else 0.

    A larger ε lowers the bound and leaves fewer flags. Suppose normal residuals, in units of their
    deviation. An action that gives up D is then flagged with chance p = Φ(Φ⁻¹(1 − ε) − ω + D),
    and can be taken min(T, flags / p) times. Each ε tried is the largest with its number of flags.
    """
    steps, alpha, dtype = horizon.steps, settings.alpha, least.dtype
    shares = jnp.linspace(0, MOST_SHARE, 25, dtype=dtype)
    flags = jnp.ceil((1 - shares) * alpha * steps - 0.01)
    epsilon = (alpha - (flags + 0.02 + 16 * ulp(jnp.float32(0)) * steps) / steps) / bounds
    flags = jnp.append(jnp.ceil((alpha - bounds * least) * steps - 0.01) - 1, flags)
    epsilon = jnp.append(least, epsilon)
    room = (jnp.clip(tolerance, 2.5, 1e3) + ndtri(epsilon))[:, None]
    given_up = jnp.maximum(room + jnp.linspace(-4, 0, 33, dtype=dtype), 0.2)
    times = jnp.minimum(steps, flags[:, None] / ndtr(given_up - room))
    worth = jnp.max(given_up * times, axis=1) * flags**FLAG_WORTH
    worth = jnp.where((epsilon >= least) & (flags >= 2) & (worth > 0), worth, 0)
    worth = jnp.where((alpha - bounds * epsilon) * steps < 1 + 1 / eta, 0, worth)
    index = jnp.argmax(worth >= 0.99 * worth.max())
    return jnp.where((index > 0) & (tolerance >= LEAST_TOLERANCE), epsilon[index], 0)


def plan_flags(
    settings: Settings,
    horizon: Horizon,
    epsilon: Array,
    rows: Array,
    constraints: int,
    fixed: Fixed | None = None,
) -> schedule.Schedule:
    """The schedule for what α leaves after every bound's ε: one bound a baseline and constraint.

    The default is the union bound α′ = α − Σε. The paper's (α − Σε)/(1 − Σε) treats flags and
    misses as independent. Under `confidence`, the flags make room for the misses of an unlucky run
    too.
    """
    steps, total = horizon.steps, constraints * epsilon.sum()
    alpha_prime = settings.alpha - total
    if not settings._switches.uses_union_bound:
        alpha_prime = jnp.where(total < 1, alpha_prime / (1 - total), 0)
    if settings.confidence is not None:
        level = 1 - (1 - settings.confidence) / max(constraints * len(rows), 1)
        misses = jax.vmap(
            lambda n, e: miscoverage_quantile(n, e, steps, level, horizon.most_steps)
        )(rows, epsilon)
        allowed = (
            jnp.floor(settings.alpha * steps * (1 + 2 * ulp(rows))) - constraints * misses.sum()
        )
        # A run takes fewer than α′T flags, so this α′ admits `allowed` and no more.
        alpha_prime = jnp.minimum(alpha_prime, (allowed + 0.99) / steps)
    plan = schedule.init(cast(int, steps), alpha_prime, settings.eta)
    if fixed is not None:
        eta = jnp.where(jnp.isnan(fixed.eta), plan.eta, fixed.eta)
        plan = schedule.init(cast(int, steps), alpha_prime, eta)
    if settings._fixed_beta is None:
        return plan
    return replace(plan, valid=jnp.array(True), budget=jnp.asarray(steps, jnp.int32))


def best_case_split(settings: Settings, constraints: int) -> tuple[float, float] | None:
    """On the host: α′ and Σε, if not even the least ε that could be chosen leaves a schedule.

    A sweep asks this before it compiles. It is a necessary test only, and `plan_flags` decides.
    """
    alpha, is_union = float(settings.alpha), settings._switches.uses_union_bound
    least = EPSILON_SHARE * alpha * bool(constraints) if is_union else PAPER_EPSILON * constraints
    total = least if settings.epsilon is None else constraints * float(np.sum(settings.epsilon))
    alpha_prime = alpha - total if is_union or total >= 1 else (alpha - total) / (1 - total)
    needed = 1 if settings.eta is None else 1 + 1 / float(settings.eta)
    is_short = settings._fixed_beta is None and (alpha_prime + 1e-6) * settings.steps < needed
    return (alpha_prime, total) if is_short else None


def in_range(settings: Settings, epsilon: Array) -> Array:
    """What `Settings` checks on the host, for values that were traced then."""
    holds = (settings.alpha > 0) & (settings.alpha <= 1) & jnp.all(epsilon >= 0)
    if settings.confidence is not None:
        holds &= (settings.confidence > 0) & (settings.confidence < 1)
    if settings.control is not None:
        holds &= (settings.control >= 0) & (settings.control < 1)
    if settings.confirm_at is not None:
        holds &= (settings.confirm_at >= 0) & (settings.confirm_at < settings.steps)
    return holds if settings._fixed_beta is None else holds & (settings._fixed_beta >= 0)


def miscoverage_quantile(
    rows: Array, epsilon: Array, steps: Array | int, level: Scalar, most_steps: int | None = None
) -> Array:
    """The smallest M with P(more than M of `steps` outcomes pass the bound) ≤ 1 − `level`.

    The bound is the a-th largest of n exchangeable scores, a = ⌊(n + 1)ε⌋, so the count is
    beta-binomial(steps, a, n + 1 − a). Its masses come from their ratios, which unlike
    log-gamma functions stay accurate in float32 at a million rows. If `steps` is traced,
    `most_steps` is a limit on it.
    """
    a = jnp.floor((rows + 1) * epsilon * (1 + 2 * ulp(epsilon)))
    b = rows + 1 - a
    k = jnp.arange(most_steps or steps, dtype=epsilon.dtype)
    ratios = jnp.log((steps - k) * (k + a)) - jnp.log((k + 1) * (steps - k - 1 + b))
    ratios = jnp.where(k < steps, ratios, -jnp.inf)
    mass = jax.nn.softmax(jnp.pad(jnp.cumsum(ratios), (1, 0)))
    at_least = jnp.cumsum(mass[::-1])[::-1]
    return jnp.sum(at_least[1:] > 1 - level)
