"""The check before a trial starts: what its settings and history allow."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax import conformal
from cpcjax._guard.state import Guard
from cpcjax._inputs.values import Data
from cpcjax._trial.forecast import forecast
from cpcjax._trial.preflight import doubts
from cpcjax._trial.promises import HEADING, Promise, compare, on_average

NEARLY_ALL = 0.9


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Each figure is that of the worst baseline and constraint. `print` it for a report."""

    budget: int  # the most flags that the trial can take
    alpha_prime: float
    epsilon: float
    eta: float
    rows_needed: int  # equally weighted calibration rows for a finite bound
    calibration_rows: int
    effective_sample_size: float
    infinite_share: float  # of steps like the weighted calibration rows
    margin: float  # the median of bound − Ŷ
    omega: float
    pass_share: float  # how often an action just as good as the baseline's would escape a flag
    warnings: tuple[str, ...]
    promises: tuple[Promise, ...] = ()  # the smallest ω under each; see `Promise`
    fallback_share: float = math.nan  # a forecast, to about 0.15; NaN if the history cannot tell

    def __str__(self) -> str:
        rows = {
            "flag budget": f"{self.budget} (alpha' = {self.alpha_prime:.4g}, eta = {self.eta:.4g})",
            "calibration rows": f"{self.calibration_rows} "
            f"({self.rows_needed} needed for epsilon = {self.epsilon:.4g})",
            "effective sample size": f"{self.effective_sample_size:.1f}",
            "infinite bounds": f"{self.infinite_share:.0%} of steps",
            "margin of the bound": f"{self.margin:.4g}, beside omega = {self.omega:.4g}",
            "an equally good action": f"passes {self.pass_share:.0%} of the time",
            "fallbacks to expect": "the history cannot tell"
            if math.isnan(self.fallback_share)
            else f"about {self.fallback_share:.0%} of steps, if some action is better",
        }
        lines = [f"{name:<24}{value}" for name, value in rows.items()]
        lines = lines[: None if self.epsilon else int(self.budget > 0)]
        lines += [HEADING, *map(str, self.promises)] if self.promises else []
        return "\n".join(lines + [f"warning: {w}" for w in self.warnings])


@jax.jit
def _rehearse(guard: Guard) -> tuple[Array, ...]:
    """Treat each calibration row as a step: its share, margins, and how far it would clear them."""
    calibration = guard.calibration
    assert calibration is not None and calibration.table is not None
    weights = calibration.weights()
    over_rows = jax.vmap(conformal.quantile, (None, None, 0))
    if len(weights) > 512:  # evenly spaced in weight, so the rows kept stand for equal shares
        marks = (jnp.arange(512) + 0.5) / 512
        index = jax.vmap(lambda w: jnp.searchsorted(jnp.cumsum(w) / w.sum(), marks), 1)(weights)
        share = jnp.ones(index.shape)
    else:
        index, share = jnp.tile(jnp.arange(len(weights)), (weights.shape[1], 1)), weights.T
    tests = jnp.take_along_axis(weights.T, index, axis=1)
    quantiles = jax.vmap(jax.vmap(over_rows, (0, None, None), 1))(
        calibration.table, guard.epsilon, tests
    )
    rows = calibration.rows
    spread = jnp.ones_like(rows.outcome) * calibration.unit(rows.context, rows.action)
    margins = spread[index] * quantiles
    return share, margins, (spread * calibration.scores)[index] - margins + guard.omega


def make_plan(guard: Guard, population: Data, candidates: Data) -> Plan:
    """`population` holds unlabelled contexts of the trial, or is None."""
    warnings, rows, needed = doubts(guard, population), 0, 0
    epsilon, infinite, margin, omega, passes = 0.0, 0.0, 0.0, 0.0, 1.0
    if guard.settings.beta is not None:
        warnings.append("a fixed beta has no rate guarantee")
    promises, fallbacks = compare(guard, candidates), math.nan
    if guard.calibration is not None and guard.bounded.any():
        counts, epsilons = jax.device_get((guard.calibration.rows.mask.sum(axis=0), guard.epsilon))
        shortest = np.argmin((counts + 1) * epsilons)
        rows, epsilon = int(counts[shortest]), float(epsilons[shortest])
        needed = math.ceil(1 / epsilon - 1 - 1e-9)
        share, margins, clearance = jax.device_get(_rehearse(guard))
        share = (share + 1e-300) / (share + 1e-300).sum(axis=1, keepdims=True)
        if not warnings:  # steps that are unlike the history would fall back too
            fallbacks = forecast(guard, candidates, share, clearance).share
        passing = np.where(guard.bounded, np.einsum("mn,mnk->mk", share, clearance >= 0), 2)
        baseline, k = np.unravel_index(passing.argmin(), passing.shape)
        passes, omega = float(passing[baseline, k]), float(guard.omega[k])
        margin = float(
            np.quantile(
                margins[baseline, :, k], 0.5, weights=share[baseline], method="inverted_cdf"
            )
        )
        infinite = float(np.sum(share * np.isinf(margins[..., k]), axis=1).max())
        if guard.constraints[k].lipschitz is not None and promises[-1].omega <= omega:
            pass  # some moves need no bound
        elif infinite >= NEARLY_ALL:
            clipped = guard.constraints[k].limits is not None
            warnings.append(
                f"the bound is infinite, so nearly every step would "
                f"{'be held to the limits' if clipped else 'fall back'}: epsilon needs "
                f"{needed} effective calibration rows; add history or raise epsilon"
            )
        elif passes <= 1 - NEARLY_ALL:
            warnings.append(
                f"nearly every step would fall back, unless an action beats the baseline by about "
                f"{margin - omega:.3g}: raise omega or epsilon, or use a better predictor"
            )
    at_once, budget = guard.settings.batch + guard.settings.delay, int(guard.schedule.budget)
    if at_once > budget and not guard.averaged.all():
        warnings.append(
            f"{at_once} steps would be awaited at once, but no more risky steps can be than there "
            f"are flags left, {budget} at the start. The others fall back: use smaller batches, a "
            "vouched slope or the promise on average"
        )
    if guard.averaged.any():
        first = int(np.argmax(guard.averaged))
        tolerance, needed_omega = float(guard.omega[first]), on_average(guard, first).omega
        omega = omega if guard.bounded.any() else tolerance
        if tolerance < needed_omega:
            warnings.append(
                f"under the average, omega = {tolerance:.3g} leaves too little room to go on with "
                f"an action that is only as good as the baseline's, which needs {needed_omega:.3g}"
            )
    return Plan(
        promises=promises,
        fallback_share=fallbacks,
        budget=int(guard.schedule.budget),
        alpha_prime=float(guard.schedule.alpha_prime),
        epsilon=epsilon,
        eta=float(guard.schedule.eta),
        rows_needed=needed,
        calibration_rows=rows,
        effective_sample_size=float(guard.effective_sample_size.min()),
        infinite_share=infinite,
        margin=margin,
        omega=omega,
        pass_share=passes,
        warnings=tuple(warnings),
    )
