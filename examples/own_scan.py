"""cpcjax inside your own `lax.scan`, under `vmap`: 32 simulated trials in one compiled call."""

import jax
import jax.numpy as jnp

import cpcjax

STEPS, USUAL = 60, 0.8


def outcome(context, action, key):
    return context + action + 0.05 * jax.random.normal(key, jnp.shape(context))


def one_trial(key, omega):
    past_key, noise_key, step_key = jax.random.split(key, 3)
    past = jax.random.uniform(past_key, (400,))
    history = cpcjax.History(
        context=past, action=jnp.full(400, USUAL), outcome=outcome(past, USUAL, noise_key)
    )
    settings = cpcjax.Settings(steps=STEPS, alpha=0.15, omega=omega)
    state = cpcjax.init(jnp.linspace(0, 1, 21), history, settings, seed=key)

    def step(state, key):
        context_key, noise_key = jax.random.split(key)
        context = jax.random.uniform(context_key)
        proposal = cpcjax.ask(state, context=context, baseline_action=USUAL)
        seen = outcome(context, proposal.action, noise_key)
        state, _ = cpcjax.tell(state, proposal, objective=-proposal.action, outcome=seen)
        return state, proposal.action

    state, actions = jax.lax.scan(step, state, jax.random.split(step_key, STEPS))
    return actions, state.flags, state.budget, state.status


def main():
    keys = jax.random.split(jax.random.key(0), 32)
    actions, flags, budget, status = jax.jit(jax.vmap(one_trial, (0, None)))(keys, 0.5)
    assert not status.any(), cpcjax.Reason(int(status.max()))  # under jit, errors are codes
    print(f"mean action {actions.mean():.2f}, not {USUAL}; at most {flags.max()} flags")
    return actions, flags, budget


if __name__ == "__main__":
    main()
