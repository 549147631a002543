"""The evidence of a confirmation: an unbiased estimate of each step's gain, and the sums of those.

A *target* is the objective or one constraint's oriented outcome. For a step whose target came to Y,

    G = 2(Y − M) if the coin gave it the policy,   and   G = −2(Y − M) if it was a control.

M may be any prediction that does not look at this step's coin. Given the unit, the mean of G is
then the unit's true gain τ, and G − τ is symmetric, whatever drifts and however the policy was
found. A good M only narrows the interval. Here it is an online regression on Ŷ that aims at the
middle of the two arms. Results are read in the order of asking, so M may learn from all the earlier
steps, even from those that were still awaited when this one was asked.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.bound.calibration import Calibration
from cpcjax._guard.confirmation.sequences import empirical_bernstein_margin
from cpcjax._guard.waiting import Finished
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._math.arrays import dot, moments
from cpcjax._records import Arm

WARM_UP = 8  # steps that only show a target's size, where the history does not show it
RHO_SHARE = 1 / 8  # of the V expected at the end, which makes the interval tightest in mid-course
STAKES = 1 / (1 + np.geomspace(0.02, 1e4, 48))  # the values of λc tried, which must be below 1
LEEWAY = 2.0  # standard deviations of the noise by which an average's M may leave the range of Ŷ
CONSTANT = 1e-6  # a target that varies by less than this share of its size is constant


class Regressor(NamedTuple):
    """M for one target, by recursive least squares on (1, the arm as ±1, the standardised Ŷ)."""

    weights: Float[Array, " features"]
    covariance: Float[Array, "features features"]  # of the weights, in units of the noise
    is_placed: Bool[Array, ""]  # false until the history or a step has shown the target's level

    def middle(self, features: Array) -> Float[Array, ""]:
        return dot(self.weights, features.at[1].set(0))

    def updated(self, features: Array, value: Array) -> "Regressor":
        weights = self.weights.at[0].set(jnp.where(self.is_placed, self.weights[0], value))
        shared = dot(self.covariance, features)
        gain = shared / (1 + dot(features, shared))
        weights += gain * (value - dot(weights, features))
        return Regressor(weights, self.covariance - jnp.outer(gain, shared), jnp.array(True))


class Tally(NamedTuple):
    """The count, mean and squared deviations of some values, by Welford's update."""

    size: Array
    mean: Array
    squares: Array

    def add(self, value: Array, use: Array) -> "Tally":
        size, offset = self.size + use, jnp.where(use, value - self.mean, 0)
        mean = self.mean + offset / jnp.maximum(size, 1)
        return Tally(size, mean, self.squares + offset * (offset - (mean - self.mean)))

    def times(self, multiple: Array) -> "Tally":
        """As if the same values had come `multiple` times."""
        return Tally(multiple * self.size, self.mean, multiple * self.squares)


class Counts(NamedTuple):
    """Of the steps that have been read since the freeze."""

    steps: Int[Array, ""]
    evidence: Int[Array, ""]
    missing: Int[Array, ""]  # evidence that lacks a value, or took another action than its arm's
    exposed: Int[Array, ""]  # evidence under the policy
    failed: Int[Array, ""]  # of those, the ones that were flagged or failed a threshold


class Frozen(NamedTuple):
    """The parts of the guard's terms that a recommendation reads, as they were at the freeze."""

    beta: Float[Array, ""]
    flags_left: Int[Array, ""]


class Comparison(eqx.Module):
    """One confirmation: the frozen policy, the tuning that is fixed with it, and the evidence."""

    start: Int[Array, ""]  # the number of steps before it
    is_sealed: Bool[Array, ""]  # false while earlier results may still teach the search
    action: Float[Array, " d"]  # NaN for the search's recommendation in each context
    frozen: Frozen
    delta: Float[Array, ""]
    length: Float[Array, ""]  # the steps that were left for it
    limits: Float[Array, "2 k"]  # of each average; (0, 1) for the other constraints
    span: Float[Array, "2 k"]  # for safety, M is clipped to this part of the limits
    centre: Float[Array, " k"]  # of Ŷ
    scale: Float[Array, " k"]  # 1 over its standard deviation, or 0 if it is constant
    regressors: Regressor  # one for each target
    noise: Float[Array, " targets"]  # the standard deviation around M; 0 while it is not known
    first_noise: Float[Array, " k"]  # the outcomes', as it was at the freeze
    warm_up: Tally  # of each target's values, while its noise is not known
    gains: Tally  # of each target's G
    worst_gains: Tally  # of each outcome's G, with a missing outcome at its worst
    counts: Counts
    excluded: Exclusion | None = None  # what the recommendation was frozen without

    @classmethod
    def create(
        cls,
        calibration: Calibration | None,
        limits: Float[Array, "2 k"],
        start: Array,
        steps: int,
        action: Array,
        frozen: Frozen,
        delta: Array,
    ) -> Self:
        count, dtype, zero = limits.shape[1], limits.dtype, jnp.zeros((), jnp.int32)
        values, predictions = jnp.full((1, 1 + count), jnp.nan, dtype), jnp.zeros((1, count), dtype)
        if calibration is not None:
            rows, predictions = calibration.rows, calibration.predictions
            values = jnp.column_stack([rows.objective, rows.outcome])
            values = jnp.where(rows.mask[:, :1], values, jnp.nan)
        centre, spread = moments(predictions, jnp.isfinite(values[:, 1]).astype(dtype), 0)
        scale = jnp.where(spread > CONSTANT * jnp.abs(centre), 1 / spread, 0)
        regressors, noise = jax.vmap(_fit, (None, 1))((predictions - centre) * scale, values)
        span = jnp.stack([predictions.min(axis=0), predictions.max(axis=0)])
        span += jnp.array([[-LEEWAY], [LEEWAY]], dtype) * noise[1:]
        empty = Tally(*jnp.zeros((3, 1 + count), dtype))
        return cls(
            start=start.astype(jnp.int32),
            is_sealed=jnp.array(False),
            action=action,
            frozen=frozen,
            delta=delta,
            length=(steps - start).astype(dtype),
            limits=limits,
            span=jnp.clip(jnp.nan_to_num(span), *limits),
            centre=centre,
            scale=scale,
            regressors=regressors,
            noise=noise,
            first_noise=noise[1:],
            warm_up=empty,
            gains=empty,
            worst_gains=Tally(*jnp.zeros((3, count), dtype)),
            counts=Counts(zero, zero, zero, zero, zero),
        )

    @property
    def rho(self) -> Float[Array, " targets"]:
        """ρ of the self-normalised bound. It is fixed before the target's first G is counted."""
        return RHO_SHARE * self.length * (2 * self.noise) ** 2

    @property
    def reach(self) -> Float[Array, " k"]:
        """c: no G of an average is below −c, as Y lies within the limits and M within its span."""
        return 2 * jnp.maximum(self.span[1] - self.limits[0], self.limits[1] - self.span[0])

    @property
    def rate(self) -> Float[Array, " k"]:
        """λ of the empirical Bernstein bound: the best at the end, for the history's noise."""
        rates = jnp.asarray(STAKES, self.delta.dtype)[:, None] / self.reach
        squares = self.length * (2 * self.first_noise) ** 2
        margins = empirical_bernstein_margin(squares, rates, self.reach, self.delta)
        return jnp.take_along_axis(rates, margins.argmin(axis=0)[None], axis=0)[0]

    def see_result(self, step: Array, result: Finished) -> Self:
        """Add one step's G to the sums, and only then let M learn from it."""
        arm = jnp.where(step >= self.start, result.arm, Arm.NONE)
        is_evidence, is_control = arm != Arm.NONE, (arm == Arm.CONTROL) | (arm == Arm.SAME_CONTROL)
        is_same, is_seen = arm >= Arm.SAME_POLICY, jnp.isfinite(result.values)
        sign = jnp.where(is_same, 0, jnp.where(is_control, -1, 1)).astype(self.delta.dtype)
        standard = jnp.clip(jnp.nan_to_num((result.prediction - self.centre) * self.scale), -5, 5)
        features = jnp.concatenate([jnp.stack([jnp.ones_like(sign), sign]), standard])
        middle = jax.vmap(Regressor.middle, (0, None))(self.regressors, features)

        gain = jnp.where(is_same, 0, 2 * sign * (result.values - middle))
        counts = is_evidence & (self.noise > 0) & jnp.isfinite(gain)
        worst = jnp.where(is_control, self.limits[1], self.limits[0])
        outcome = jnp.clip(jnp.where(is_seen[1:], result.values[1:], worst), *self.limits)
        worst_gain = 2 * sign * (outcome - jnp.clip(jnp.nan_to_num(middle[1:]), *self.span))

        learns = is_evidence & is_seen
        regressors = jax.vmap(Regressor.updated, (0, None, 0))(
            self.regressors, features, result.values
        )
        regressors = jax.vmap(_choose)(learns, regressors, self.regressors)
        warm_up = self.warm_up.add(result.values, learns & (self.noise == 0))
        spread = _standard_deviation(warm_up.squares / jnp.maximum(warm_up.size, 1), warm_up.mean)
        is_exposed = is_evidence & ~is_control
        more = (
            step >= self.start,
            is_evidence,
            is_evidence & ~is_same & ~is_seen.all(),
            is_exposed,
            is_exposed & result.has_failed,
        )
        return replace(
            self,
            regressors=regressors,
            noise=jnp.where((self.noise == 0) & (warm_up.size >= WARM_UP), spread, self.noise),
            warm_up=warm_up,
            gains=self.gains.add(gain, counts),
            worst_gains=self.worst_gains.add(worst_gain, is_evidence),
            counts=Counts(*(old + new for old, new in zip(self.counts, more, strict=True))),
        )

    def without_flags(self, when: Array) -> Self:
        """Forget which steps were flagged, as the bound that judged them was found to be wrong."""
        exposed, failed = (jnp.where(when, 0, x) for x in (self.counts.exposed, self.counts.failed))
        return replace(self, counts=self.counts._replace(exposed=exposed, failed=failed))


def _choose(use: Array, new: Regressor, old: Regressor) -> Regressor:
    return jax.tree.map(lambda a, b: jnp.where(use, a, b), new, old)


def _standard_deviation(variance: Array, level: Array) -> Array:
    """0 for a variance that is mere rounding, or that is not finite."""
    is_real = jnp.isfinite(variance) & (variance > (CONSTANT * level) ** 2)
    return jnp.where(is_real, jnp.sqrt(variance), 0)


def _fit(standard: Float[Array, "n k"], values: Float[Array, " n"]) -> tuple[Regressor, Array]:
    """Where M starts for one target, and the noise around it, from the history's calibration rows.

    It starts as a straight line in the one column of Ŷ that explains most. The history counts as
    one step for the level, which the policy will change, and as ten for the slopes.
    """
    use = jnp.isfinite(values)
    share = use.astype(values.dtype) / jnp.maximum(use.sum(), 1)
    level = dot(share, jnp.where(use, values, 0))
    centred = jnp.where(use, values - level, 0)
    slopes = dot(share * centred, standard)
    slopes = jnp.where(np.arange(len(slopes)) == jnp.argmax(jnp.abs(slopes)), slopes, 0)
    variance = dot(share, (centred - dot(standard, slopes)) ** 2)
    is_known = use.sum() >= WARM_UP
    doubt = jnp.array([1, 1, *[0.1] * len(slopes)], values.dtype) * jnp.where(is_known, 1, 10)
    weights = jnp.concatenate([jnp.stack([level, 0 * level]), slopes])
    noise = jnp.where(is_known, _standard_deviation(variance, level), 0)
    return Regressor(weights, jnp.diag(doubt), use.any()), noise
