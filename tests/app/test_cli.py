import json

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax._app.arguments import make_parser
from cpcjax._app.studies import STUDIES
from tests.support import python

SMALL = "--seeds 3 --steps 30 --alpha 0.3 --preset paper"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_sweep_writes_its_folder_and_never_overwrites(command, tmp_path):
    status, output, _ = command(f"sweep reactor {SMALL} --omega 1 20")
    out = tmp_path / "results" / "reactor"
    assert status == 0 and "±" in output
    assert {p.name for p in out.iterdir()} == {
        "runs.csv",
        "summary.csv",
        "sweep.nc",
        "settings.json",
        "figure.png",
    }
    runs, dataset = pd.read_csv(out / "runs.csv"), cpcjax.load_sweep(out)
    assert list(runs.columns[:7]) == [
        "method",
        "seed",
        "omega",
        "steps",
        "flagged",
        "violations",
        "fallbacks",
    ]
    assert len(runs) == 18 and not runs.isna().any(axis=None)
    row = runs.query("method == 'oracle' and omega == 20 and seed == 2").iloc[0]
    trace = dataset.sel(methods="oracle", omega=20, seed=2)
    assert row["mean_objective"] == pytest.approx(float(trace.objective.mean()))
    assert row["best_safe_objective"] == pytest.approx(
        float(trace.objective[~trace.is_violation].max())
    )
    record = strict((out / "settings.json").read_text())
    assert record["settings"]["alpha"] == 0.3 and record["versions"]["jax"] == jax.__version__

    before = (out / "runs.csv").read_bytes()
    for extra in ("", "--resume"):
        status, _, errors = command(f"sweep reactor {SMALL} --out {out} {extra}")
        assert status == 1 and "choose another --out" in errors
    assert command(f"sweep reactor {SMALL} --omega 1 20")[0] == 0  # from the cached program
    assert (
        (tmp_path / "results/reactor-2/runs.csv").read_bytes()
        == (out / "runs.csv").read_bytes()
        == before
    )


@pytest.mark.slow
@pytest.mark.release
def test_sweep_compares_a_search_from_a_file(command, tmp_path):
    (tmp_path / "hot.py").write_text(
        "import cpcjax\n"
        "hottest = cpcjax.Search(init=lambda b: (), suggest=lambda m, t: (200.0, 0.0), "
        "learn=lambda m, o: m)"
    )
    methods = "--method cpc hot.py:hottest 'no guard=hot:hottest' --unguarded 'no guard'"
    status, output, _ = command(f"sweep reactor {SMALL} --omega 1 20 {methods} --out o")
    assert status == 0 and "regret" in output and "with no promise: no guard." in output
    runs = pd.read_csv(tmp_path / "o" / "runs.csv").groupby("method", sort=False)
    assert runs["is_guarded"].all().to_dict() == {"cpc": True, "hottest": True, "no guard": False}
    assert runs["violations"].max()["hottest"] <= 9 < runs["violations"].min()["no guard"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep reactor --method best", "MODULE:NAME"),
        ("sweep reactor --method @sum=cpc", "must start with a letter"),
        ("sweep reactor --method cpc cpc", "two methods are called"),
        ("sweep reactor --method json:loads", "give a cpcjax.Search"),
        ("sweep reactor --method json:nothing", "nothing"),
        ("sweep reactor --unguarded mine", "not a method of this sweep"),
        (f"sweep reactor {SMALL} --omega 1 20 --epsilon 0.01 --eta 0.01", "eta >= "),
        ("sweep reactor --alpha 2", "alpha must be"),
        ("sweep reactor --omega nan", "omega has a missing"),
        ("sweep reactor --seeds 100000000", "GB of memory"),
        ("sweep reactor --seeds many", "invalid int"),
        ("sweep reactor --changepoint 5", "contexts"),
        ("sweep rector", "unknown problem"),
        ("sweep missing:problem --omega 1", "No module named 'missing'"),
        ("sweep movielens --data nowhere", "no ratings at nowhere"),
        ("sweep synthetic --logged", "for reactor and movielens"),
        ("reproduce everything", "unknown study"),
        ("plan nothing.csv --omega 1", "nothing.csv"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(command, tmp_path, line, message):
    status, _, errors = command(line)
    assert status != 0 and message in errors and len(errors.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_a_users_broken_problem_is_located(command, tmp_path):
    (tmp_path / "broken.py").write_text(
        "import cpcjax\ndef make():\n    return cpcjax.History(action=[1], outcome=[None])"
    )
    status, _, errors = command("sweep broken:make --omega 1")
    assert status == 1 and "broken.py:3" in errors and "missing or infinite" in errors
    (tmp_path / "plain.py").write_text(
        "import cpcjax, numpy\ndef observe(key, c, a):\n    return numpy.exp(a), a\n"
        "problem = cpcjax.Problem(candidates=[1], observe=observe, baseline=lambda key, c: 1)\n"
        "def nothing(): pass"
    )
    errors = command("sweep plain:problem --omega 1")[2]
    assert "plain.py:3" in errors and "jax.numpy" in errors
    assert "expected a cpcjax.Problem" in command("sweep plain:nothing --omega 1")[2]


@pytest.mark.slow
def test_variants_reach_the_sweep(command, tmp_path):
    line = (
        f"sweep synthetic {SMALL} --method cpc --omega 1 --float32 --drift 0.999 --changepoint 10"
    )
    assert command(f"{line} --response recalibrate --over problem.shift=0,2 --out o")[0] == 0
    runs = cpcjax.load_sweep(tmp_path / "o")
    assert runs.bound.dtype == np.float32 and runs.sizes["problem.shift"] == 2
    assert (runs.reason.sel(step=2) == cpcjax.Reason.SCHEDULED).all()


@pytest.mark.release
@pytest.mark.parametrize("study", STUDIES)
def test_reproduce(command, study, tmp_path, request):
    data = f"--data {request.getfixturevalue('data') / 'ml-100k'}" if "movielens" in study else ""
    assert command(f"reproduce {study} --seeds 2 --out o {data}")[0] == 0
    runs = pd.read_csv(tmp_path / "o" / f"{study}.csv").query("method != 'bo'")
    assert len(runs) >= 12 and (runs["flagged"] <= runs["budget"]).all()
    assert (tmp_path / "o" / f"{study}.png").read_bytes().startswith(b"\x89PNG")
    arms = strict((tmp_path / "o" / "settings.json").read_text())["settings"][study]
    assert {arm["preset"]["kernels"] for arm in arms.values()} == {"linear"}


@pytest.mark.release
def test_reproduce_with_the_default_search(command, tmp_path):
    assert command("reproduce noise --seeds 2 --preset default --out o")[0] == 0
    arms = strict((tmp_path / "o" / "settings.json").read_text())["settings"]["noise"]
    assert arms["cpc"]["preset"]["kernels"] == "fitted"


@pytest.mark.slow
def test_plan_reports_and_warns(command, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"age": rng.uniform(40, 80, 400), "dose": 50, "drop": rng.normal(10, 2, 400)}
    )
    table.to_csv(tmp_path / "past.csv", index=False)
    line = "plan past.csv --context age --action dose --outcome drop"
    status, output, _ = command(f"{line} --epsilon 0.01 --omega 6")
    assert (
        status == 0
        and "200 calibration rows" in output
        and "it needs 99" in output
        and "warning" not in output
    )
    assert "nearly every step would fall back" in command(f"{line} --epsilon 0.01 --omega 0.1")[1]
    assert "the bound is infinite" in command(f"{line} --epsilon 0.001 --omega 6")[1]


def test_version_and_help(command):
    assert python("-m", "cpcjax", "--version").stdout.strip() == f"cpcjax {cpcjax.__version__}"
    for name in ("", *make_parser()._subparsers._group_actions[0].choices):
        assert "examples:" in command(f"{name} --help")[1]


@pytest.mark.release
def test_plan_with_text_and_each_promise(command, tmp_path):
    rng = np.random.default_rng(0)
    drugs, sites = rng.choice(["usual", "other"], 600), rng.choice(["Leeds", "York", ""], 600)
    table = pd.DataFrame({"site": sites, "action": drugs, "outcome": rng.uniform(size=600)})
    table.to_csv(tmp_path / "past.csv", index=False)
    line = "plan past.csv --context site --omega 0.2 --limits 0 1"
    status, output, _ = command(f"{line} --average")
    assert status == 0 and "on average" in output and "2 different actions" in output
    status, output, _ = command(f"{line} --baseline usual --batch 20")
    assert status == 0 and "different actions" not in output and "20 steps would be" in output


@pytest.mark.release
def test_a_sweep_with_controls_and_a_confirmation(command, tmp_path):
    line = "sweep synthetic --seeds 4 --omega 3 --method cpc --preset paper --out here"
    status, output, _ = command(f"{line} --control 0.2 --confirm-at 40")
    runs = cpcjax.load_sweep(tmp_path / "here")
    adopted = float((runs.decision == 1).mean())
    assert status == 0 and f"cpc adopted its recommendation in {adopted:.0%} of" in output
    assert (runs.reason[..., :40] == cpcjax.Reason.CONTROL).any()
