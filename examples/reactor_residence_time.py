"""The reactor with three continuous decisions, and two constraints under one flag budget.

Selectivity − yield stays within 20 points of the baseline's, and selectivity stays above 60%.
"""

import jax
import jax.numpy as jnp

import cpcjax
from cpcjax.problems import reactor


def observe(key, context, action):
    made, _, selectivity = reactor.simulate(*action)  # °C, pH, minutes
    return made, jnp.array([selectivity - made, selectivity]) + 0.1 * jax.random.normal(key, (2,))


def baseline(key, context):
    return jax.random.uniform(
        key, (3,), minval=jnp.array([105, 0.7, 4]), maxval=jnp.array([120, 0.9, 6])
    )


problem = cpcjax.Problem(
    candidates=cpcjax.Box([100, 0, 0.5], [160, 1, 15]),
    observe=observe,
    baseline=baseline,
    constraints=[cpcjax.Constraint(), cpcjax.Constraint(threshold=60.0)],
)


def main():
    runs = cpcjax.sweep(problem, cpcjax.Settings(omega=20.0), seeds=16)
    print(
        runs[["baseline_objective", "mean_objective", "best_safe_objective", "violations"]].mean()
    )
    return runs


if __name__ == "__main__":
    main()
