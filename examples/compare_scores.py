"""A paper's table and figure from one sweep: four conformal scores, under uneven noise."""

from pathlib import Path

import jax
import jax.numpy as jnp
import xarray
from tinygp import kernels

import cpcjax


def mean(context, action):
    """The objective rises with the action, and the outcome that we protect falls with it."""
    return action, -3 * action


def noise_level(context, action):
    return 0.05 + 0.6 * context**2


def observe(key, context, action):
    objective, outcome = mean(context, action)
    return objective, outcome + noise_level(context, action) * jax.random.normal(key)


problem = cpcjax.Problem(
    candidates=jnp.linspace(0, 1, 21),
    context=lambda key, step: jax.random.uniform(key),
    baseline=lambda key, context: 0.0,
    observe=observe,
    mean=mean,
    predictor=lambda context, action: mean(context, action)[1],
)
PRIOR = cpcjax.Prior(kernels.ExpSquared(0.5), noise=0.3, mean=0.5)  # the paper's rules need one
SETTINGS = cpcjax.Settings(steps=100, alpha=0.2, epsilon=0.05, omega=1.0)
METHODS = {
    "plain": {"preset": cpcjax.Rules(scores="plain")},
    "scaled": {"scale": noise_level},
    "quantile": {"predictor": lambda x, a: mean(x, a)[1] + 1.645 * noise_level(x, a)},
    "paper": {"preset": "paper", "outcome_prior": PRIOR},
}


def main(folder=Path("."), seeds=100):
    sizes = {"problem.history": [100, 400]}
    runs = cpcjax.sweep(problem, SETTINGS, seeds=seeds, methods=METHODS, over=sizes, progress=True)
    table = cpcjax.summarise(runs, against="plain", metrics=["violations", "mean_objective"])
    print(table.to_markdown())
    (folder / "scores.tex").write_text(table.to_latex(), encoding="utf-8")

    levels = xarray.Dataset(coords={"noise level": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]})["noise level"]
    is_near = abs(noise_level(runs["context"], None) - levels) < 0.05
    runs["coverage"] = runs["is_covered"].where(is_near).mean("step")
    cpcjax.plot_sweep(runs, x="noise level", metrics=["coverage"], path=folder / "coverage.pdf")
    return runs, table


if __name__ == "__main__":
    main()
