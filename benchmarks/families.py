"""Small, plain problems with sizes, gains and units drawn at random.

    python -m benchmarks.families

Each run is judged by its recommendation and by its mean gain, both as shares of the best option's
gain. The search was tuned on 6 options with seeds from 10,000 up. The results here are for other
numbers of options, with seeds from 0, and go to families.json.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cpcjax
from benchmarks import records
from benchmarks.scores import interval

REPORT = Path(__file__).with_name("families.json")
HISTORY, SEEDS, OPTIONS = 400, 200, (3, 10)
TRIALS = 100  # of the family that is mostly zero
LIMITS = -25.0, 40.0


class Drawn(NamedTuple):
    """One seed's problem, with its noise drawn ahead: the history's rows, and then the steps'."""

    actions: Any
    baseline: Any  # a row of `actions`
    objective: Any  # each action's mean
    outcome: Any
    noise: Any  # (rows, 2), of the objective and the outcome
    is_recorded: Any  # whether the history has the objective
    omega: Any


def _gains(rng: np.random.Generator, options: int) -> tuple[np.ndarray, int]:
    """In units of the noise. The best is 1 to 30, and lies anywhere in the list."""
    shares = np.concatenate([[0, 1], rng.uniform(-0.5, 1, options - 2)])
    order = rng.permutation(options)
    return np.exp(rng.uniform(0, np.log(30))) * shares[order], int(order.argmin())


def never_at_risk(options: int, seed: int, steps: int = 60) -> Drawn:
    """The objective has units of its own, and half of the histories lack it."""
    rng = np.random.default_rng([seed, options])
    (gains, baseline), unit = _gains(rng, options), 10 ** rng.uniform(-3, 3)
    noise = rng.normal(size=(HISTORY + steps, 2)) * [unit, 0.3]
    objective, is_recorded = unit * (gains + rng.uniform(-100, 100)), rng.uniform() < 0.5
    return Drawn(
        np.eye(options), baseline, objective, np.full(options, 20.0), noise, is_recorded, 3.0
    )


def some_harmful(omega: float, options: int, seed: int, steps: int = 60) -> Drawn:
    """The objective is the outcome, with noise 1. A quarter of the other options lose 5 to 15."""
    rng = np.random.default_rng([seed, options])
    gains, baseline = _gains(rng, options)
    harms = (rng.uniform(size=options) < 0.25) & (gains != 0) & (gains < gains.max())
    gains = np.where(harms, -rng.uniform(5, 15, options), gains)
    noise = np.repeat(rng.normal(size=(HISTORY + steps, 1)), 2, axis=1)
    return Drawn(np.eye(options), baseline, gains, gains, noise, True, omega)


def one_wild_objective(options: int, seed: int, steps: int = 100) -> Drawn:
    """A grid of doses with a smooth peak, and one objective that is typed wrongly."""
    rng, doses = np.random.default_rng([seed, options]), np.linspace(0, 1, options)
    noise = rng.normal(size=(HISTORY + steps, 2)) * [0.002, 0.3]
    noise[HISTORY + rng.integers(30), 0] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 6)
    objective, outcome = -((doses - rng.uniform(0.5, 0.9)) ** 2), np.full(options, 20.0)
    return Drawn(doses[:, None], options // 5, objective, outcome, noise, rng.uniform() < 0.5, 3.0)


class Family(NamedTuple):
    draw: Callable[[int, int], Drawn]  # from the number of options and the seed
    sizes: tuple[int, ...]
    constraint: cpcjax.Constraint = cpcjax.Constraint()


FAMILIES = {
    "never at risk": Family(never_at_risk, OPTIONS),
    "some harmful, for each step": Family(partial(some_harmful, 5.0), OPTIONS),
    "some harmful, on average": Family(
        partial(some_harmful, 2.0), OPTIONS, cpcjax.Constraint(average=True, limits=LIMITS)
    ),
    "one wild objective": Family(one_wild_objective, (31,)),
}


def play(
    constraint: cpcjax.Constraint, drawn: Drawn, seed: Any, search: Any = None
) -> tuple[Any, Any]:
    """The option that each step took, and the one that is recommended at the end."""
    usual, past = drawn.actions[drawn.baseline], drawn.noise[:HISTORY]
    objective = jnp.where(drawn.is_recorded, drawn.objective[drawn.baseline] + past[:, 0], jnp.nan)
    history = cpcjax.History(
        action=jnp.tile(usual, (HISTORY, 1)),
        outcome=drawn.outcome[drawn.baseline] + past[:, 1],
        objective=objective,
    )
    settings = cpcjax.Settings(steps=len(drawn.noise) - HISTORY, omega=drawn.omega, search=search)
    state = cpcjax.init(drawn.actions, history, settings, seed=seed, constraints=constraint)

    def option(proposal: cpcjax.Proposal) -> Any:
        return jnp.argmin(jnp.sum((drawn.actions - proposal.action) ** 2, axis=1))

    def step(state: cpcjax.State, noise: Any) -> tuple[cpcjax.State, Any]:
        taken = option(proposal := cpcjax.ask(state, baseline_action=usual))
        objective, outcome = drawn.objective[taken] + noise[0], drawn.outcome[taken] + noise[1]
        return cpcjax.tell(state, proposal, objective=objective, outcome=outcome)[0], taken

    state, taken = jax.lax.scan(step, state, drawn.noise[HISTORY:])
    return taken, option(cpcjax.recommend(state, baseline_action=usual))


def shares(run: Callable[..., Any], each: list[tuple[Drawn, int]]) -> np.ndarray:
    """For each run: the recommendation's gain and the mean gain, as shares of the best."""
    found = []
    for drawn, seed in each:
        taken, chosen = jax.device_get(run(drawn, seed))
        gains = drawn.objective - drawn.objective[drawn.baseline]
        found.append(np.array([gains[chosen], gains[taken].mean()]) / gains.max())
    return np.array(found)


def mostly_zero(seed: int, rounds: int = 4, size: int = 1000) -> list[bool]:
    """Whether each interval of `effects` holds its action's true mean gain, after a whole trial.

    0.5% to 5% of the units buy. Two offers change both that rate and the size of a purchase.
    """
    rng, offers = np.random.default_rng(seed), ["none", "first", "second"]
    changes = np.vstack([[1, 1], np.exp(rng.uniform(-0.3, 0.7, (2, 2)))])
    rates, sizes = (changes * [0.005 * 10 ** rng.uniform(), rng.uniform(10, 60)]).T
    rates = np.minimum(rates, 0.05)

    def spend(given: np.ndarray) -> np.ndarray:
        buys = rng.uniform(size=len(given)) < rates[given]
        return buys * 4 * sizes[given] * rng.beta(1, 3, len(given))

    trial = cpcjax.Trial(
        {"offer": offers},
        cpcjax.History(action={"offer": "none"}, outcome=spend(np.zeros(4000, int))),
        cpcjax.Settings(steps=rounds * size, omega=5.0, batch=size),
        constraints=cpcjax.Constraint(average=True, limits=(0, 500)),
        objective="outcome",
        seed=seed,
    )
    for ids in np.arange(rounds * size).reshape(rounds, -1):
        sheet = trial.ask_batch({"id": ids})
        trial.tell_batch(
            sheet.assign(outcome=spend(np.array([*map(offers.index, sheet["offer"])])))
        )
    found = trial.effects().set_index("offer").loc[offers[1:]]
    truth = (rates * sizes)[1:] - rates[0] * sizes[0]
    return list((found["gain_model_low"] <= truth) & (truth <= found["gain_model_high"]))


def _judge(family: Family) -> dict[str, Any]:
    run, report = jax.jit(partial(play, family.constraint)), {}
    for size in family.sizes:
        found = shares(run, [(family.draw(size, seed), seed) for seed in range(SEEDS)])
        report[f"{size} options"] = {
            "recommendation": interval(found[:, 0]),
            "mean_gain": interval(found[:, 1]),
        }
    return report


def _coverage() -> dict[str, Any]:
    holds = np.array([mostly_zero(seed) for seed in range(TRIALS)])
    return {"intervals": holds.size, "hold": int(holds.sum())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*FAMILIES, "mostly zero"]
    parser.add_argument("families", nargs="*", help=f"any of {names}; by default, all")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "only .* units leave the baseline")
    for name in parser.parse_args().families or names:
        report = _judge(FAMILIES[name]) if name in FAMILIES else _coverage()
        print(name, report, flush=True)
        records.update(REPORT, name, report, format_version=1)


if __name__ == "__main__":
    main()
