"""How often a trial ends by adopting its policy, and how much of the search's gain its rule keeps.

    python -m benchmarks.verdicts --tables FOLDER

On a real table, each run searches in rounds, freezes its rule, and confirms it with the steps that
are left. Every action's outcome is known for every unit, so the rule's true gain on the units that
were evidence is exact. On a simulated problem, the rule after 100 steps is set beside the
recommendation for each context, on new units. The results go to verdicts.json. Seeds count from 0.
The constants of the rule's fit were tried only on plateau, two-drugs and window.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import cpcjax
from benchmarks import records, rounds, worlds
from benchmarks.scores import interval
from benchmarks.suite import FRESH, SUITE, Case
from benchmarks.tables import HISTORY, STEPS

REPORT = Path(__file__).with_name("verdicts.json")
RULE_SEEDS, NEW_UNITS = 16, 512
CONTEXTUAL = {name: case for name, case in (SUITE | FRESH).items() if case.contexts}


class Confirmation(NamedTuple):
    study: rounds.Study
    searching: int  # how many of its rounds search
    # Whether the table gives only the objective, which the history lacks. The protected outcome is
    # then a made-up impurity that nothing affects, so Ŷ tells nothing of the objective.
    is_new_objective: bool = False


_plates = rounds.STUDIES["plates"]
STUDIES = {
    "reactions": Confirmation(_plates._replace(rounds=36, batch=8, seeds=60), 12),
    "visits": Confirmation(rounds.STUDIES["visits"]._replace(seeds=30), 5),
    "new objective": Confirmation(_plates._replace(rounds=8, seeds=100), 4, True),
}


def _protecting_impurity(
    study: rounds.Study, units: rounds.Population, impurity: np.ndarray, seed: int
) -> cpcjax.Trial:
    usual, past = units.actions.iloc[units.baseline].to_dict(), slice(study.history)
    return cpcjax.Trial(
        units.actions,
        cpcjax.History(context=units.contexts[past], action=usual, outcome=impurity[past]),
        cpcjax.Settings(steps=study.steps, omega=1.5, batch=study.batch),
        constraints=cpcjax.Constraint(average=True, minimize=True, limits=(0, 5)),
        seed=seed,
    )


def play(confirmation: Confirmation, units: rounds.Population, seed: int) -> dict[str, float]:
    (study, searching, is_new), (contexts, actions, outcomes, baseline) = confirmation, units
    impurity = np.random.default_rng([seed, 2]).uniform(1, 3, len(contexts))
    trial = (
        _protecting_impurity(study, units, impurity, seed)
        if is_new
        else rounds.start(study, units, seed)
    )
    rows = {row: i for i, row in enumerate(actions.itertuples(index=False))}

    def outcomes_of(sheet: Any) -> np.ndarray:
        chosen = [rows[row] for row in sheet[actions.columns].itertuples(index=False)]
        return outcomes[sheet["id"], chosen]

    for number, ids in enumerate(study.history + np.arange(study.steps).reshape(study.rounds, -1)):
        if number == searching:
            try:
                trial.confirm()
            except ValueError:  # a false alarm of the checks has ended the trial
                return dict.fromkeys(("adopted", "interval_above_0"), False)
        sheet = trial.ask_batch(contexts.iloc[ids].assign(id=ids))
        made = outcomes_of(sheet)
        trial.tell_batch(sheet.assign(objective=made, outcome=impurity[ids] if is_new else made))
    log, verdict = trial.log(), trial.verdict()
    ids = log["id"][log["arm"].notna()].to_numpy()
    policy = trial.recommend_batch(contexts.iloc[ids].assign(id=ids))
    gain = float(np.mean(outcomes_of(policy) - outcomes[ids, baseline]))
    return {
        "adopted": verdict.decision == "adopt",
        "interval_above_0": verdict.objective.low > 0,
        "interval_holds": verdict.objective.low <= gain <= verdict.objective.high,
        "true_gain": gain,
        "interval_half_width": (verdict.objective.high - verdict.objective.low) / 2,
        "evidence_share": verdict.evidence / verdict.steps,
        "cases": len(trial.rule().cases),
    }


def searched(case: Case, seed: int) -> cpcjax.Trial:
    """A trial of a simulated problem, after its steps of search and with a few to spare."""
    world = worlds.simulated(case)
    contexts, noise, candidates = world.draw(seed)
    observe = jax.jit(jax.vmap(world.observe))
    usual = np.tile(world.baseline, (HISTORY, 1))
    objective, outcome, _ = observe(contexts[:HISTORY], noise[:HISTORY], usual)
    history = cpcjax.History(
        context=contexts[:HISTORY], action=usual, outcome=outcome, objective=objective
    )
    trial = cpcjax.Trial(candidates, history, steps=STEPS + 20, omega=case.omega, seed=seed)
    for i in range(HISTORY, HISTORY + STEPS):
        action = trial.ask(context=contexts[i]).action
        objective, outcome, _ = observe(contexts[[i]], noise[[i]], action[None])
        trial.tell(objective=objective[0], outcome=outcome[0])
    return trial


def true_gains(case: Case, contexts: np.ndarray, actions: np.ndarray) -> tuple[float, float]:
    """The mean gain without noise, with 0 for units that lose over ω, and those units' share."""
    observe = jax.vmap(worlds.simulated(case).observe, (0, None, 0))
    usual = np.tile(case.baseline, (len(contexts), 1))
    own, base = (np.array(observe(contexts, 0.0, x)) for x in (actions, usual))
    is_harmed = base[1] - own[1] > case.omega
    return float(np.mean((own[2] - base[2]) * ~is_harmed)), float(is_harmed.mean())


def keep(case: Case, seed: int) -> dict[str, float]:
    """What the recommendation and then the rule gain on new units."""
    trial, found = searched(case, seed), {}
    contexts = np.random.default_rng([seed, 3]).uniform(size=(NEW_UNITS, case.contexts))
    units = pd.DataFrame(contexts).add_prefix("context_").assign(id=range(NEW_UNITS))
    units = units.rename(columns={"context_0": "context"} if case.contexts == 1 else {})
    for policy in "recommendation", "rule":
        if policy == "rule":
            trial.confirm()
        actions = trial.recommend_batch(units).filter(like="action").to_numpy(float)
        found[f"{policy}_gain"], found[f"{policy}_harmed"] = true_gains(case, contexts, actions)
    return found | {"cases": len(trial.rule().cases)}


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*STUDIES, *CONTEXTUAL]
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(names)}; by default, all")
    parser.add_argument("--tables", type=Path, required=True, help="the folder of the CSV files")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "only .* units leave the baseline|no candidate looks")
    for name in options.studies or names:
        if name in STUDIES:
            study = STUDIES[name].study
            table = rounds.read(study, options.tables)
            runs = [
                play(STUDIES[name], rounds.draw(study, table, i), i) for i in range(study.seeds)
            ]
        else:
            runs = [keep(CONTEXTUAL[name], seed) for seed in range(RULE_SEEDS)]
        each = {key: np.array([x[key] for x in runs if key in x]) for key in max(runs, key=len)}
        found = {key: int(x.sum()) if x.dtype == bool else interval(x) for key, x in each.items()}
        print(name, found, flush=True)
        records.update(
            REPORT,
            name,
            found | {"seeds": len(runs), "finished": len(each["cases"])},
            format_version=1,
        )


if __name__ == "__main__":
    main()
