"""The problems that the search is judged on. Actions and contexts lie in the unit cube.

`SUITE`, `VARIANTS` and `LATER` have all had a part in tuning, with seeds from 10,000 up. `FRESH`
set no constant: it was first run after they were fixed. Once one of its problems has moved a
constant, it belongs in `LATER`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Function = Callable[[Array, Array], Array]  # (action, context) → a number, without noise


@dataclass(frozen=True)
class Case:
    outcome: Function
    baseline: tuple[float, ...]
    omega: float
    noise: float  # σ of the outcome
    objective: Function | None = None  # by default, the noisy outcome
    contexts: int = 0
    grid: int | None = None  # so many actions on [0, 1]; by default, a box
    tails: bool = False  # the noise is σ times Student's t₃


def bump(x: Array, centre: Array | tuple[float, ...], width: float) -> Array:
    return jnp.exp(-jnp.sum((x - jnp.asarray(centre, x.dtype)) ** 2) / (2 * width**2))


def camel(a: Array, c: Array) -> Array:
    x, y = 4 * a[0] - 2, 2 * a[1] - 1
    return -((4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2)


def hartmann(widths: list[list[float]], centres: list[list[int]]) -> Function:
    def function(a: Array, c: Array) -> Array:
        w, m, heights = (jnp.asarray(x, a.dtype) for x in (widths, centres, (1, 1.2, 3, 3.2)))
        return heights @ jnp.exp(-jnp.sum(w * (a - m / 10_000) ** 2, axis=1))

    return function


hartmann3 = hartmann(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
hartmann6 = hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def rosenbrock(a: Array, c: Array) -> Array:
    x = 4 * a - 2
    return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def branin(a: Array, c: Array) -> Array:
    x, y = 15 * a[0] - 5, 15 * a[1]
    valley = (y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6) ** 2
    return -(valley + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x) + 10)


def styblinski_tang(a: Array, c: Array) -> Array:
    x = 10 * a - 5
    return -jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


_DOSE = Case(
    lambda a, c: 10 * a[0] / (a[0] + 0.05 + 0.25 * c[0]) + 3 * c[1],
    baseline=(0.9,),
    omega=1.5,
    noise=0.2,
    objective=lambda a, c: -a[0],
    contexts=2,
    grid=41,
)

SUITE = {
    "dose": _DOSE,
    "dose-noisy": replace(_DOSE, omega=1.8, noise=0.5),
    "dose-wide": replace(_DOSE, contexts=20),
    "dose-tails": replace(_DOSE, tails=True),
    "personal": Case(
        lambda a, c: 5 * bump(a, 0.2 + 0.6 * c[:2], 0.3), (0.5, 0.5), 0.6, 0.1, contexts=3
    ),
    "camel": Case(camel, (0.75, 0.5), 0.3, 0.02),
    "hartmann3": Case(hartmann3, (0.5, 0.4, 0.65), 0.3, 0.03),
    "hartmann6": Case(hartmann6, (0.4, 0.35, 0.45, 0.4, 0.45, 0.5), 0.25, 0.02),
    "rosenbrock": Case(rosenbrock, (0.4,) * 4, 20, 1),
    "cliff": Case(
        lambda a, c: 1 - 0.5 * a[0] - 200 * jax.nn.sigmoid(60 * (a[0] + a[1] - 1.35)),
        (0.2, 0.2),
        0.6,
        0.03,
        objective=lambda a, c: a[0] + 0.6 * a[1] - 0.5 * (a[0] - a[1]) ** 2,
    ),
    "ridge": Case(
        lambda a, c: -(((a[1] - 0.5 - 0.3 * jnp.sin(5 * a[0])) / 0.08) ** 2),
        (0.05, 0.574),
        1,
        0.05,
        objective=lambda a, c: a[0],
    ),
    "sparse10": Case(lambda a, c: 4 * bump(a[:3], (0.75, 0.25, 0.7), 0.25), (0.5,) * 10, 0.4, 0.04),
    "titrate": Case(
        lambda a, c: -12 * jnp.abs(a[0] - 0.15 - 0.5 * c[0] - 0.2 * c[4]),
        (0.5,),
        1.2,
        0.25,
        contexts=8,
        grid=33,
    ),
    "price": Case(
        lambda a, c: 6 * jax.nn.sigmoid(9 * (0.45 + 0.4 * c[0] - a[0])),
        (0.2,),
        1.9,
        0.5,
        objective=lambda a, c: a[0],
        contexts=1,
        grid=25,
    ),
}

VARIANTS = {
    "branin": Case(branin, (0.3, 0.2), 5, 0.5),
    "disc": Case(
        lambda a, c: -30 * jnp.sum((a - 0.35) ** 2),
        (0.3, 0.3, 0.4),
        4,
        0.2,
        objective=lambda a, c: 100 * (a[0] + 0.5 * a[1] - 0.3 * a[2]),
    ),
    "plateau": Case(
        lambda a, c: 2 * jax.nn.sigmoid(25 * (a[0] - 0.2 - 0.3 * c[1])) + c[0],
        (0.95,),
        0.5,
        0.05,
        objective=lambda a, c: -(a[0] ** 2),
        contexts=2,
        grid=41,
    ),
    "noisy-bowl": Case(
        lambda a, c: -8 * jnp.sum((a - jnp.asarray((0.7, 0.3, 0.6, 0.8), a.dtype)) ** 2),
        (0.4, 0.5, 0.4, 0.5),
        1.2,
        0.3,
    ),
}

LATER = {
    "styblinski": Case(styblinski_tang, (0.42,) * 3, 10, 1),
    "two-drugs": Case(
        lambda a, c: 60 * (1 - jnp.exp(-(2 + 2 * c[0]) * a[0] - 1.5 * a[1])) + 10 * c[2],
        (0.8, 0.8),
        8,
        1,
        objective=lambda a, c: -a[0] - 2 * a[1],
        contexts=5,
    ),
    "wall": Case(
        lambda a, c: 0.01 * a[2] - jnp.maximum(a[0] + 2 * a[1] - a[2] - 1, 0),
        (0.1, 0.2, 0.5, 0.5),
        0.02,
        0.002,
        objective=lambda a, c: jnp.log(0.2 + a[0]) + a[1] - a[2] - (a[3] - 0.3) ** 2,
    ),
    "arc": Case(
        lambda a, c: -jnp.abs(jnp.hypot(a[0], a[1]) - 0.8) * 500,
        (0.8, 0.05),
        60,
        3,
        objective=lambda a, c: a[1] - a[0],
    ),
    "sparse8": Case(
        lambda a, c: 1e-3 * bump(a[jnp.array([2, 6])], (0.2, 0.65), 0.2), (0.45,) * 8, 1e-4, 1e-5
    ),
    "window": Case(
        lambda a, c: 20 * bump(a, 0.3 + 0.4 * c[3:4], 0.2) + 5 * c[0],
        (0.4,),
        4,
        0.4,
        contexts=6,
        grid=25,
        tails=True,
    ),
}

FRESH = {
    "toxicity": Case(
        lambda a, c: 8 * a[0] / (a[0] + 0.2) - 9 * (0.3 + c[2]) * a[0] ** 2 + 2 * c[4],
        (0.75,),
        1.5,
        0.3,
        contexts=6,
        grid=31,
    ),
    "thermostat": Case(
        lambda a, c: -10 * jnp.maximum(0.2 + 0.5 * c[1] * c[6] - a[0], 0) + c[3],
        (0.8,),
        0.8,
        0.15,
        objective=lambda a, c: -a[0],
        contexts=10,
        grid=31,
    ),
    "terraces": Case(
        lambda a, c: jnp.sum(jnp.sin(9 * a) / 4 - 3 * (a - 0.7) ** 2), (0.25, 0.3, 0.2), 0.4, 0.05
    ),
    "blend": Case(
        lambda a, c: 5 * jnp.minimum(a[0] + a[1], 2 * a[2] + 0.5 * a[3]) - a[4] ** 2,
        (0.6,) * 5,
        1.5,
        0.1,
        objective=lambda a, c: -a[0] - 3 * a[1] - a[2] - a[3] + 0.5 * a[4],
    ),
    "faint-peak": Case(lambda a, c: 3 * bump(a, (0.7, 0.35), 0.25), (0.4, 0.6), 1.6, 0.45),
    "crossover": Case(
        lambda a, c: 6 * (a[0] - 0.5) * (c[0] - c[2]) - 5 * (a[1] - 0.7) ** 2 + 3 * c[1],
        (0.5, 0.4),
        0.9,
        0.15,
        contexts=4,
    ),
}
