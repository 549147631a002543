"""A six-dimensional box. The best action is too far from the baseline's to be safe."""

import jax
import jax.numpy as jnp

import cpcjax

USUAL = jnp.full(6, 0.3)
BEST = jnp.array([0.9, 0.1, 0.8, 0.7, 0.2, 0.9])


def observe(key, context, action):
    objective = -jnp.sum((action - BEST) ** 2)
    return objective, -jnp.sum((action - USUAL) ** 2) + 0.01 * jax.random.normal(key)


problem = cpcjax.Problem(
    candidates=cpcjax.Box(jnp.zeros(6), jnp.ones(6)),
    observe=observe,
    baseline=lambda key, context: USUAL + 0.05 * jax.random.normal(key, (6,)),
)


def main():
    runs = cpcjax.sweep(problem, cpcjax.Settings(omega=0.5), seeds=16)
    print(
        runs[["baseline_objective", "mean_objective", "best_safe_objective", "violations"]].mean()
    )
    return runs


if __name__ == "__main__":
    main()
