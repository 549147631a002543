"""The paper's Algorithm 1, rebuilt from the four public modules, under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
from tinygp import kernels

from cpcjax import conformal, gp, safe_set, schedule

STEPS, ALPHA, EPSILON, USUAL = 60, 0.2, 0.01, 0.41
CANDIDATES = np.linspace(0, 1, 26)[:, None]
PRIOR = gp.Prior(kernels.ExpSquared(0.25), noise=0.1, mean=0.0)


def observe(context, action, noise):
    """The objective f, and the outcome Y."""
    return jnp.sin(3 * action) - 1.2, jnp.cos(5 * (action - 0.4)) + context / 2 + noise / 20


def predict(context, action):
    return 1 + context / 2


def draw(key, rows):
    """A context and the noise, for each of `rows` units."""
    context_key, noise_key = jax.random.split(key)
    return jax.random.uniform(context_key, (rows,)), jax.random.normal(noise_key, (rows,))


def run(past, units, omega):
    """The actions taken on `units`, and which were flagged. The baseline treated those `past`."""
    objectives, outcomes = observe(past[0], jnp.full_like(past[0], USUAL), past[1])
    margin = conformal.quantile(conformal.tabulate(outcomes - predict(past[0], USUAL)), EPSILON)
    plan = schedule.init(STEPS, (ALPHA - EPSILON) / (1 - EPSILON))
    empty = gp.init(PRIOR, STEPS + 1, USUAL, context=0.0, candidates=CANDIDATES)
    f = gp.observe(empty, USUAL, objectives[-1], context=past[0][-1])  # x₀
    q = gp.observe(empty, USUAL, omega, context=past[0][-1])

    def step(carry, given):
        (f, q, flags), (t, context, noise) = carry, given
        beta = schedule.beta(plan, flags, t)
        f_now, q_now = (gp.posterior(p, USUAL, context=context) for p in (f, q))
        safe = safe_set.certified([q_now], beta).at[-1].set(True)  # the fallback comes last
        index = safe_set.most_uncertain(f_now, [q_now], safe, beta)
        action = jnp.append(CANDIDATES, USUAL)[index]
        objective, outcome = observe(context, action, noise)
        slack = outcome - (predict(context, USUAL) + margin) + omega
        slack = jnp.where(action == USUAL, omega, slack)
        f = gp.observe(f, action, objective, context=context)
        q = gp.observe(q, action, slack, context=context)
        return (f, q, flags + (slack < 0)), (action, slack < 0)

    return jax.lax.scan(step, (f, q, 0), (jnp.arange(STEPS), *units))[1]


def main(seeds=8, omega=0.5):
    keys = jax.random.split(jax.random.key(0), (2, seeds))
    past, units = (jax.vmap(draw, (0, None))(k, n) for k, n in ((keys[0], 200), (keys[1], STEPS)))
    actions, flagged = jax.jit(jax.vmap(run, (0, 0, None)))(past, units, omega)
    print(f"mean action {actions.mean():.2f}; at most {flagged.sum(axis=1).max()} flags")
    return past, units, actions, flagged


if __name__ == "__main__":
    main()
