"""Fructose to HMF in a plug-flow reactor.

The kinetics are those of Swift et al., ACS Catalysis 4 (2014) 259, with the constants of the
Vlachos group's Fructose-HMF-Model. All five reactions are first order, so there is a closed form.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpcjax._inputs.history import History
from cpcjax._inputs.weights import Weights
from cpcjax._math.arrays import Scalar, usual_promotion
from cpcjax._sim.problem import Problem

__all__ = ["Products", "Reactor", "simulate"]

_GAS_CONSTANT = 8.314e-3  # kJ / (mol K)
_WATER = (47.522423477254065, 0.06931572301966918, -0.00014440077466393135)  # mol/L, powers of T
# (K at 303 K, ΔH in kJ/mol) of the β and the α tautomer
_PYRANOSES = ((59.2, -30.2), (0.6, -5.5))
_FURANOSES = ((26.4, -19.0), (6.4, -14.2))
# (ln k at 381 K, Eₐ in kJ/mol)
_FRUCTOSE_TO_HMF = (1.44, 127.0)
_FRUCTOSE_LOSSES = ((-4.22, 133.0), (-4.92, 129.0))  # to humins, to formic acid
_HMF_LOSSES = ((-3.25, 97.0), (-5.14, 64.0))  # to levulinic and formic acid, to humins

_MINUTES = 5.0
_LOW, _HIGH, _POINT = (100.0, 0.7), (120.0, 0.9), (110.0, 0.8)  # the two baselines
_LOGGED_ROWS = {1: 12_000, 2: 160_000}  # enough that each baseline has over 99 calibration rows


class Products(NamedTuple):
    """What leaves the reactor, for a feed of pure fructose.

    Attributes:
        yield_percent: The share of the feed that ends as HMF.
        conversion_percent: The share of the feed that has reacted.
        selectivity_percent: The share of what has reacted that ends as HMF.
    """

    yield_percent: Array
    conversion_percent: Array
    selectivity_percent: Array


@usual_promotion()
def simulate(temperature: ArrayLike, ph: ArrayLike, minutes: ArrayLike) -> Products:
    """The products at `temperature` in °C after `minutes`. The arguments broadcast.

    >>> round(float(simulate(110, 0.8, 5).yield_percent), 1)
    4.0
    """
    kelvin, acid = jnp.asarray(temperature) + 273.0, 10.0 ** -jnp.asarray(ph)
    minutes = jnp.asarray(minutes)

    def arrhenius(energy: float, reference: float) -> Array:
        return jnp.exp(-energy / _GAS_CONSTANT * (1 / kelvin - 1 / reference))

    def rate(log_rate: float, energy: float) -> Array:
        return float(np.exp(log_rate)) * arrhenius(energy, 381.0) * acid

    furanose = sum(k * arrhenius(heat, 303.0) for k, heat in _FURANOSES)
    pyranose = sum(k * arrhenius(heat, 303.0) for k, heat in _PYRANOSES)
    water = _WATER[0] + kelvin * (_WATER[1] + kelvin * _WATER[2])
    formation = rate(*_FRUCTOSE_TO_HMF) * furanose / (1 + furanose + pyranose) / water
    consumption = formation + sum(rate(*reaction) for reaction in _FRUCTOSE_LOSSES)
    decay = sum(rate(*reaction) for reaction in _HMF_LOSSES)
    # HMF = formation · (e^(−at) − e^(−bt)) / (b − a), in a form that holds at a = b and at t = 0.
    survival = jnp.exp(-jnp.minimum(consumption, decay) * minutes)
    survival *= _mean_decay(jnp.abs(consumption - decay) * minutes)
    converted = _mean_decay(consumption * minutes)
    return Products(
        100 * formation * minutes * survival,
        100 * consumption * minutes * converted,
        100 * formation * survival / (consumption * converted),
    )


def _mean_decay(x: Array) -> Array:
    """(1 − e^(−x)) / x."""
    return jnp.where(x > 0, -jnp.expm1(-x) / jnp.where(x > 0, x, 1), 1)


class Reactor(eqx.Module):
    """Raise the yield while selectivity − yield stays near the baseline's.

    Actions are (°C, pH) on a 41 × 21 grid over [100, 200] × [0, 1], for 5 minutes. The first
    baseline is uniform on [100, 120] × [0.7, 0.9]; the second is (110, 0.8).

    Args:
        baselines: 1 or 2.
        logged: The history comes from a uniform policy on the grid, with known propensities. The
            first baseline then keeps to the 45 grid points in its box, so that the two overlap.
        noise: The standard deviation of the outcome's noise, in percentage points.
    """

    _: KW_ONLY
    baselines: int = eqx.field(static=True, default=1)
    logged: bool = eqx.field(static=True, default=False)
    noise: Scalar = 0.1

    def __check_init__(self) -> None:
        if self.baselines not in (1, 2):
            raise ValueError(f"the reactor has 1 or 2 baselines, not {self.baselines}")

    @usual_promotion()
    def __call__(self, key: Array) -> Problem:
        axes = np.meshgrid(np.linspace(100, 200, 41), np.arange(21) / 20, indexing="ij")
        grid = np.stack(axes, axis=-1).reshape(-1, 2)
        box = grid[np.all((grid >= _LOW) & (grid <= _HIGH), axis=1)]
        low, high, point = jnp.array(_LOW), jnp.array(_HIGH), jnp.array(_POINT)

        @usual_promotion()
        def observe(noise: Scalar, context: None, action: Array) -> tuple[Array, Array]:
            made, _, selectivity = simulate(action[0], action[1], _MINUTES)
            return made, selectivity - made + self.noise * noise

        @usual_promotion()
        def baseline(key: Array, context: None) -> Array:
            if self.logged:
                return jnp.stack([jax.random.choice(key, box), point])[: self.baselines]
            first = jax.random.uniform(key, (2,), minval=low, maxval=high)
            return jnp.stack([first, point])[: self.baselines]

        @usual_promotion()
        def propensity(context: None, action: Array) -> Array:
            inside = jnp.all((action > low - 1e-3) & (action < high + 1e-3)) / len(box)
            return jnp.stack([inside, jnp.all(jnp.abs(action - point) < 1e-3)])[: self.baselines]

        history: History | int = 400
        weights = None
        if self.logged:
            action_key, noise_key = jax.random.split(key)
            index = jax.random.randint(action_key, (_LOGGED_ROWS[self.baselines],), 0, len(grid))
            made, outcome = jax.vmap(observe, (None, None, 0))(0.0, None, jnp.asarray(grid))
            history = History(
                action=jnp.asarray(grid)[index],
                outcome=outcome[index] + self.noise * jax.random.normal(noise_key, index.shape),
                objective=made[index],
                train_rows=1024,
            )
            weights = Weights(
                baseline_propensity=propensity, logging_propensity=lambda *_: 1 / len(grid)
            )
        return Problem(
            candidates=grid,
            observe=observe,
            mean=lambda context, action: observe(0.0, context, action),
            baseline=baseline,
            noise=jax.random.normal,
            history=history,
            weights=weights,
        )
