"""The report, the summary behind it, and the views for a notebook."""

import copy
import itertools
import json
import os
import re
import shutil
import warnings
from html import unescape

import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Settings, Trial, _messages
from cpcjax._trial.report import charts, page
from tests.support import summary_of
from tests.trial import test_given as given

# Markup of several kinds, in a level, in each column's name, and in the ids.
BEST = "<script>document.title='run'</script>"
DRUG, SITE, PAIN = "drug</th><h1>", 'site" onload="x', "pain</svg><img src=x>&amp;{{7*7}}"
GAINS = {"usual": 0.0, BEST: 3.0, "worse" * 30: -2.0, "<!--": 0.0}
SECTIONS = ["promise", "effects", "outcomes", "fallbacks", "checks", "corrections", "design"]


def shown(html):
    """The page's text, without a browser."""
    text = re.sub(r"<style>.*?</style>|<[^>]*>", "", html, flags=re.DOTALL)
    return " ".join(unescape(text).split())


def written(trial, folder):
    trial.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"age": rng.uniform(40, 80, rows), SITE: rng.choice(["<b>", "w"], rows)})
    return units, units["age"] / 10 + rng.normal(size=rows)


def play(trial, rounds, **options):
    for _ in range(rounds):
        first = int(trial.state.step)
        units, usual = patients(10, first + 1)
        ids = [f"<iframe src=x>{first + i}" for i in range(10)]
        sheet = trial.ask_batch(units.assign(id=ids), **options)
        for id, pain, drug in zip(ids, usual, sheet[DRUG], strict=True):
            trial.tell(id=id, outcome=pain - GAINS[drug])


@pytest.fixture(scope="module")
def adopted(tmp_path_factory):
    units, pain = patients(400, 0)
    trial = Trial(
        {DRUG: list(GAINS)},
        History(context=units, action={DRUG: "usual"}, outcome=pain.rename(PAIN)),
        Settings(steps=200, omega=2.5, batch=10),
        constraints=Constraint(minimize=True, average=True, limits=(-10.0, 20.0)),
        objective="outcome",
        path=tmp_path_factory.mktemp("report") / "a&b.trial",
    )
    play(trial, 4, exclude={DRUG: "<!--"})
    trial.correct(id="<iframe src=x>7", outcome=4.25)
    trial.confirm(action={DRUG: BEST})
    play(trial, 10)
    return trial


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not on the PATH: install Debian's package `chromium`")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=offline)


def opened(browser, path, width):
    """The tab, and the addresses that it asked for."""
    tab, requests = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    return tab, requests


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 340])
def test_a_browser_shows_the_trial_and_users_text_as_text(browser, adopted, tmp_path, width):
    adopted.report(path := tmp_path / "report.html")
    tab, requests = opened(browser, path, width)
    tab.screenshot(path=tmp_path / "report.png", full_page=True)
    assert requests == [path.as_uri()] and tab.title() == "Trial report: a&b.trial"
    assert not tab.locator("script, img, iframe, link, [onload], [src]").count()
    assert tab.evaluate("document.documentElement.scrollWidth") == width
    assert [x.get_attribute("id") for x in tab.locator("section").all()] == SECTIONS
    text = {name: tab.inner_text(f"#{name}") for name in SECTIONS}

    verdict, log = adopted.verdict(), adopted.log()
    assert tab.inner_text("h1").startswith("Adopt the new action") and verdict.is_adopted
    assert tab.inner_text(".lead") == f"The new action, for every unit, is {DRUG} = {BEST}."
    assert tab.inner_text(".gain b") == f"{verdict.objective.estimate:.3g}"
    assert f"{PAIN} is on average at most 2.5 higher over the 200 units" in text["promise"]
    assert f"or {log['gain_bound'].iloc[-1]:.3g} for each unit" in text["promise"]
    effects = adopted.effects()
    assert tab.locator(".effects td bdi").all_inner_texts() == list(effects[DRUG])
    assert f"{verdict.objective.estimate:+.2f}" in tab.inner_text(".effects tbody tr")
    assert tab.locator(".timeline > div circle").count() == len(log) == 140
    assert tab.locator(".timeline > div circle.baseline").count() == log["is_fallback"].sum()
    assert f"{(log['reason'] == 'CONTROL').sum()}\tA coin made" in text["fallbacks"]
    assert "id <iframe src=x>7" in text["corrections"] and "to 4.25" in text["corrections"]
    assert SITE in text["design"] and f"{DRUG} = <!-- (40 units)" in text["design"]
    assert f"cpcjax {cpcjax.__version__}" in text["design"]

    def centre(selector):
        box = tab.locator(selector).first.bounding_box()
        return box["x"] + box["width"] / 2

    assert 0 < centre(".effects .zero") < centre(".effects circle") < width
    assert 2 <= len(re.findall(rb"/Type /Page\b", tab.pdf(format="A4"))) <= 4


@pytest.mark.slow
def test_without_escaping_that_markup_would_be_live(browser, adopted, tmp_path, monkeypatch):
    unescaped = page._templates().overlay(autoescape=False, cache_size=0)
    monkeypatch.setattr(page, "_templates", lambda: unescaped)
    adopted.report(tmp_path / "report.html")
    assert opened(browser, tmp_path / "report.html", 1200)[0].locator("script, img").count()


@pytest.mark.slow
def test_a_notebook_shows_text_as_text(adopted):
    trial, plan, verdict = (x._repr_html_() for x in (adopted, adopted.plan(), adopted.verdict()))
    assert BEST in shown(trial) and "<script" not in trial and "<style" not in trial
    assert verdict.count("<p>") == len(str(adopted.verdict()).splitlines())
    assert "<strong>Adopt" in verdict
    assert f"<td>on average</td><td>{adopted.plan().promises[1].omega:.3g}</td>" in plan


@pytest.mark.slow
def test_the_bound_on_the_loss_counts_awaited_steps_at_their_worst(adopted):
    trial = copy.copy(adopted)
    trial.ask_batch(patients(10, 99)[0].assign(id=range(10)))
    feedback = trial.tell(id=3, outcome=2.0)
    (account,) = summary_of(trial).promises
    assert account.held > 0 and "at their worst" in account.standing
    assert account.spent + account.held == pytest.approx(-150 * feedback.gain_bound)
    assert f" {_messages.number(abs(150 * feedback.gain_bound))}" in account.standing


@pytest.fixture(scope="module")
def fresh():
    return given.start()


def test_the_summary_counts_what_happened(fresh):
    trial = copy.copy(fresh)
    assert summary_of(trial).stage == "not started" and "room for 60 units" in str(
        summary_of(trial)
    )
    for id in range(6):
        trial.ask(context=given.UNIT, id=id, exclude={"mg": 30} if id == 4 else None)
    trial.tell(id=0, outcome=99.0)
    trial.tell(id=1, outcome=10.0, action=given.USUAL)
    with pytest.warns(UserWarning, match="does not cover"):
        trial.tell(id=2, outcome=10.0, action=given.USUAL | {"mg": 40})
    trial.give_up(3)
    found = json.loads(json.dumps(summary_of(trial).as_json(), allow_nan=False))
    assert [found[x] for x in ("told", "awaited", "left", "moved")] == [4, 2, 54, 4]
    (account,) = found["promises"]
    assert [account[x] for x in ("spent", "held", "allowed")] == [2, 1, trial.state.budget]
    assert "at most 30% of the 60 units have cost more than 3 higher" in account["promise"]
    assert {x["reason"] for x in found["fallbacks"]} == {"EXCLUDED", "NOT_AS_PROPOSED"}
    overridden, missing = found["warnings"]
    assert "In step 3," in overridden and "missing in step 4." in missing
    assert [x["status"] for x in found["checks"]] == ["no alarm", "not tested"]


def test_only_a_report_is_overwritten(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_render", lambda *_: page.OPENING.decode() + "new")
    (tmp_path / "results.csv").write_text("id,yield")
    (tmp_path / "page.html").write_text("<!DOCTYPE html>\n<p>mine")
    (tmp_path / "report.html").write_bytes(page.OPENING + b"old")
    for name in "results.csv", "page.html", ".":
        with pytest.raises(FileExistsError, match="is not a report, so it is left as it is"):
            fresh.report(tmp_path / name)
    assert written(fresh, tmp_path).endswith("new") and len(list(tmp_path.iterdir())) == 3
    assert (tmp_path / "results.csv").read_text() == "id,yield"


@pytest.mark.release
def test_an_alarm_is_at_the_top(fresh, tmp_path):
    trial = copy.copy(fresh)
    text = shown(written(trial, tmp_path))
    assert "has not started" in text and "No result has been corrected" in text
    trial.confirm()
    with warnings.catch_warnings(action="ignore"):
        for step in range(50):  # The baseline's cost has fallen from 10, and the policy's has not.
            proposal = trial.ask(context=given.units(1, step))
            trial.tell(outcome=(5 if proposal.is_fallback else 10) + step % 3 / 10)
    top, rest = shown(written(trial, tmp_path)).split("The promise, and how much")
    assert "A check has failed. The baseline's outcome is now better" in top
    assert "supplier = birch, mg = 30" in top and "with no model" in rest
    assert summary_of(trial).verdict.decision == trial.verdict().decision != "adopt"


@pytest.mark.slow
@pytest.mark.release
def test_a_box_with_thresholds_and_no_history(tmp_path):
    limits = [Constraint(threshold=0.0), Constraint(threshold=5.0, minimize=True)]
    trial = Trial(cpcjax.Box([0, 0], [1, 2]), constraints=limits, steps=20, alpha=0.5)
    for step in range(20):
        action = trial.ask(baseline_action=[0.5, 0.5]).action
        trial.tell(objective=action.sum(), outcome=[1.0, None if step == 3 else 1.0])
    html = written(trial, tmp_path)
    assert html.count('class="timeline"') == 3 and "nan" not in html
    for phrase in "ended with no confirmation", "outcome_1 above 5", "action_1: 0 to 2", "the best":
        assert phrase in shown(html)


def test_a_long_trial_is_drawn_in_blocks():
    def drawn(steps):
        values, kinds = np.random.default_rng(0).normal(size=steps), np.full(steps, "moved")
        return charts._timeline("y", False, values, 0 * values, "", np.arange(steps) + 1, kinds, 9)

    assert len(drawn(400).dots["moved"]) == 400 and len(repr(drawn(20_000))) < 5_000
    assert drawn(20_000).band and drawn(1).mean


@pytest.mark.parametrize("values", [[0.0], [5.0, 5.0], [1e-9, 3e-9], [1e9, 1e9 + 7], [-np.inf, 2]])
def test_an_axis_has_distinct_labels(values):
    labels = [label for _, label in charts.Scale.around(values).ticks(6)]
    assert 2 <= len(labels) == len(set(labels)) <= 7


@pytest.mark.release
def test_a_long_report_is_small(tmp_path):
    """CPCJAX_TEST_STEPS=20000 measures the full length, which takes a minute."""
    steps, rng = int(os.environ.get("CPCJAX_TEST_STEPS", 1000)), np.random.default_rng(0)
    settings = Settings(steps=steps, omega=3.0, control=0.2, search=given.STUBBORN)
    options = {"constraints": given.COST, "objective": "outcome"}
    trial = Trial(given.OPTIONS, given.past(context=None), settings, **options)
    trial.confirm(action=given.BIRCH)
    for ids in np.array_split(np.arange(steps), 20):
        sheet = trial.ask_batch({"id": ids})
        trial.tell_batch(sheet.assign(cost=rng.normal(9 + sheet["is_fallback"], 0.3)))
    html = written(trial, tmp_path)
    print(f"{len(html.encode()):,} bytes")
    assert f"Results are in for {steps:,} of" in shown(html) and len(html) < 20_000


@pytest.mark.slow
def test_a_manager_reads_what_is_gained_and_one_estimate_for_the_tested_action(adopted, tmp_path):
    text, verdict, log = shown(written(adopted, tmp_path)), adopted.verdict(), adopted.log()
    estimate, low, high = verdict.objective
    assert f"{estimate:.3g} less {PAIN} for each unit" in text
    assert f"With 95% confidence, it is {low:.3g} to {high:.3g} less." in text
    assert f"Fall in {PAIN}" in text and f"{adopted.effects()['gain'][0]:+.2f}" not in text
    arms = log.groupby("arm")["outcome"].agg(["size", "mean"])
    for group, arm in zip(summary_of(adopted).verdict.arms, ("policy", "control"), strict=True):
        assert (group.units, group.means[PAIN]) == pytest.approx(tuple(arms.loc[arm]))


@pytest.fixture(scope="module")
def impure():
    """The new recipe passes more often, and adds 0.8 of impurity where 0.3 is allowed."""
    rng, ids = np.random.default_rng(0), itertools.count()

    def results(is_new):
        impurity = 1 + 0.8 * is_new + rng.uniform(-0.1, 0.1, len(is_new))
        return {
            "passed": 1.0 * (rng.uniform(size=len(is_new)) < 0.3 + 0.6 * is_new),
            "impurity": impurity,
        }

    past = results(np.zeros(400))
    trial = Trial(
        {"recipe": ["usual", "new"]},
        History(
            context={"site": np.resize(["east", "west"], 400), "age": rng.uniform(40, 80, 400)},
            action={"recipe": "usual"},
            outcome=past,
            objective=past["passed"],
        ),
        Settings(steps=400, batch=10),
        constraints=[
            Constraint(average=True, limits=(0, 1), omega=0.2),
            Constraint(average=True, limits=(0, 2), omega=0.3, minimize=True),
        ],
    )
    for _ in range(6):
        sites, ages = ["north", *["east"] * 9], [*rng.uniform(50, 70, 9), 300]
        units = {"id": list(itertools.islice(ids, 10)), "site": sites, "age": ages}
        sheet = trial.ask_batch(units, suggestion={"recipe": "new"})
        found = results(np.array(sheet["recipe"] == "new"))
        trial.tell_batch(sheet.assign(objective=found["passed"], **found))
    return trial


@pytest.mark.release
def test_a_broken_limit_is_marked_and_a_bound_is_called_one(impure, tmp_path):
    html, account = written(impure, tmp_path), summary_of(impure).promises[1]
    assert re.search(r"0\.\d+ more impurity \([^)]*\) breaks the limit", shown(html))
    assert "span better" not in html
    moves = (~impure.log()["is_fallback"]).sum()
    assert (
        account.estimate == pytest.approx(0.8 * moves, rel=0.05)
        and account.estimate < account.spent
    )
    assert f"at most {account.spent:.3g}, and probably {account.estimate:.3g}" in shown(html)


@pytest.mark.release
def test_a_rate_has_an_interval_and_unfamiliar_units_are_named(impure, tmp_path):
    html = written(impure, tmp_path)
    assert "95% interval for the rate" in html and "middle 80%" not in html
    fallbacks = shown(html.partition('id="fallbacks"')[2].partition("</section>")[0])
    assert "site is north, which the history lacks (6 units)" in fallbacks
    assert "age is higher than in the history (6 units)" in fallbacks
    assert "recalibrate" not in fallbacks and "epsilon" not in fallbacks


@pytest.mark.release
def test_the_plan_shows_every_outcome(impure):
    passed, impurity = impure.plan().outcomes
    assert "passed may be 0.2 lower" in passed and "impurity may be 0.3 higher" in impurity
    assert f"is {impure.plan().promises[1].omega:.3g}." in passed and "least omega" in impurity


@pytest.mark.release
def test_a_long_number_stays_whole_on_a_phone(browser, adopted, tmp_path):
    html = written(adopted, tmp_path)
    long = re.sub(r'(<td class="figure">)\d+<', r"\g<1>16,936<", html)
    (tmp_path / "long.html").write_text(long, encoding="utf-8")
    cells = opened(browser, tmp_path / "long.html", 390)[0].get_by_text("16,936")
    lines = """cells => cells.map(cell => {
        const range = document.createRange();
        range.selectNodeContents(cell);
        return range.getClientRects().length;
    })"""
    assert set(cells.evaluate_all(lines)) == {1}
