"""Expected improvement against the default acquisition function, on the same model and seeds."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import cpcjax


def expected_improvement(seen, terms):
    """The improvement is over the highest mean gain of a safe action, since results are noisy."""
    mean, std = seen.gain.mean, jnp.maximum(seen.gain.std, 1e-9)
    z = (mean - mean.max(where=seen.is_safe, initial=0)) / std
    return std * (z * norm.cdf(z) + norm.pdf(z))


def observe(key, context, action):
    """The objective peaks at 0.7, and the outcome falls out of its tolerance at about 0.8."""
    noise = 0.02 * jax.random.normal(key, (2,))
    return -4 * (action - 0.7) ** 2 + noise[0], -((action - 0.2) ** 2) + noise[1]


problem = cpcjax.Problem(
    candidates=jnp.linspace(0, 1, 51), observe=observe, baseline=lambda key, context: 0.2
)
RULES = {"default": "default", "improvement": cpcjax.Rules(acquisition=expected_improvement)}


def main():
    found = {}
    for name, rules in RULES.items():
        runs = cpcjax.sweep(problem, cpcjax.Settings(omega=0.4, preset=rules), seeds=16).squeeze()
        gain = runs.mean_objective - runs.baseline_objective
        print(f"{name}: mean gain {gain.mean():.2f} of 1, {runs.violations.mean():.1f} violations")
        found[name] = runs
    return found


if __name__ == "__main__":
    main()
