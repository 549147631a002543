"""A trial run by the command, beside the same trial in Python."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpcjax import Trial
from cpcjax._app import rounds
from cpcjax._trial import telling
from tests.support import ROOT

FILES = "--history past.csv --candidates options.csv"
DESIGN = "--context site --action drug mg --outcome yield --limits 0 100 --average --omega 30"
INIT = f"init t {FILES} {DESIGN} --steps 120 --batch 8"
GAINS = {"usual": 0, "None": -5, "=new": 20}
slow = pytest.mark.slow


def made(runs):
    noise = np.random.default_rng(len(runs)).normal(0, 1, len(runs))
    drugs = runs["drug"].str.lstrip("'")
    return (40 + drugs.map(GAINS) + runs["mg"] / 10 + noise).round(2)


def read(path):
    reader = pd.read_excel if path.endswith(".xlsx") else pd.read_csv
    return reader(path, keep_default_na=False, na_values=[""], dtype={"site": str, "id": str})


def fill(path, rows=slice(None)):
    sheet = read(path)
    sheet.loc[sheet.index[rows], "yield"] = made(sheet)[rows]
    sheet.to_csv(path, index=False)
    return sheet


def units(name, count=8, **more):
    table = {"id": [f"{name}{i}" for i in range(count)], "site": np.resize(["01", "02"], count)}
    pd.DataFrame(table | more).to_csv(f"{name}.csv", index=False)
    return f"{name}.csv"


@pytest.fixture
def run(command):
    """A command that must succeed and say what comes next, in a folder with the files of `INIT`."""
    past = pd.DataFrame({"site": np.resize(["01", "02"], 400), "drug": "usual", "mg": 20})
    past.assign(**{"yield": made(past), "cost": past.index % 5}).to_csv("past.csv", index=False)
    options = [(drug, mg) for drug in GAINS for mg in (10, 20)]
    pd.DataFrame(options, columns=["drug", "mg"]).to_csv("options.csv", index=False)

    def call(line):
        status, output, errors = command(line)
        assert status == 0 and ("Next: " in output or "--json" in line), errors
        return output + errors if "--json" not in line else json.loads(output)

    return call


@pytest.fixture
def refused(command):
    """A command that must fail with this message, and change no file."""

    def call(line, message):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        status, _, errors = command(line)
        assert status != 0 and message in errors and errors.count("cpcjax: error") == 1, errors
        assert {path: path.read_bytes() for path in Path().iterdir()} == before

    return call


def test_a_bad_start_leaves_nothing(run, refused):
    Path("bad.csv").write_text("site,drug,mg,yield\n01,usual,20,101\n01,usual,,high\n")
    for line, message in (
        (INIT.replace("past.csv", "bad.csv"), "3 cells need mending"),
        (INIT.replace("options.csv", "nowhere.csv"), "could not read nowhere.csv"),
        (INIT.replace("init t", "init past.csv"), "already exists"),
        (INIT.replace("--limits 0 100", ""), "give --limits LOW HIGH"),
        (INIT.replace("--omega 30", ""), "needs either --omega or --threshold"),
        (f"{INIT} --baseline usual 30", "no row of past.csv has drug = usual, mg = 30"),
        (f"{INIT} --baseline usual", "a value for each of ['drug', 'mg']"),
        (f"{INIT} --lipschitz dose=1", "one of ['drug', 'mg']"),
        (f"{INIT} --objective drug", "holds text"),
        (f"{INIT} --minimize-objective", "needs --objective"),
        ("status t", "there is no trial"),
        ("tell past.csv t", "not a trial"),
    ):
        refused(line, message)


@slow
def test_from_init_to_the_report(run, refused):
    assert "site (2 labels)" in run(INIT) and run("status t --json")["stage"] == "not started"
    shutil.copy("t", "twin")
    for name in "abc":
        run(f"ask t {units(name, day='2024-03-01')} --out {name}-sheet.csv")
        fill(f"{name}-sheet.csv")
        assert "Stored 8 results" in run(f"tell t {name}-sheet.csv")
    twin = Trial.load("twin")
    for name in "abc":
        twin.ask_batch(f"{name}.csv")
        twin.tell_batch(f"{name}-sheet.csv")
    assert twin.log().drop(columns="at").equals(Trial.load("t").log().drop(columns="at"))

    assert "drug = =new" in run("status t") and "drug = =new" in run("confirm t --best")
    assert "has not been adopted" in run("recommend t a.csv --out early.csv")
    run(f"ask t {units('d', 96)} --out d-sheet.csv")
    fill("d-sheet.csv")
    assert "Adopt" in run("tell t d-sheet.csv")
    status = run("status t --json")
    assert status["verdict"]["decision"] == "adopt" and status["told"] == 120
    refused(f"ask t {units('e')} --out e-sheet.csv", "all steps are taken")
    run("recommend t e.csv --out policy.xlsx")
    assert read("policy.xlsx")[["site", "drug"]].iloc[0].tolist() == ["01", "=new"]
    run("log t --out log.xlsx")
    assert read("log.xlsx")["outcome"].tolist() == Trial.load("t").log()["outcome"].tolist()
    run("report t")
    run("report t --out t.html")
    assert "Adopt" in Path("t.html").read_text(encoding="utf-8")
    for line in ("report t", "log t", "ask t e.csv", "sheet t", "recommend t e.csv", "backup t"):
        refused(f"{line} --out d-sheet.csv", "exists")


@slow
def test_the_status_shows_the_rule_and_can_take_lost_results_as_missing_at_random(run):
    run(INIT)
    for name in "abc":
        run(f"ask t {units(name)} --out {name}-sheet.csv")
        fill(f"{name}-sheet.csv")
        run(f"tell t {name}-sheet.csv")
    assert "Give every unit drug = =new" in run("status t")
    run("confirm t")
    run(f"ask t {units('d', 96)} --out d-sheet.csv")
    sheet = read("d-sheet.csv")
    lost = sheet.groupby("drug").head(12)
    fill("d-sheet.csv", ~sheet.index.isin(lost.index))
    run("tell t d-sheet.csv")
    run(f"give-up t {' '.join(lost['id'])}")
    worst, random = (run(f"status t --json{x}")["verdict"] for x in ("", " --missing random"))
    assert (worst["decision"], random["decision"]) == ("undecided", "adopt")
    assert "--missing random" in " ".join(run("status t").split())
    assert "on your assumption" in " ".join(run("status t --missing random").split())


@slow
def test_a_round_with_mishaps(run, refused):
    run(INIT)
    run(f"ask t {units('a', day='03/04/2024')} --out s.csv")
    assert "asked before" in run("ask t a.csv --out again.csv")
    run("sheet t --out third.csv")
    assert (
        Path("s.csv").read_bytes()
        == Path("again.csv").read_bytes()
        == Path("third.csv").read_bytes()
    )
    refused("ask t a.csv --out x.csv --exclude mg=10", "cannot be taken back")
    refused(f"ask t {units('a', 9)} --out x.csv", "rows 2-9: 'id' is in use")
    refused("ask t --out x.csv", "needs each unit's context")
    refused("ask t past.csv --out x.csv", "give it with --id")
    refused(f"ask t {units('b')} --out x.txt", "ends in .xlsx")
    refused("tell t s.csv", "save the file")

    fill("s.csv", slice(3))
    run("tell t s.csv")
    refused(f"ask t {units('a')} --out x.csv", "in use")  # last week's file, by mistake
    sheet = fill("s.csv", slice(3, 6))
    assert "Stored 3 results. Skipped 3" in run("tell t s.csv")
    sheet.loc[[0, 1], "yield"] = 11, 12
    sheet.to_csv("s.csv", index=False)
    refused("tell t s.csv", "use cpcjax correct")
    assert "id 'a1': 'yield' is now 12" in run("correct t s.csv")
    assert "Corrected 0" in run("correct t s.csv")
    refused("correct t --unit a2 --set yield=101", "outside its limits")
    refused("correct t --unit a7 --set yield=1", "has not been told")
    run("correct t --unit a2 --set Yield=13,5")
    refused("give-up t a6 a0", "'a0' is not awaited")
    run("give-up t a6")
    run("correct t --unit a6 --set drug=usual mg=20")
    assert run("status t --json")["awaited_ids"] == ["a7"]
    run("give-up t --all")
    run("backup t --out copy")
    log = Trial.load("copy").log()
    assert log["outcome"].tolist()[:3] == log["objective"].tolist()[:3] == [11, 12, 13.5]
    assert log["is_fallback"][6] and log["outcome"][6:].isna().all()

    run(INIT.replace("init t", "init other"))
    run("ask other a.csv --out other.csv")
    refused("tell other s.csv", "comes from another trial")


@slow
def test_exclusions_for_a_round_and_for_single_units(run, refused):
    run(INIT)
    run("confirm t --action drug==new mg=10")  # so that it is known what each unit is offered
    run(f"ask t {units('a', 24, exclude_drug=['none; =NEW', ''] * 12)} --out s.xlsx")
    drugs = read("s.xlsx")["drug"]
    assert set(drugs[::2]) == {"usual"} and set(drugs[1::2]) == {"usual", "=new"}
    run(f"ask t {units('c', 24)} --out none.xlsx --exclude mg=5..15")
    assert set(read("none.xlsx")["drug"]) == {"usual"}
    run(f"ask t {units('d', 24)} --out some.xlsx --exclude mg=20")
    assert "=new" in set(read("some.xlsx")["drug"])
    refused(f"ask t {units('b')} --out x.csv --exclude drug=old", "use one of")
    refused("ask t b.csv --out x.csv --exclude mg=11", "LOW..HIGH")
    refused(f"ask t {units('b', exclude_drug='old')} --out x.csv", "rows 2-9: 'exclude_drug'")
    refused(f"ask t {units('b', exclude_drugs='None')} --out x.csv", "names no column")


@slow
def test_an_objective_of_its_own_and_half_filled_rows(run):
    run(f"{INIT} --objective cost --minimize-objective")
    run(f"ask t {units('a')} --out s.csv")
    fill("s.csv").assign(cost=[1, 2, 3, 4, 5, 6, None, None]).to_csv("s.csv", index=False)
    assert "left 2 rows open, for lack of 'cost' in id 'a6', 'a7'" in run("tell t s.csv")
    assert list(Trial.load("t").awaited) == ["a6", "a7"]
    assert "learns nothing of the objective" in run("tell t s.csv --partial")
    run("correct t --unit a7 --set cost=8")
    assert Trial.load("t").log()["objective"].fillna(0).tolist() == [-1, -2, -3, -4, -5, -6, 0, -8]

    run(f"{INIT.replace('init t', 'init dose')} --objective mg --minimize-objective")
    run("ask dose a.csv --out d.csv")
    sheet = fill("d.csv", slice(5))
    run("tell dose d.csv")
    assert Trial.load("dose").log()["objective"].tolist() == (-sheet["mg"][:5]).tolist()


@pytest.mark.release
def test_no_context_with_a_threshold_controls_and_earlier_runs(run):
    earlier = read("options.csv")
    earlier.assign(**{"yield": made(earlier)}).to_csv("earlier.csv", sep=";", index=False)
    design = f"{FILES} --action drug mg --outcome yield --minimize --batch 5 --earlier earlier.csv"
    assert "6 earlier runs" in run(f"init t {design} --threshold 50")
    run("ask t --out a.csv")
    run("ask t --count 3 --out b.csv")
    assert read("b.csv")["id"].tolist() == ["6", "7", "8"]
    assert "=new" not in fill("a.csv")["drug"].str.lstrip("'").tolist()
    run("tell t a.csv")
    design = design.replace("earlier.csv", "t")
    assert "11 earlier runs" in run(f"init u {design} --omega 6 --control 0.2 --lipschitz mg=0.1")
    design = Trial.load("u")._record.design
    assert design.constraints[0].lipschitz == {"mg": 0.1} and design.settings.control == 0.2


@slow
def test_a_command_that_is_overtaken_starts_again(run, monkeypatch):
    run(INIT)
    run(f"ask t {units('a')} --out s.csv")
    fill("s.csv", slice(4))
    tell = telling.tell

    def overtaken(record, results):
        monkeypatch.setattr(telling, "tell", tell)
        Trial.load("t").give_up("a7")
        return tell(record, results)

    monkeypatch.setattr(telling, "tell", overtaken)
    run("tell t s.csv")
    assert list(Trial.load("t").awaited) == ["a4", "a5", "a6"]


@slow
def test_proposals_outlive_a_sheet_that_cannot_be_written(run, command, monkeypatch):
    run(INIT)
    monkeypatch.setattr(rounds, "check_new_table", lambda path: path.write_text("results"))
    status, _, errors = command(f"ask t {units('a')} --out s.csv")
    assert status == 1 and "cpcjax sheet t" in errors and Path("s.csv").read_text() == "results"
    assert len(Trial.load("t").sheet()) == 8


def start(line):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "cpcjax", *line.split()]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.release
def test_commands_at_once_or_killed_lose_nothing(run):
    run(INIT)
    run(f"ask t {units('w')} --out w-sheet.csv")  # so that the programs are cached
    fill("w-sheet.csv")
    lines = [*(f"ask t {units(x)} --out {x}-sheet.csv" for x in "ab"), "tell t w-sheet.csv"]
    assert [process.wait(300) for process in list(map(start, lines))] == [0, 0, 0]
    trial = Trial.load("t")
    assert len(trial.log()) == 8 and len(trial.awaited) == 16
    for name in "ab":
        assert [trial.awaited[id].named["mg"] for id in read(f"{name}-sheet.csv")["id"]] == fill(
            f"{name}-sheet.csv"
        )["mg"].tolist()

    # Each is killed within milliseconds of the moment at which it starts to write the trial.
    rng = random.Random(0)
    lines = ["tell t a-sheet.csv", "tell t b-sheet.csv"]
    for line in (*lines, *(f"ask t {units(x)} --out {x}-sheet.csv" for x in "cd")):
        before, process = run("status t --json"), start(line)
        stamp = os.stat("t").st_mtime_ns
        while process.poll() is None and not os.path.exists("t-journal"):
            if os.stat("t").st_mtime_ns != stamp:
                break
            time.sleep(0.0002)
        time.sleep(rng.choice([0, 0.02]))
        process.kill()
        said, after = process.communicate()[0], run("status t --json")
        count, out = "told" if line in lines else "left", line.split()[-1]
        was_acknowledged = bool(said) or (line not in lines and os.path.exists(out))
        assert abs(after[count] - before[count]) in ([8] if was_acknowledged else [0, 8])
        if not was_acknowledged:
            run(line)
        assert abs(run("status t --json")[count] - before[count]) == 8


@slow
def test_an_old_sheet_cannot_undo_a_correction(run, refused):
    run(INIT)
    run(f"ask t --out s.csv {units('u')}")
    sheet = fill("s.csv")
    run("tell t s.csv")
    run("correct t --unit u0 --set yield=61.5")
    sheet.loc[1, "yield"] = 33
    sheet.to_csv("s.csv", index=False)
    refused("correct t s.csv", "row 2: id 'u0' was corrected, and this row would undo that")
    assert "Corrected 1" in run(f"correct t --unit u0 --set yield={sheet['yield'][0]}")
    assert "Corrected 1" in run("correct t s.csv")


@pytest.mark.release
def test_each_of_several_outcomes_is_protected_by_its_own_promise(run, refused):
    both = "--outcome yield --omega 8 --limits -1e3 1e3 --outcome cost --minimize --threshold 9"
    start = f"init t {FILES} --context site --action drug mg"
    refused(f"{start} --minimize {both}", "--minimize comes before the first of several")
    refused(f"{start} {both.removesuffix('--threshold 9')}", "'cost' needs either --omega or")
    refused(f"{start} {both} --seed {10**19}", "choose one with at most 18 digits")
    said = run(f"{start} {both} --steps 50 --steps 200")
    assert "highest yield" in said
    assert "--steps is given more than once" in said
    first, second = Trial.load("t")._record.design.constraints
    assert (first.omega, first.minimize, second.threshold, second.minimize) == (8, False, 9, True)
    refused(f"ask t {units('u')} --out {'n' * 300}.csv", "too long")
    run(f"ask t u.csv --out {(name := 'n' * 175)}.csv")
    sheet = fill(f"{name}.csv")
    sheet.assign(cost=20).to_csv("s.csv", index=False)
    run("tell t s.csv")
    log = Trial.load("t").log()
    assert log["is_flagged"].any() and log["is_flagged"].equals(~log["is_fallback"])
    assert "cost" in run("status t") and "cost" in run("report t") + Path("t.html").read_text()


@slow
@pytest.mark.release
def test_a_trial_with_prices_grows_and_is_told_an_export(run, refused):
    Path("priced.csv").write_text("drug;mg;Price\nusual;20;1,5\nNone;10;0\n")
    Path("more.csv").write_text("drug,mg,price\n=new,10,2\nusual ,20,1.5\n")
    refused(f"{INIT} --cost mg", "a column of its own")
    started = run(
        f"init t --history past.csv --candidates priced.csv {DESIGN} --steps 8 --cost price"
    )
    assert "the highest yield net of price" in started
    run(f"ask t {units('a')} --out one.csv")
    Path("export.csv").write_text("id,yield\na1,40\na5,45\n")
    told = run("tell t export.csv --absent 0")
    assert "Filled in 0 for 6 units" in told and "cpcjax extend t --steps 8" in told
    refused(f"ask t {units('b')} --out two.csv", "cpcjax extend")
    refused("extend t", "say what to add")
    refused("extend t --steps 100 --candidates options.csv", "price")
    added = run("extend t --steps 100 --candidates more.csv")
    assert "Added 1 candidate." in added and "drug may now also be =new" in added
    assert "over the 108 units" in added and run("status t --json")["steps"] == 108
    run("ask t b.csv --out two.csv")
    assert "'=new" in set(fill("two.csv")["drug"])
    assert "Stored 8 results" in run("tell t two.csv")


@pytest.mark.slow
def test_a_whole_trial_with_no_history(command, tmp_path):
    (tmp_path / "options.csv").write_text("drug,mg\nusual,80\nnew,40\nnew,60\nnew,80\n")
    design = "--candidates options.csv --action drug mg --outcome yield --omega 12 --limits 0 100"
    for flags, cure in {
        "--average --baseline usual 60": "use --randomised",
        "--randomised": "with --baseline",
        "--randomised --baseline usual 60 --context age": "no outcomes will do",
    }.items():
        status, _, errors = command(f"init my.trial {design} {flags}")
        assert status == 1 and cure in errors and not (tmp_path / "my.trial").exists()
    flags = "--baseline usual 60 --randomised --steps 192 --batch 24"
    status, output, _ = command(f"init my.trial {design} {flags}")
    assert status == 0 and "from no past outcomes" in output and "mg = 60" in output
    rng = np.random.default_rng(0)
    for number in range(8):
        if number == 3:
            assert "drug = new" in command("confirm my.trial")[1]
        assert command(f"ask my.trial --out {number}.csv")[0] == 0
        sheet = pd.read_csv(tmp_path / f"{number}.csv")
        sheet["yield"] = 40 + 25 * (sheet["drug"] == "new") + rng.normal(0, 8, len(sheet))
        sheet.to_csv(tmp_path / f"{number}.csv", index=False)
        status, output, _ = command(f"tell my.trial {number}.csv")
    assert status == 0 and "Adopt the policy" in output
    assert command("report my.trial")[0] == 0
    page = (tmp_path / "my.html").read_text()
    assert "Adopt the new action" in page and "randomised controls" in page

    (tmp_path / "units.csv").write_text("age,site\n30,north\n60,south\n45,north\n")
    status, output, _ = command(f"init b.trial {design} {flags} --history units.csv --context site")
    assert status == 0 and "site (2 labels)" in output and "no past outcomes" in output
