"""Categories are searched as categories, in a table and in a space."""

import copy
from itertools import product

import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax._inputs.candidates import draw
from cpcjax._search.domain import find_categories
from cpcjax._tables.read import read_table
from tests.support import clearly_above

REAGENTS = list("abcdefghijkl")
SLOTS = [f"slot{i}" for i in range(8)]


def test_categories_are_found_beside_numbers_and_switches():
    rows = product([0, 1], range(3), [0.0, 0.5, 1.0], range(2), [0, 1])
    table = np.array([[s, *np.eye(3)[a], x, *np.eye(2)[b], t, 0, 1] for s, a, x, b, t in rows])
    parameter, is_level = find_categories(table)
    assert parameter.tolist() == [0, 1, 1, 1, 4, 5, 5, 7, 8, 9]
    assert is_level.tolist() == [0, 1, 1, 1, 0, 1, 1, 0, 0, 0]


def test_neighbours_in_a_list_are_drawn_no_more_often_than_other_levels():
    space = cpcjax.Space(dict.fromkeys(SLOTS, REAGENTS))
    table = draw(space, read_table({key: ["f"] for key in SLOTS}, "usual"), seed=0)
    levels = np.concatenate([cells.values for cells in table.values()])
    counts = pd.Series(levels[levels != "f"]).value_counts()
    assert np.abs(counts - counts.mean()).max() < 4.5 * counts.mean() ** 0.5


def run(space, usual, truth, seed, noise=0.3):
    """A hundred steps. Returns the actions, and the recommendation."""
    rng = np.random.default_rng(seed)
    history = cpcjax.History(action=usual, outcome=truth(usual) + rng.normal(0, noise, 400))
    trial, actions = cpcjax.Trial(space, history, omega=3, objective="outcome", seed=seed), []
    for _ in range(100):
        actions.append(trial.ask().named)
        trial.tell(outcome=truth(actions[-1]) + rng.normal(0, noise))
    return pd.DataFrame(actions), trial.recommend().named


@pytest.mark.release
def test_good_swaps_are_combined_beyond_the_table_that_was_drawn(monkeypatch):
    space, usual = cpcjax.Space(dict.fromkeys(SLOTS, REAGENTS)), dict.fromkeys(SLOTS, "f")

    def share(seed):
        effects = np.random.default_rng([seed, 1]).normal(0, 0.3, (8, 12))
        effects = pd.DataFrame(effects - effects[:, [5]], SLOTS, REAGENTS)

        def truth(action):
            return sum(effects.at[slot, action[slot]] for slot in SLOTS)

        drawn = draw(space, read_table({key: ["f"] for key in SLOTS}, "usual"), seed=seed)
        listed = max(map(truth, pd.DataFrame({k: x.values for k, x in drawn.items()}).iloc))
        gain = truth(run(space, usual, truth, seed)[1])
        return gain / effects.max(axis=1).sum(), gain > listed + 1e-9

    shares, beats_the_table = np.array([share(seed) for seed in range(8)]).T
    print(f"the share of the best gain: {shares.mean():.2f}", beats_the_table)
    assert clearly_above(shares, 0.2) and not clearly_above(0.65 - shares, 0)
    assert beats_the_table.any()
    monkeypatch.setattr("cpcjax._trial.design.blocks", lambda space: None)  # no recombining
    assert not share(int(beats_the_table.argmax()))[1]


@pytest.mark.release
def test_numbers_and_categories_mix_and_stay_inside_the_space():
    parts = {"sugar": cpcjax.Range(0, 1), "salt": cpcjax.Range(0, 1)}
    space = cpcjax.Space(
        {"flour": REAGENTS[:5], "oven": cpcjax.Range(150, 250, integer=True), "fat": ["x", "y"]}
        | parts,
        at_most=[({"sugar": 1, "salt": 1}, 1.0)],
    )
    usual = {"flour": "a", "oven": 180, "fat": "x", "sugar": 0.2, "salt": 0.2}

    def truth(a):  # at best 3.2 above the usual recipe
        heat = -(((a["oven"] - 210) / 30) ** 2)
        return (a["flour"] == "d") - (a["fat"] == "y") + heat + 2 * (a["sugar"] + a["salt"])

    gains = []
    for seed in range(4):
        actions, best = run(space, usual, truth, seed, noise=0.1)
        assert (actions.sugar + actions.salt <= 1 + 1e-9).all() and (actions.oven % 1 == 0).all()
        gains.append(truth(best) - truth(usual))
    assert clearly_above(gains, 1.6)


@pytest.mark.release
def test_recombining_meets_minimising_a_log_range_earlier_runs_and_reopening(tmp_path):
    space = cpcjax.Space(
        dict.fromkeys(SLOTS[:3], REAGENTS[:6]) | {"ppm": cpcjax.Range(1, 1000, log=True)}
    )
    usual, rng = dict.fromkeys(SLOTS[:3], "a") | {"ppm": 10.0}, np.random.default_rng(0)

    def cost(a):  # from 10 under the usual recipe down to 6
        return 9 - sum(a[slot] == "c" for slot in SLOTS[:3]) + (np.log10(a["ppm"]) - 2) ** 2

    def run(trial, steps):
        for _ in range(steps):
            trial.tell(outcome=cost(trial.ask().named) + rng.normal(0, 0.05))
        return trial

    history = cpcjax.History(action=usual, outcome=10 + rng.normal(0, 0.05, 400))
    options = {"omega": 3, "objective": "outcome", "constraints": cpcjax.Constraint(minimize=True)}
    first = run(cpcjax.Trial(space, history, path=tmp_path / "t", **options), 30)
    assert copy.copy(first).ask().named == cpcjax.Trial.load(tmp_path / "t").ask().named
    reopened = cpcjax.Trial.load(tmp_path / "t")
    assert cost(run(reopened, 40).recommend().named) < 7.5
    second = run(cpcjax.Trial(space, history, earlier=reopened, seed=1, **options), 10)
    assert second.log()["outcome"].mean() < reopened.log()["outcome"][:10].mean() - 0.5
