"""Two real jobs, from their first table to a decision.

    python -m benchmarks.campaigns --tables FOLDER

*Reactions* uses the command alone. It seeks a higher yield at a lower price, with no more impurity.
The yields are real, and the prices and the impurity are made up. After four plates it adds steps
and a ligand that was held back, runs two more plates, and confirms its rule with at most six.

*Mailing* seeks more spending, and protects visits. Its exports list only the customers who came.
After six rounds it confirms its rule, and goes on until the verdict decides, for at most 30 more.

Every action's results are known for every unit, so a rule's true gain is exact. The results go to
campaigns.json. Seeds count from 0. The fit of the rule was tuned on the mailing, from 10,000 up.
"""

import argparse
import contextlib
import io
import json
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import records, rounds, tables
from benchmarks.scores import interval
from cpcjax import Constraint, History, Settings, Trial
from cpcjax._app.cli import main as command

REPORT = Path(__file__).with_name("campaigns.json")
PLATE, HELD_BACK, MOST_PLATES = 24, "t-BuBrettPhos", 12
PRICES = {"XPhos": 1, "t-BuXPhos": 3, "t-BuBrettPhos": 4, "AdBrettPhos": 12}  # in points of yield
IMPURITIES = {"XPhos": 1.0, "t-BuXPhos": 1.0, "t-BuBrettPhos": 0.9, "AdBrettPhos": 2.2}
ROUND, PAST_CUSTOMERS, FIRST_ROUNDS, MOST_ROUNDS = 2000, 20_000, 24, 36
EMAILS = ["No E-Mail", "Mens E-Mail", "Womens E-Mail"]


def cpcjax(line: str, may_fail: bool = False) -> str:
    """Run one command, in this process so that its imports are paid for once."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if command(shlex.split(line)) and not may_fail:
            raise RuntimeError(f"cpcjax {line} failed")
    return output.getvalue()


def decide() -> str:
    """A false alarm of the checks can end a trial before it has a verdict."""
    verdict = json.loads(cpcjax("status t --json"))["verdict"]
    return verdict["decision"] if verdict else "ended"


def sheet_for(units: pd.DataFrame, verb: str = "ask") -> pd.DataFrame:
    units.to_csv("units.csv", index_label="id")
    Path("sheet.csv").unlink(missing_ok=True)
    cpcjax(f"{verb} t units.csv --out sheet.csv")
    return pd.read_csv("sheet.csv")


def reactions(folder: Path, seed: int) -> dict[str, Any]:
    table, rng = tables.pairs(tables.read(folder, "buchwald_hartwig")), np.random.default_rng(seed)
    drawn = rng.choice(len(table.contexts), 400 + PLATE * MOST_PLATES)
    units, actions = table.contexts.iloc[drawn].reset_index(drop=True), table.actions
    prices, dirt = (actions["ligand"].map(x).to_numpy(float) for x in (PRICES, IMPURITIES))
    yields, usual = table.outcomes[drawn], table.baseline
    impurities = np.clip(dirt + rng.normal(0, 0.3, (len(drawn), 1)), 0, 5).round(2)
    rows = pd.MultiIndex.from_frame(actions)

    def chosen(sheet: pd.DataFrame) -> np.ndarray:
        return rows.get_indexer(pd.MultiIndex.from_frame(sheet[actions.columns]))

    def results(ids: Any, columns: Any) -> dict[str, np.ndarray]:
        return {"yield": yields[ids, columns], "impurity": impurities[ids, columns]}

    def run_plate(number: int) -> None:
        sheet = sheet_for(units[400 + PLATE * number :][:PLATE])
        sheet.assign(**results(sheet["id"], chosen(sheet))).to_csv("sheet.csv", index=False)
        cpcjax("tell t sheet.csv")

    past = units[:400].assign(**actions.iloc[usual], **results(slice(400), usual))
    past.to_csv("past.csv", index=False)
    offered, is_late = actions.assign(price=prices), actions["ligand"] == HELD_BACK
    offered[~is_late].to_csv("options.csv", index=False)
    offered[is_late].to_csv("more.csv", index=False)
    cpcjax(
        "init t --history past.csv --candidates options.csv --context aryl_halide additive "
        f"--action ligand base --cost price --steps {4 * PLATE} --batch {PLATE} --seed {seed} "
        "--outcome yield --average --limits 0 100 --omega 10 "
        "--outcome impurity --minimize --average --limits 0 5 --omega 0.5"
    )
    for number in range(MOST_PLATES):
        if number == 4:
            cpcjax(f"extend t --steps {(MOST_PLATES - 4) * PLATE} --candidates more.csv")
        if number == 6:
            cpcjax("confirm t", may_fail=True)
        run_plate(number)
        if number >= 6 and (decision := decide()) != "undecided":
            break
    cpcjax("report t --out report.html")
    every = np.arange(len(table.contexts))
    policy = chosen(sheet_for(table.contexts.reset_index(drop=True), "recommend"))
    gain = float(np.mean(table.outcomes[every, policy] - table.outcomes[:, usual]))
    net, impurity = gain - prices[policy].mean() + prices[usual], dirt[policy].mean() - dirt[usual]
    is_right = bool(net > 0 and gain >= -10 and impurity <= 0.5)
    return {
        "adopted": decision == "adopt",
        "adopted_rightly": decision == "adopt" and is_right,
        "uses_the_new_ligand": bool(is_late.to_numpy()[policy].mean() > 0.5),
        "true_net_gain": net,
        "plates": number + 1,
    }


def mailing(folder: Path, seed: int) -> dict[str, Any]:
    """A customer's results are those of a random like customer who got the same treatment."""
    table, size = tables.read(folder, "hillstrom"), PAST_CUSTOMERS + ROUND * MOST_ROUNDS
    table, rng = pd.concat([table.assign(row=range(len(table)))] * 2), np.random.default_rng(seed)
    units, _, twins, _ = rounds.customers(table, rng, size, outcome="row")
    units, seen = (
        units.reset_index(drop=True),
        table[["visit", "spend"]].to_numpy()[twins.astype(int)],
    )

    visit, spend = seen[:PAST_CUSTOMERS, 0].T
    history = History(
        context=units[:PAST_CUSTOMERS],
        action={"treatment": EMAILS[0]},
        outcome={"visit": visit},
        objective=spend,
    )
    settings = Settings(steps=FIRST_ROUNDS * ROUND, omega=0.01, batch=ROUND)
    visits = Constraint(average=True, limits=(0, 1))
    trial = Trial({"treatment": EMAILS}, history, settings, constraints=visits, seed=seed)
    for number in range(MOST_ROUNDS):
        if number == 6:
            trial.confirm()
            forecast = trial.verdict().steps_needed
        if number == FIRST_ROUNDS:
            trial.extend(steps=(MOST_ROUNDS - FIRST_ROUNDS) * ROUND)
        sheet = trial.ask_batch(
            units[PAST_CUSTOMERS + ROUND * number :][:ROUND].reset_index(names="id")
        )
        visit, spend = seen[sheet["id"], sheet["treatment"].map(EMAILS.index)].T
        trial.tell_batch(sheet[["id"]].assign(visit=visit, objective=spend)[visit > 0], absent=0)
        if number >= 6 and (decision := trial.verdict().decision) != "undecided":
            break
    trial.report("report.html")
    mailed = ~trial.recommend_batch(units[:ROUND].reset_index(names="id"))["is_fallback"]
    return {
        "adopted": decision == "adopt",
        "mails_most": bool(mailed.mean() > 0.5),
        "forecast": forecast,
        "steps_to_decide": ROUND * (number - 5),
    }


JOBS = {"reactions": (reactions, 20), "mailing": (mailing, 10)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default, both")
    parser.add_argument("--tables", type=Path, required=True, help="the folder of the CSV files")
    parser.add_argument("--keep", type=Path, help="a folder for the first seed's report")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "only .* units leave the baseline|no candidate looks")
    folder, keep = options.tables.resolve(), options.keep and options.keep.resolve()
    for name in options.jobs or JOBS:
        (job, seeds), runs = JOBS[name], []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                runs.append(job(folder, seed))
                if keep and not seed:
                    shutil.copy("report.html", keep / f"{name}.html")
            print(name, runs[-1], flush=True)
        found: dict[str, Any] = {"seeds": seeds}
        for key, values in ((key, np.array([run[key] for run in runs])) for key in runs[0]):
            if values.dtype == bool:
                found[key] = int(values.sum())
            else:
                found[key] = interval(values) if key == "true_net_gain" else sorted(values.tolist())
        records.update(REPORT, name, found, format_version=1)


if __name__ == "__main__":
    main()
