"""A confirmation's frozen policy, and its evidence: an unbiased estimate of each step's gain.

A *target* is the objective or one constraint's oriented outcome. For a step whose target came to Y,

    G = 2(Y − M) if the coin offered it the policy,   and   G = −2(Y − M) if it was a control.

M may be any prediction that does not look at this step's coin. Given the unit, the mean of G is
then the unit's true gain τ, and G − τ is symmetric, whatever drifts and however the policy was
found. Results are read in the order of asking, so M may learn from all the earlier steps, even from
those that were still awaited when this one was asked.

That argument needs every step to stay in the arm that its coin chose. Who refuses an action, and
whose result is lost, may depend on how the unit would have done. So a known result counts whatever
action was taken (intention to treat), and τ is the gain of *offering* the policy. A missing result
is kept as its M, so that `decision` can fill it with whatever is worst.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.calibration import Calibration
from cpcjax._guard.confirmation import middle as middles
from cpcjax._guard.confirmation.middle import LEAST_ROWS, Middle, Moments, Past
from cpcjax._guard.confirmation.sequences import empirical_bernstein_margin
from cpcjax._guard.monitors.shift import ShiftMonitor
from cpcjax._guard.waiting import Evidence, net
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import dot
from cpcjax._records import Arm

DEPTH = 3  # of a rule, which so has at most eight leaves and three conditions for each
RHO_SHARE = 1 / 8  # of the V expected at the end, which makes the interval tightest in mid-course
STAKES = 1 / (1 + np.geomspace(0.02, 1e4, 48))  # the values of λc tried, which must be below 1
LEEWAY = 2.0  # standard deviations of the noise by which an average's M may leave the range of Ŷ
# The evidence falls into three groups, with these signs in G: under the policy, controls, and the
# steps of either arm at which the policy itself takes the baseline's action.
SIGNS = 1, -1, 0


class PolicyTree(NamedTuple):
    """A rule as arrays: a full binary tree, in which node i has the children 2i + 1 and 2i + 2.

    A unit goes to the second child if the sum of the node's columns of its context is above the
    node's cut. One column tests a number, and several one-hot columns test for a set of levels.
    """

    columns: Float[Numbers, "nodes c"]  # 1 for those that are summed, and 0 for the others
    cuts: Float[Numbers, " nodes"]
    actions: Float[Numbers, "leaves d"]  # NaN for the baseline's

    @property
    def stays(self) -> Bool[Array, " leaves"]:
        """Which leaves take the baseline's action."""
        return jnp.isnan(self.actions).any(axis=1)

    def action(self, context: Float[Array, " c"], baseline: Float[Array, " d"]) -> Array:
        is_above, node = dot(jnp.asarray(self.columns), context) > self.cuts, jnp.int32(0)
        for _ in range(DEPTH):
            node = 2 * node + 1 + is_above[node]
        leaf = node - len(self.cuts)
        return jnp.where(self.stays[leaf], baseline, jnp.asarray(self.actions)[leaf])


class FrozenTerms(NamedTuple):
    """All that a search's recommendation reads of the guard, as it was at the freeze."""

    beta: Float[Array, ""]
    flags_left: Int[Array, ""]
    calibration: Calibration | None
    shift: ShiftMonitor | None


class Policy(NamedTuple):
    """A rule, or else one action, or else the recommendation of a search that learns no more.

    A trial freezes a rule wherever it can. The pure functions cannot fit one, and hold the other
    two in one structure, so that either can be chosen under `jit`.
    """

    tree: PolicyTree | None
    action: Float[Array, " d"]  # NaN unless it is the same for every unit
    terms: FrozenTerms | None  # None beside a rule
    excluded: Exclusion | None  # what the recommendation was frozen without
    risks_no_flag: Bool[Array, ""]  # it is offered only where it is declared or certain to be safe

    @property
    def never_moves(self) -> Bool[Array, ""]:
        """Whether it is a rule that gives every unit the baseline's action."""
        return jnp.array(False) if self.tree is None else self.tree.stays.all()


class Tally(NamedTuple):
    """The count, mean and squared deviations of some values, by Welford's update."""

    size: Array
    mean: Array
    squares: Array

    def add(self, value: Array, use: Array) -> "Tally":
        size, offset = self.size + use, jnp.where(use, value - self.mean, 0)
        mean = self.mean + offset / jnp.maximum(size, 1)
        return Tally(size, mean, self.squares + offset * (offset - (mean - self.mean)))

    def plus(self, other: "Tally", use: Array) -> "Tally":
        """With the values of another tally too, if `use`."""
        other = Tally(*(jnp.where(use & (other.size > 0), x, 0) for x in other))
        size = self.size + other.size
        offset = jnp.where(other.size > 0, other.mean - self.mean, 0)
        shift = offset * other.size / jnp.maximum(size, 1)
        squares = self.squares + other.squares + self.size * shift * offset
        return Tally(size, self.mean + shift, squares)

    def times(self, multiple: Array) -> "Tally":
        """As if the same values had come `multiple` times."""
        return Tally(multiple * self.size, self.mean, multiple * self.squares)


class Counts(NamedTuple):
    """Of the steps that have been read since the freeze. A leading 3 is for the three groups."""

    steps: Int[Array, ""]
    evidence: Int[Array, " 3"]
    missing: Int[Array, " 3"]  # some value
    lost: Int[Array, "3 targets"]  # that target's value
    took_another: Int[Array, " 3"]
    judged: Int[Array, ""]  # evidence with every outcome that is not an average's
    events: Int[Array, " 2"]  # among the judged steps, and among the others
    failures: Int[Array, ""]  # of a threshold


class Sums(NamedTuple):
    """All that grows with the evidence."""

    counts: Counts
    gains: Tally  # of each target's G, where its value is known
    gaps: Tally  # of M where it is missing, for each group and target
    bounded_gains: Tally  # of each outcome's G with M clipped, for the safety of an average
    bounded_gaps: Tally  # the same for missing outcomes, at their worst

    @classmethod
    def empty(cls, outcomes: int, dtype: np.dtype) -> "Sums":
        each = 3, 1 + outcomes
        counts = (jnp.zeros(shape, jnp.int32) for shape in ((), 3, 3, each, 3, (), 2, ()))
        shapes = each[1:], each, (outcomes,), (outcomes,)
        return cls(Counts(*counts), *(Tally(*jnp.zeros((3, *x), dtype)) for x in shapes))

    def times(self, multiple: Array) -> "Sums":
        """As if the same steps had come `multiple` times."""
        counts, *tallies = self
        return Sums(Counts(*(multiple * x for x in counts)), *(x.times(multiple) for x in tallies))


class Comparison(eqx.Module):
    """One confirmation: the frozen policy, the tuning that is fixed with it, and the evidence."""

    start: Int[Array, ""]  # the number of steps before it
    is_sealed: Bool[Array, ""]  # false while earlier results may still teach the search
    policy: Policy
    delta: Float[Array, ""]
    length: Float[Array, ""]  # the steps that were left for it
    limits: Float[Array, "2 k"]  # of each average; (0, 1) for the other constraints
    span: Float[Array, "2 k"]  # for safety, M is clipped to this part of the limits
    middle: Middle
    noise: Float[Array, " targets"]  # the standard deviation around M; 0 while it is not known
    fitted_noise: Float[Array, " targets"]  # what M left of the rows that it started from
    first_noise: Float[Array, " k"]  # the outcomes' `noise`, as it was at the freeze
    warm_up: Tally  # of each target's values, while its noise is not known
    extremes: Float[Array, "2 targets"]  # the limits, or else the lowest and highest value seen
    is_objective: Bool[Array, " k"]  # whether the outcome has equalled the objective throughout
    sums: Sums
    expected_gain: Float[Array, " targets"]  # by the model, for the forecast alone; NaN if unknown
    is_average: tuple[bool, ...] = eqx.field(static=True)
    reads_context: bool = eqx.field(static=True)  # false if M reads Ŷ alone

    @classmethod
    def create(
        cls,
        policy: Policy,
        past: Past,
        told: Moments | None,
        limits: Float[Array, "2 k"],
        is_average: np.ndarray,
        may_drift: np.ndarray,
        start: Array,
        steps: Array | int,
        delta: Array,
    ) -> Self:
        """One with no evidence yet.

        Args:
            told: The steps so far, from which M starts. With None, M reads Ŷ alone.
            limits: Of each oriented outcome, or NaN for one that has none.
            may_drift: Which outcomes may lie anywhere within those, whatever the history shows.
        """
        dtype, values = limits.dtype, past.values
        middle, noise = middles.on_prediction(past)
        fitted_noise = jnp.full_like(noise, jnp.inf)
        if told is not None:
            middle, fitted_noise = middles.on_context(past, told)
        span = jnp.stack([past.predictions.min(axis=0), past.predictions.max(axis=0)])
        span += jnp.array([[-LEEWAY], [LEEWAY]], dtype) * noise[1:]
        noise = _narrowed(noise, fitted_noise)
        seen = jnp.vstack([values, jnp.pad(limits, ((0, 0), (1, 0)), constant_values=jnp.nan)])
        limits = jnp.where(is_average, limits, np.array([[0], [1]], dtype))
        guess = jnp.fmin(fitted_noise[1:], (limits[1] - limits[0]) / 4)
        return cls(
            start=start.astype(jnp.int32),
            is_sealed=jnp.array(False),
            policy=policy,
            delta=delta,
            length=(steps - start).astype(dtype),
            limits=limits,
            span=jnp.where(may_drift, limits, jnp.clip(jnp.nan_to_num(span), *limits)),
            middle=middle,
            noise=noise,
            fitted_noise=fitted_noise,
            first_noise=jnp.where(may_drift & (noise[1:] == 0), guess, noise[1:]),
            warm_up=Tally(*jnp.zeros((3, len(noise)), dtype)),
            extremes=jnp.stack([jnp.nanmin(seen, axis=0), jnp.nanmax(seen, axis=0)]),
            is_objective=_may_be_equal(values).all(axis=0),
            sums=Sums.empty(limits.shape[1], dtype),
            expected_gain=jnp.full_like(noise, jnp.nan),
            is_average=tuple(is_average.tolist()),
            reads_context=told is not None,
        )

    @property
    def cursor(self) -> Int[Array, ""]:
        """The first of its steps that has not been read. No earlier step can hold it up."""
        return self.start + self.sums.counts.steps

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

    @property
    def fills(self) -> Float[Array, "2 targets"]:
        """The lowest and the highest value that a missing result is taken to have had.

        An objective that is one of the outcomes has that outcome's limits.
        """
        shared = jnp.where(jnp.append(True, self.is_objective), self.extremes, jnp.nan)
        return self.extremes.at[:, 0].set(jnp.stack([jnp.nanmin(shared), jnp.nanmax(shared)]))

    def see_result(self, step: Array, result: Evidence) -> Self:
        """Add one step's G to the sums, and only then let M learn from it."""
        arm = jnp.where(step >= self.start, result.arm, Arm.NONE)
        group = jnp.stack([arm == Arm.POLICY, arm == Arm.CONTROL, arm >= Arm.SAME_POLICY])
        sign = jnp.sum(group * jnp.array(SIGNS, self.delta.dtype))
        is_seen = group.any() & jnp.isfinite(result.values)
        is_lost = group[:, None] & ~is_seen
        values = jnp.where(is_seen, result.values, jnp.nan)
        middle, has_noise, sums = self.middle.predict(result.covariates), self.noise > 0, self.sums
        # M is of the objective net of its cost, and the limits that fill a gap are of the objective
        # itself. So the cost, which is known even then, is moved from the value to M.
        middle -= net(jnp.zeros_like(middle), result.cost)

        worst = jnp.where(sign < 0, self.limits[1], self.limits[0])
        outcome = jnp.clip(jnp.where(is_seen[1:], values[1:], worst), *self.limits)
        bounded = 2 * sign * (outcome - jnp.clip(middle[1:], *self.span))
        is_judged = group.any() & jnp.all(is_seen[1:] | np.array(self.is_average))
        more = Counts(
            steps=step >= self.start,
            evidence=group,
            missing=is_lost.any(axis=1),
            lost=is_lost,
            took_another=group & result.took_another,
            judged=is_judged,
            events=group.any() & result.is_event & jnp.stack([is_judged, ~is_judged]),
            failures=group.any() & result.fails_threshold,
        )
        sums = Sums(
            counts=jax.tree.map(jnp.add, sums.counts, more),
            gains=sums.gains.add(2 * sign * (values - middle), is_seen & has_noise),
            gaps=sums.gaps.add(middle, is_lost & has_noise),
            bounded_gains=sums.bounded_gains.add(bounded, is_seen[1:]),
            bounded_gaps=sums.bounded_gaps.add(bounded, is_lost.any(axis=0)[1:]),
        )

        warm_up = self.warm_up.add(net(values, result.cost), is_seen & ~has_noise)
        variance = warm_up.squares / jnp.maximum(warm_up.size, 1)
        spread = _narrowed(middles.standard_deviation(variance, warm_up.mean), self.fitted_noise)
        lowest, highest = jnp.fmin(self.extremes[0], values), jnp.fmax(self.extremes[1], values)
        return replace(
            self,
            middle=self.middle.learn(sign, result.covariates, net(values, result.cost), is_seen),
            noise=jnp.where(~has_noise & (warm_up.size >= LEAST_ROWS), spread, self.noise),
            warm_up=warm_up,
            extremes=jnp.stack([lowest, highest]),
            is_objective=self.is_objective & _may_be_equal(values),
            sums=sums,
        )


def _narrowed(noise: Array, fitted: Array) -> Array:
    """The noise, less what M explains. A wild result of the search can only inflate `fitted`, and
    an objective with no noise brings it to 0, so it is trusted only within a range."""
    return jnp.clip(fitted, noise / 10, noise)


def _may_be_equal(values: Float[Array, "*n targets"]) -> Bool[Array, "*n k"]:
    """For each outcome: whether it equals the objective, or one of the two is missing."""
    objective, outcomes = values[..., :1], values[..., 1:]
    return ~(jnp.abs(objective - outcomes) > middles.rounding(outcomes))
