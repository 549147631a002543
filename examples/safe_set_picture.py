"""The classic picture of SafeOpt: the model's beliefs and its safe set, as a run goes on."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import cpcjax

SETTINGS, USUAL, OMEGA = jnp.linspace(0, 1, 101), 0.3, 0.4
SHOWN_AFTER = 2, 10, 40  # steps


def true_gain(setting):
    """A low peak near the baseline, a high one further on, and a drop at each end."""

    def response(x):
        bumps = 0.5 * np.exp(-(((x - 0.38) / 0.08) ** 2)) + 2 * np.exp(-(((x - 0.62) / 0.1) ** 2))
        return bumps - 12 * (x - 0.45) ** 2

    return response(np.asarray(setting)) - response(USUAL)


def draw(axes, seen, tried):
    """The objective is also the outcome here, so one curve shows both."""
    mean, std = seen.gain
    axes.fill_between(seen.actions, mean - 2 * std, mean + 2 * std, alpha=0.25, label="± 2 std")
    axes.plot(seen.actions, mean, label="Expected gain")
    axes.plot(seen.actions, true_gain(seen.actions), "k:", label="True gain")
    axes.plot(*np.transpose(tried), "kx", label="Results")
    axes.axhline(-OMEGA, color="red", label="−ω")
    safe = seen.actions[seen.is_safe]
    axes.plot(safe, np.full(len(safe), -2.8), "g|", label="Safe set")
    axes.set(title=f"After {len(tried)} steps", xlabel="Setting", ylim=(-3, 3))


def main(folder=Path()):
    rng, tried, shown = np.random.default_rng(0), [], []
    past = rng.normal(0, 0.05, 400)
    history = cpcjax.History(action=USUAL, outcome=past, objective=past)
    state = cpcjax.init(SETTINGS, history, cpcjax.Settings(omega=OMEGA))
    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, steps in zip(figure.subplots(1, 3, sharey=True), SHOWN_AFTER, strict=True):
        while len(tried) < steps:
            proposal = cpcjax.ask(state, baseline_action=USUAL)
            result = true_gain(proposal.action) + rng.normal(0, 0.05)
            state, _ = cpcjax.tell(state, proposal, objective=result, outcome=result)
            tried.append((proposal.action, result))
        shown.append(cpcjax.beliefs(state, baseline_action=USUAL))
        draw(axes, shown[-1], tried)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(folder / "safe_set.png")
    print("wrote", folder / "safe_set.png")
    return shown


if __name__ == "__main__":
    main()
