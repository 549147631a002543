"""What the guard holds, and how it starts.

`init` does the fitting, which does not depend on α, ε, η or ω, so a sweep does it once a seed.
`start` takes those numbers and is cheap.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax import schedule
from cpcjax._guard import average, budget, changepoint, rounding, waiting, watch
from cpcjax._guard.calibration import Calibration, calibrate
from cpcjax._guard.waiting import Waiting
from cpcjax._guard.watch import Watch
from cpcjax._inputs.arrange import Inputs
from cpcjax._inputs.constraints import (
    Constraint,
    are_outside,
    averaged,
    read_slopes,
    relative,
    signs,
)
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import cast, effective_size
from cpcjax._reasons import Reason


class Guard(eqx.Module):
    """The counts that the guarantee is about, and all that is needed to keep them."""

    step: Int[Array, ""]  # steps told
    flags: Int[Array, ""]
    status: Int[Array, ""]  # 0, or the `Reason` why every step will fall back
    epsilon: Float[Array, " m"]  # for each baseline
    schedule: schedule.Schedule
    settings: Settings
    constraints: tuple[Constraint, ...]
    layout: Layout
    key: Array
    safe_actions: Float[Array, "s d"]
    calibration: Calibration | None  # None if every constraint has a threshold
    account: average.Account | None  # None unless a constraint is an average
    slopes: Float[Array, "k d"] | None  # None unless one has a vouched slope
    waiting: Waiting | None  # None in a simulation where no outcome is late
    grain: rounding.Grain
    watch: Watch | None  # None if nothing would heed it
    detector: changepoint.Detector | None
    adapted: Bool[Array, ""]  # whether a changepoint at a known time has been answered

    @property
    def dtype(self) -> np.dtype:
        return self.safe_actions.dtype

    @property
    def issued(self) -> Int[Array, ""]:
        """Steps told or awaited: the number of the next one."""
        return self.step if self.waiting is None else self.step + self.waiting.size

    @property
    def most_flags(self) -> Int[Array, ""]:
        """The flags, if every awaited step turns out badly."""
        return self.flags if self.waiting is None else self.flags + self.waiting.at_risk

    @property
    def worst_awaited_cost(self) -> Array | float:
        return 0.0 if self.waiting is None else self.waiting.worst_cost

    @property
    def signs(self) -> Float[Array, " k"]:
        return signs(self.constraints, self.dtype)

    @property
    def relative(self) -> np.ndarray:
        """Which constraints compare with the baseline."""
        return relative(self.constraints)

    @property
    def averaged(self) -> np.ndarray:
        """Which of those hold on average, and so flag no step."""
        return averaged(self.constraints)

    @property
    def bounded(self) -> np.ndarray:
        """Which need a conformal bound: the rest of those."""
        return self.relative & ~self.averaged

    @property
    def omega(self) -> Float[Array, " k"]:
        """Each constraint's tolerance; 0 for a threshold."""
        each = [
            0 if c.threshold is not None else self.settings.omega if c.omega is None else c.omega
            for c in self.constraints
        ]
        return jnp.array(each, self.dtype)

    @property
    def total_epsilon(self) -> Float[Array, ""]:
        """Σε, over every baseline and every constraint that needs a bound."""
        return self.epsilon.sum() * int(self.bounded.sum())

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        if self.calibration is None:
            return jnp.zeros_like(self.epsilon)
        return effective_size(self.calibration.weights(self.settings.drift, self.issued))


def init(inputs: Inputs, settings: Settings, key: Array, always_watch: bool) -> tuple[Guard, Rows]:
    """Calibrate the bound. The guard allows nothing until `start`.

    With `always_watch`, overlap is watched even under rules that do not enforce it, for a warning.
    Also returns x₀, the last row that the first baseline could have produced, if there is one.
    """
    rows, dtype = inputs.rows, inputs.safe_actions.dtype
    calibration, policy, status = None, rows.mask, jnp.int32(0)
    if relative(inputs.constraints).any():
        calibration, policy = calibrate(inputs, settings)
        status = jnp.where(calibration.has_valid_weights, 0, Reason.INVALID_WEIGHT)
    given = inputs.candidates, calibration and calibration.scores
    sound = _all_finite(given) & are_sound(rows, inputs.constraints)
    zero, watches = jnp.zeros((), jnp.int32), always_watch or settings.preset._enforces_overlap
    guard = Guard(
        step=zero,
        flags=zero,
        status=jnp.where(sound, status, Reason.INVALID_HISTORY).astype(jnp.int32),
        epsilon=jnp.zeros(inputs.layout.baselines, dtype),
        schedule=schedule.init(settings.steps, jnp.zeros((), dtype)),
        settings=settings,
        constraints=inputs.constraints,
        layout=inputs.layout,
        key=key,
        safe_actions=inputs.safe_actions,
        calibration=calibration,
        account=None,
        waiting=waiting.init(settings.steps, len(inputs.constraints), dtype),
        slopes=read_slopes(inputs.constraints, inputs.layout, dtype),
        grain=rounding.measure(inputs.candidates),
        watch=watch.init(calibration, settings, key) if calibration and watches else None,
        detector=changepoint.init(inputs, settings, key),
        adapted=jnp.array(False),
    )
    first = rows[len(rows) - 1 - jnp.argmax(policy[::-1, :1] > 0, axis=0)] if len(rows) else rows
    return guard, first


def _all_finite(tree: object) -> Array:
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def are_sound(rows: Rows, constraints: tuple[Constraint, ...]) -> Bool[Array, ""]:
    """What the host checks of a history, for one that was traced then."""
    outside = rows.used[:, None] & are_outside(rows.outcome, constraints)
    return _all_finite((rows.inputs, rows.outcome)) & ~outside.any()


def start(guard: Guard, settings: Settings, exact: Array | bool = False) -> Guard:
    """Take α, ε, η and ω. With `exact`, the bound will be the true counterfactual, so ε = 0."""
    guard = replace(guard, settings=cast(settings, guard.dtype))
    settings, calibration, count = guard.settings, guard.calibration, int(guard.bounded.sum())
    rows = jnp.zeros_like(guard.epsilon)
    if calibration is not None:
        rows = calibration.rows.mask.sum(0, guard.dtype)
    weighted = calibration is not None and calibration.weigher.is_weighted
    epsilon = budget.choose_epsilon(settings, rows, count, weighted, _tolerance(guard))
    epsilon = jnp.where(exact | (count == 0), 0, epsilon)
    plan = budget.plan_flags(settings, epsilon, rows, count)
    if settings.beta is not None:
        plan = replace(plan, valid=jnp.array(True), budget=jnp.int32(settings.steps))
    if guard.averaged.all():  # nothing can be flagged, so any α will do
        eta = jnp.ones_like(plan.eta)
        plan = replace(plan, eta=eta, valid=jnp.array(True), budget=jnp.zeros_like(plan.budget))
    valid = plan.valid & budget.in_range(settings, epsilon)
    valid &= jnp.all(jnp.isfinite(guard.omega) & (guard.omega >= 0))
    if guard.slopes is not None:
        valid &= ~jnp.any(guard.slopes < 0)
    if calibration is not None and guard.averaged.any():
        chance = settings.alpha if settings.confidence is None else 1 - settings.confidence
        account = average.open_account(calibration, guard.constraints, settings.steps, chance)
        guard = replace(
            guard,
            account=account._replace(
                reserve=jnp.where(exact, 0, account.reserve), toll=jnp.where(exact, 0, account.toll)
            ),
        )
    status = jnp.where(valid, guard.status, Reason.INVALID_SETTINGS).astype(jnp.int32)
    return replace(guard, epsilon=epsilon, schedule=plan, status=status)


def _tolerance(guard: Guard) -> Float[Array, ""]:
    """The tightest ω, in deviations of the training rows' residuals; ∞ with too few such rows."""
    if guard.calibration is None or len(guard.calibration.training) < 2:
        return jnp.array(jnp.inf, guard.dtype)
    residuals, used = guard.calibration.residuals, guard.calibration.training.used
    ratio = guard.omega / jnp.std(residuals, axis=0, where=used[:, None])
    return jnp.min(ratio, where=guard.bounded & ~jnp.isnan(ratio), initial=jnp.inf)
