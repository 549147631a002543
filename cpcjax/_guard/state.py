"""What the guard holds, and how it starts.

`init` does the fitting, which does not depend on α, ε, η or ω, so a sweep does it once for each
seed. `start` takes those numbers, opens the ledgers, and is cheap.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax import schedule
from cpcjax._guard import rounding
from cpcjax._guard.calibration import Calibration, calibrate
from cpcjax._guard.confirmation.comparison import Comparison, Policy
from cpcjax._guard.confirmation.middle import Moments
from cpcjax._guard.monitors import changepoint
from cpcjax._guard.monitors.monitor import Monitor
from cpcjax._guard.monitors.outcome import OutcomeMonitor
from cpcjax._guard.monitors.shift import ShiftMonitor
from cpcjax._guard.promises import average, budget
from cpcjax._guard.promises.average import AverageLedger
from cpcjax._guard.promises.budget import Fixed
from cpcjax._guard.promises.each_step import FlagLedger
from cpcjax._guard.promises.ledger import Allowance, Exposure, Horizon, Ledger
from cpcjax._guard.promises.randomised import CONTROL, RandomisedLedger
from cpcjax._guard.waiting import Backlog, Waiting
from cpcjax._inputs import constraints as kinds
from cpcjax._inputs.candidates import Box, Costs
from cpcjax._inputs.constraints import Constraint, Lipschitz
from cpcjax._inputs.randomness import Stream, table_hash
from cpcjax._inputs.rows import Layout, Rows
from cpcjax._inputs.settings import Settings, unchecked
from cpcjax._inputs.task import Inputs
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import Scalar, cast, effective_size
from cpcjax._reasons import Reason


class Ledgers(NamedTuple):
    """One ledger for each kind of promise. With averages alone, the flags' budget is 0."""

    each_step: FlagLedger
    average: AverageLedger | None = None
    randomised: RandomisedLedger | None = None

    def present(self) -> list[Ledger]:
        return [self.each_step, *self.allowances()]

    def allowances(self) -> list[Allowance]:
        return [ledger for ledger in self[1:] if ledger is not None]

    def allowance(self, k: int) -> Allowance:
        """The ledger of this constraint, which is an average."""
        return next(ledger for ledger in self.allowances() if ledger.is_average[k])

    def map(self, change: Callable[[Any], Any]) -> "Ledgers":
        return Ledgers._make(ledger and change(ledger) for ledger in self)


class Monitors(NamedTuple):
    """Each is None where nothing would heed it."""

    shift: ShiftMonitor | None
    changepoint: Monitor | None
    outcome: OutcomeMonitor | None = None

    def map(self, change: Callable[[Monitor], Monitor]) -> "Monitors":
        return jax.tree.map(change, self, is_leaf=lambda node: isinstance(node, Monitor))


def is_alarmed(monitor: Monitor | None, step: Array) -> Bool[Array, ""]:
    return jnp.array(False) if monitor is None else monitor.is_alarmed(step)


class Guard(eqx.Module):
    """The counts that the guarantee is about, and all that is needed to keep them."""

    step: Int[Array, ""]  # steps told
    status: Int[Array, ""]  # 0, or the `Reason` why every step will fall back
    epsilon: Float[Array, " m"]  # for each baseline
    settings: Settings
    constraints: tuple[Constraint, ...]
    layout: Layout
    key: Array
    coins: Array  # the key of the coins that make steps controls
    candidates: Float[Array, "N d"] | Box
    grain: rounding.Grain
    calibration: Calibration | None  # None if no constraint needs it, or has a history to use
    ledgers: Ledgers
    monitors: Monitors
    waiting: Waiting | None  # None in a simulation where no outcome is late
    told: Moments | None  # the steps so far, for M; None in a simulation with no confirmation
    backlog: Backlog | None = None  # None with `waiting`, or if nothing reads results in order
    comparison: Comparison | None = None  # None until a confirmation is asked for
    costs: Costs | None = None  # for the verdict's gain; no promise is about them
    granted: Int[Array, ""] | None = None  # T, if the arrays have room for more

    @property
    def steps(self) -> Int[Array, ""] | int:
        """T, the number of steps that the promises are now about."""
        return self.settings.steps if self.granted is None else self.granted

    @property
    def may_extend(self) -> bool:
        """Under `confidence`, the flags make room for the misses of a number of steps that is
        fixed beforehand."""
        return self.settings.confidence is None or bool(self.averaged.all())

    @property
    def dtype(self) -> np.dtype:
        return self.epsilon.dtype

    @property
    def flags(self) -> Int[Array, ""]:
        return self.ledgers.each_step.flags

    @property
    def schedule(self) -> schedule.Schedule:
        return self.ledgers.each_step.schedule

    @property
    def safe_actions(self) -> Float[Array, "s d"]:
        return self.ledgers.each_step.safe_actions

    @property
    def lipschitz(self) -> Lipschitz | None:
        return self.ledgers.each_step.lipschitz

    @property
    def issued(self) -> Int[Array, ""]:
        """Steps told or awaited: the number of the next one."""
        return self.step if self.waiting is None else self.step + self.waiting.size

    @property
    def awaited(self) -> Exposure:
        """What the awaited steps would cost, if every one turned out badly."""
        return Exposure.none(self.omega) if self.waiting is None else self.waiting.total

    @property
    def most_flags(self) -> Int[Array, ""]:
        return self.flags + self.awaited.flags

    @property
    def signs(self) -> Float[Array, " k"]:
        return kinds.signs(self.constraints, self.dtype)

    @property
    def relative(self) -> np.ndarray:
        """Which constraints compare with the baseline."""
        return kinds.relative(self.constraints)

    @property
    def averaged(self) -> np.ndarray:
        """Which of those hold on average, and so flag no step."""
        return kinds.averaged(self.constraints)

    @property
    def historical(self) -> np.ndarray:
        """Which rest on the history: all but the thresholds and the randomised averages."""
        return kinds.historical(self.constraints)

    @property
    def control(self) -> Scalar | None:
        """The chance of a control, outside a confirmation."""
        is_needed = self.settings.control is None and kinds.randomised(self.constraints).any()
        return CONTROL if is_needed else self.settings.control

    @property
    def may_renew(self) -> bool:
        """Whether the promises would survive a new calibration."""
        return self.settings.confidence is None and not np.any(self.averaged & self.historical)

    @property
    def bounded(self) -> np.ndarray:
        """Which need a conformal bound: those that compare each step with the baseline."""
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

    @property
    def doubts_the_history(self) -> Bool[Array, ""]:
        """Whether a monitor has found the run to be unlike the history."""
        shift, outcome = self.monitors.shift, self.monitors.outcome
        return is_alarmed(shift, self.issued) | is_alarmed(outcome, self.issued)

    @property
    def policy(self) -> Policy | None:
        """The one that is frozen, or that is scheduled to be."""
        return None if self.comparison is None else self.comparison.policy

    @property
    def has_a_rule(self) -> bool:
        """Whether a rule is frozen. That is known while compiling, so the search is left out."""
        return self.policy is not None and self.policy.tree is not None

    @property
    def margins(self) -> dict[str, Array] | None:
        """The averages' margins, for a trial's file."""
        return {k: x for one in self.ledgers.allowances() for k, x in one.stored().items()} or None

    def alarms(self) -> int:
        """On the host: how many of the alarms that call for a warning are on."""
        shift, outcome = self.monitors.shift, self.monitors.outcome
        on = [] if shift is None else shift.has_shifted.tolist() + shift.has_strayed.tolist()
        return sum(on) + (outcome is not None and bool(outcome.has_risen))

    def is_overspent(self) -> bool:
        """On the host: whether more has been risked than the promises allow."""
        return any(ledger.is_overspent(self.awaited) for ledger in self.ledgers.present())

    def halted(self, reason: Reason, when: Array | bool = True) -> "Guard":
        """The guard, with every later step made to fall back for this reason."""
        return replace(self, status=jnp.where(when, jnp.int32(reason), self.status))

    def extended(self, steps: Int[Array, ""]) -> "Guard":
        """The guard, with so many steps granted in all. What is spent stays spent."""
        return replace(self, granted=steps, ledgers=self.ledgers.map(lambda x: x.extended(steps)))

    def without_waiting(self) -> "Guard":
        """For a simulation in which every outcome is told before the next step is asked."""
        return replace(self, waiting=None, backlog=None)

    def salted(self, salt: Numbers) -> "Guard":
        """The guard, with other coins than one that has the same seed and another salt."""
        return replace(self, coins=jax.random.fold_in(self.coins, salt))

    def as_stored(self, margins: Mapping[str, np.ndarray] | None) -> "Guard":
        """The guard of a trial, with the margins that its file holds, if it holds any."""
        # ε and η are in the ledgers by now. Without them here, a new trial and a reopened one have
        # one structure, and so share their programs.
        settings, ledgers = unchecked(self.settings, epsilon=None, eta=None), self.ledgers
        if margins is not None:
            ledgers = ledgers.map(lambda x: x.restored(margins) if isinstance(x, Allowance) else x)
        return replace(self, settings=settings, ledgers=ledgers)

    def with_values(self, values: Mapping[str, Numbers]) -> "Guard":
        """The guard, with the user's functions tabulated for the rows that it is about to see."""
        if self.calibration is None or not values:
            return self

        def tables(calibration: Calibration) -> list[np.ndarray]:
            owners = {"predictor": calibration, "scale": calibration}
            return [getattr(owners.get(x, calibration.weigher), x).values for x in values]

        def tabulated(node: object) -> object:
            is_one = isinstance(node, Calibration)
            return eqx.tree_at(tables, node, list(values.values())) if is_one else node

        both = self.calibration, self.comparison  # a frozen recommendation has its own calibration
        now, then = jax.tree.map(tabulated, both, is_leaf=lambda x: isinstance(x, Calibration))
        return replace(self, calibration=now, comparison=then)

    def reading_results(self) -> "Guard":
        """The guard, ready to read results in order from the next step on, and to test them."""
        steps, monitors, backlog = self.settings.steps, self.monitors, self.backlog
        if monitors.outcome is None and self.historical.any():
            given = self.historical, self.settings.drift, Stream.RANKS.of(self.key), self.dtype
            monitors = monitors._replace(outcome=OutcomeMonitor.create(steps, *given))
        if backlog is None and self.waiting is not None:
            backlog = Backlog.empty(steps, self.omega, self.issued, bool(self.ledgers.randomised))
        return replace(self, monitors=monitors, backlog=backlog)


def init(
    inputs: Inputs, settings: Settings, key: Array, always_check: bool
) -> tuple[Guard, Bool[Array, "n m"]]:
    """Calibrate the bound. The guard allows nothing until `start`.

    With `always_check`, overlap is checked even under rules that do not enforce it, for a warning.
    Also returns which rows of the history each baseline could have produced.
    """
    rows, constraints, dtype = inputs.rows, inputs.constraints, inputs.safe_actions.dtype
    calibration, shift, policy, status = None, None, rows.mask, jnp.int32(0)
    needs_history = kinds.historical(constraints).any()
    can_predict = inputs.train_rows or (inputs.predictor and inputs.has_outcomes and len(rows))
    if needs_history or (kinds.randomised(constraints).any() and can_predict):
        calibration, policy = calibrate(inputs, settings)
        status = jnp.where(calibration.has_valid_weights, 0, Reason.INVALID_WEIGHT)
        if needs_history and (always_check or settings._switches.enforces_overlap):
            shift = ShiftMonitor.create(calibration, settings, key)
    given = inputs.candidates, calibration and calibration.scores
    is_sound = _all_finite(given) & are_sound(rows, constraints, inputs.has_outcomes)
    zero, no_tolerance = jnp.zeros((), jnp.int32), jnp.zeros(len(constraints), dtype)
    no_flags = FlagLedger(
        flags=zero,
        schedule=schedule.init(settings.steps, jnp.zeros((), dtype)),
        fixed_beta=None,
        omega=no_tolerance,
        safe_actions=inputs.safe_actions,
        lipschitz=inputs.lipschitz,
        is_relative=tuple(kinds.relative(constraints).tolist()),
        is_average=tuple(kinds.averaged(constraints).tolist()),
    )
    guard = Guard(
        step=zero,
        status=jnp.where(is_sound, status, Reason.INVALID_HISTORY).astype(jnp.int32),
        epsilon=jnp.zeros(inputs.layout.baselines, dtype),
        settings=settings,
        constraints=constraints,
        layout=inputs.layout,
        key=key,
        coins=Stream.CONTROL.of(key),
        candidates=inputs.candidates,
        grain=rounding.measure(inputs.candidates),
        calibration=calibration,
        ledgers=Ledgers(no_flags),
        monitors=Monitors(shift, changepoint.create(inputs, settings, key)),
        waiting=Waiting.empty(settings.steps, Exposure.none(no_tolerance)),
        told=Moments.empty(len(constraints), inputs.layout.context_size, dtype),
        costs=None if inputs.costs is None else Costs(inputs.candidates, inputs.costs),  # type: ignore[arg-type]
    )
    return guard, policy > 0


def with_own_coins(guard: Guard, inputs: Inputs) -> Guard:
    """Mix the tables into the coins, or all runs that keep the default seed would toss the same."""
    if not guard.settings._switches.salts_coins:
        return guard
    if not isinstance(inputs.candidates, Box):
        guard = guard.salted(table_hash(inputs.candidates))
    rows = inputs.rows
    told = rows.outcome if inputs.has_outcomes else rows.context
    return guard.salted(table_hash(told, used=rows.used)) if told.size else guard


def _all_finite(tree: object) -> Array:
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def are_sound(rows: Rows, constraints: tuple[Constraint, ...], has_outcomes: bool = True) -> Array:
    """What the host checks of a history, for one that was traced then."""
    outside = rows.used[:, None] & kinds.are_outside(rows.outcome, constraints)
    return _all_finite((rows.inputs, rows.outcome if has_outcomes else ())) & ~outside.any()


def start(
    guard: Guard, settings: Settings, exact: Array | bool = False, fixed: Fixed | None = None
) -> Guard:
    """Take α, ε, η and ω. With `exact`, the bound will be the true counterfactual, so ε = 0."""
    guard = replace(guard, settings=cast(settings, guard.dtype))
    horizon = Horizon(guard.steps, settings.batch + settings.delay, 1.0, settings.steps)
    guard = open_ledgers(guard, horizon, exact, fixed)
    has_closed_steps = guard.averaged.any() and settings._switches.closes_steps
    if not has_closed_steps and guard.control is None:
        return guard
    guard = guard.reading_results()
    if (monitor := guard.monitors.outcome) is not None:  # an exact bound rests on no history
        monitor = replace(monitor, since=jnp.where(exact, settings.steps, monitor.since))
    return replace(guard, monitors=guard.monitors._replace(outcome=monitor))


def open_ledgers(
    guard: Guard, horizon: Horizon, exact: Array | bool = False, fixed: Fixed | None = None
) -> Guard:
    """The guard with ε chosen and with empty ledgers, for its settings and a trial of this size."""
    settings, calibration, count = guard.settings, guard.calibration, int(guard.bounded.sum())
    rows = jnp.zeros_like(guard.epsilon)
    if calibration is not None:
        rows = horizon.copies * calibration.rows.mask.sum(0, guard.dtype)
    is_weighted = calibration is not None and calibration.weigher.is_weighted
    eta = settings.eta if fixed is None else jnp.asarray(fixed.eta)
    given = rows, count, is_weighted, _tolerance(guard), jnp.nan if eta is None else eta
    epsilon = budget.choose_epsilon(settings, horizon, *given)
    if fixed is not None:
        stated = budget.for_each_baseline(fixed.epsilon, rows)
        epsilon = jnp.where(jnp.isnan(stated), epsilon, stated)
    epsilon = jnp.where(exact | (count == 0), 0, epsilon)
    fixed = None if guard.averaged.all() else fixed  # there a stored η is only the 1 from below
    plan = budget.plan_flags(settings, horizon, epsilon, rows, count, fixed)
    if guard.averaged.all():  # nothing can be flagged, so any α will do
        eta = jnp.ones_like(plan.eta)
        plan = replace(plan, eta=eta, valid=jnp.array(True), budget=jnp.zeros_like(plan.budget))
    flags = replace(
        guard.ledgers.each_step,
        flags=jnp.zeros_like(guard.flags),
        schedule=plan,
        fixed_beta=None if settings._fixed_beta is None else jnp.asarray(settings._fixed_beta),
        omega=guard.omega,
    )
    ledgers = Ledgers(flags, *_open_allowances(guard, horizon, exact))
    is_valid = plan.valid & budget.in_range(settings, epsilon)
    is_valid &= jnp.all(jnp.isfinite(guard.omega) & (guard.omega >= 0))
    if guard.lipschitz is not None:
        is_valid &= ~jnp.any(guard.lipschitz.constants < 0)
    guard = replace(guard, epsilon=epsilon, ledgers=ledgers)
    if ledgers.randomised is not None:
        guard = guard.halted(Reason.NO_CONTROLS, when=guard.control == 0)
    return guard.halted(Reason.INVALID_SETTINGS, when=~is_valid)


def _open_allowances(
    guard: Guard, horizon: Horizon, exact: Array | bool
) -> tuple[AverageLedger | None, RandomisedLedger | None]:
    """The averages share the chance of failure equally. One that rests on the history splits its
    share in two."""
    settings, omega, by_history, by_controls = guard.settings, guard.omega, None, None
    chance = settings.alpha if settings.confidence is None else 1 - settings.confidence
    share = chance / max(int(guard.averaged.sum()), 1)

    def shared(is_own: np.ndarray) -> dict[str, Any]:
        worst, best = jnp.where(is_own, kinds.oriented_limits(guard.constraints, omega.dtype, 0), 0)
        found = {"worst": worst, "best": best, "spent": jnp.zeros_like(omega), "omega": omega}
        steps = jnp.asarray(horizon.steps, jnp.int32)
        return found | {"steps": steps, "is_average": tuple(is_own.tolist())}

    if (is_own := guard.averaged & guard.historical).any() and guard.calibration is not None:
        closes_steps = jnp.logical_not(exact) & settings._switches.closes_steps
        given = guard.calibration, horizon, share / 2, closes_steps, exact
        by_history = average.open_ledger(shared(is_own), *given)
    if (is_own := kinds.randomised(guard.constraints)).any() and guard.control is not None:
        by_controls = RandomisedLedger.open(shared(is_own), guard.control, share, exact)
    return by_history, by_controls


def _tolerance(guard: Guard) -> Float[Array, ""]:
    """The tightest ω, in standard deviations of the training rows' residuals; ∞ without them."""
    if guard.calibration is None or len(guard.calibration.training) < 2:
        return jnp.array(jnp.inf, guard.dtype)
    residuals, used = guard.calibration.residuals, guard.calibration.training.used
    ratio = guard.omega / jnp.std(residuals, axis=0, where=used[:, None])
    return jnp.min(ratio, where=guard.bounded & ~jnp.isnan(ratio), initial=jnp.inf)
