"""A whole trial from spreadsheets: a history, four rounds, a confirmation and the report.

    python examples/spreadsheets.py FOLDER            runs it all, and shows each command
    python examples/spreadsheets.py FOLDER --files    only makes the files, for you to go on by hand
    python examples/spreadsheets.py --lab SHEET       fills in a sheet, as the lab would

Python only stands in for the lab and its records here. The trial itself is run by the command.
"""

import argparse
import json
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

PLATE, PLATES = 24, 8
SUPPLIERS = {"alder": 0, "birch": -4, "cedar": 3}
CATALYSTS = {"usual": 0, "nickel": -9, "copper": 2, "palladium": 11}
INIT = (
    "init my.trial --history past.csv --candidates options.csv --context supplier purity "
    "--action catalyst celsius --outcome yield --average --limits 0 100 --omega 10 "
    f"--steps {PLATE * PLATES} --batch {PLATE}"
)


def feeds(rng, count):
    purity = rng.uniform(90, 99, count).round(1)
    return pd.DataFrame({"supplier": rng.choice(list(SUPPLIERS), count), "purity": purity})


def react(rng, runs):
    """The made-up truth: palladium at 80 °C is best, and gains 14 points."""
    mean = 58 + runs["supplier"].map(SUPPLIERS) + 0.8 * (runs["purity"] - 95)
    mean += runs["catalyst"].map(CATALYSTS) - 3 * ((runs["celsius"] - 80) / 20) ** 2
    return (mean + rng.normal(0, 4, len(runs))).clip(0, 100).round(1)


def make_files(folder):
    """The lab's records, the actions on offer, and the feeds that arrive week by week."""
    rng = np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    past = feeds(rng, 400).assign(catalyst="usual", celsius=60)
    past.assign(**{"yield": react(rng, past)}).to_csv(folder / "past.csv", index=False, mode="x")
    options = [(catalyst, celsius) for catalyst in CATALYSTS for celsius in (60, 80, 100)]
    pd.DataFrame(options, columns=["catalyst", "celsius"]).to_csv(
        folder / "options.csv", index=False, mode="x"
    )
    for week in range(1, PLATES + 1):
        units = feeds(rng, PLATE)
        units.insert(0, "id", [f"W{week}-{well:02}" for well in range(1, PLATE + 1)])
        units["arrived"] = pd.Timestamp("2025-01-06") + pd.Timedelta(weeks=week - 1)
        units.to_csv(folder / f"week{week}.csv", index=False, mode="x")


def lab(path):
    """Run the reactions of a sheet, and type their yields into it."""
    is_workbook = path.suffix == ".xlsx"
    sheet = pd.read_excel(path) if is_workbook else pd.read_csv(path)
    rng = np.random.default_rng(zlib.crc32(str(sheet["id"][0]).encode()))
    sheet["yield"] = sheet["yield"].fillna(react(rng, sheet))
    (sheet.to_excel if is_workbook else sheet.to_csv)(path, index=False)


def main(folder):
    """Returns the trial's last status."""

    def cpcjax(line, **options):
        command = [sys.executable, "-m", "cpcjax", *line.split()]
        return subprocess.run(command, cwd=folder, check=True, **options)

    def show(line):
        print(f"\n$ cpcjax {line}", flush=True)
        cpcjax(line)

    def plate(week):
        show(f"ask my.trial week{week}.csv --out round{week}.xlsx")
        lab(folder / f"round{week}.xlsx")
        show(f"tell my.trial round{week}.xlsx")

    make_files(folder)
    show(INIT)
    for week in range(1, 5):
        plate(week)
    show("status my.trial")
    show("confirm my.trial --best")
    for week in range(5, PLATES + 1):
        plate(week)
        status = json.loads(cpcjax("status my.trial --json", stdout=subprocess.PIPE).stdout)
        if status["verdict"]["decision"] != "undecided":
            break
    show("report my.trial --out report.html")
    return status


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results/spreadsheets"))
    parser.add_argument("--files", action="store_true")
    parser.add_argument("--lab", type=Path)
    given = parser.parse_args()
    if given.lab:
        lab(given.lab)
    elif (given.folder / "past.csv").exists():
        sys.exit(f"{given.folder} has been used before: name a new folder")
    else:
        (make_files if given.files else main)(given.folder)
