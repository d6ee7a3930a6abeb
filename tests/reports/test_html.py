import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from examples import ages, stock

import harvestopt as ho
from harvestopt.reports.html.statement import statement

HOSTILE = '<script>alert("x")</script> & =1+1 $\\frac$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.links, self._tag = {}, [], None
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self._tag = tag
        self.text.setdefault(tag, []).append("")
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_endtag(self, tag):
        self._tag = None

    def handle_data(self, data):
        if self._tag:
            self.text[self._tag][-1] += data


@pytest.mark.slow
def test_a_report_is_whole_self_contained_and_repeatable(tmp_path):
    problem = stock(
        name=HOSTILE, description=f"Warning: {HOSTILE}\u00a0", horizon=12, constraints=["x >= 0.3"]
    )
    comparison = ho.compare(problem, methods="ipopt")
    ho.report(comparison, tmp_path / "r.html", catch="h*x")
    page = Page(tmp_path / "r.html")
    assert page.text["h1"] == [HOSTILE]
    assert "script" not in page.text
    assert page.text["h2"] == [
        *("Recommended path", "The problem", "Comparison of methods", "The certificate"),
        *("Reference points", "Stability", "Sensitivities", "To repeat this"),
    ]
    assert all(link.startswith(("#", "data:image/svg")) for link in page.links)
    assert f"take h\u00a0=\u00a0{comparison.best.controls['h'][0]:.4g}" in " ".join(page.text["p"])
    assert "0.125" in page.text["td"]  # MSY
    (tmp_path / "again.toml").write_text(page.text["pre"][0], "utf-8")
    assert ho.load(tmp_path / "again.toml") == problem


def test_a_report_on_a_failed_solve_recommends_nothing(tmp_path):
    ho.report(ho.solve(stock(horizon=1, terminal_constraints="x >= 2"), check=False), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert re.search("no recommendation.*x >= 2", page.text["p"][0])
    assert "The certificate" not in page.text["h2"]


@pytest.mark.slow
def test_a_report_on_a_fit_shows_its_warnings_and_its_assessment_before_the_advice(tmp_path):
    fit = replace(ho.fit("simulated-stock", initial="unfished", draws=20), warnings=(HOSTILE,))
    ho.report(fit, tmp_path / "r.html", problem=fit.to_problem(horizon=10, max_f=0.5))
    page = Page(tmp_path / "r.html")
    assert page.text["p"][0] == f"Warning: {HOSTILE}"
    assert "assume no process error" in page.text["p"][1]
    assert page.text["p"][2].startswith("In 2026, take harvest rate")
    assert page.text["h2"][1:5] == [
        "The assessment",
        "The data and the fit",
        "Status and outlook",
        "Recommended path",
    ]
    assert f"{0.5 * fit.intervals['estimate']['F_msy']:.4g}" in page.text["td"]

    ho.report(replace(fit, warnings=("K is not identified: it runs up.",)), tmp_path / "r.html")
    assert "There is no recommendation" in " ".join(Page(tmp_path / "r.html").text["p"])


def test_a_report_opens_with_the_advice_in_the_problems_own_words(tmp_path):
    words = {"labels": {"x": HOSTILE, "h": "effort"}, "units": {"x": "$t$", "reward": "€"}}
    problem = stock(x=0.1, horizon=math.inf, first_period=2009, constraints=["x >= 0.14"], **words)
    ho.report(comparison := ho.compare(problem, methods=["ipopt", "newton"]), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    advice, trust = (text.replace("\u00a0", " ") for text in page.text["p"][:2])
    assert re.fullmatch(
        r"Take no harvest before 2012\. In 2012, take effort = 0\.0194\. After that the plan has effort between "
        r"0\.151 and 0\.2604, as the table shows\. By 20\d\d this plan settles.*",
        advice,
    )
    assert (
        f"{HOSTILE} = 0.4785 $t$. Followed from 2009 for ever, it earns {comparison.best.objective:.5g} €"
        in advice
    )
    assert "A second, independent method found the same" in trust
    assert "script" not in page.text
    assert not re.search(r"period 2\d\d\d", " ".join(page.text["p"] + page.text["td"]))
    assert {"year", f"{HOSTILE} ($t$)", "effort", "reward (€)"} <= set(page.text["th"])

    state, control = ho.plot(comparison).axes[:2]
    assert (state.get_xlabel(), control.get_ylabel()) == ("year", "effort")
    years, stocks = state.lines[0].get_data()
    assert 2019 <= years[-1] < 2045
    assert stocks[-1] == pytest.approx(comparison.best.states["x"].iloc[-1], rel=5e-3)


def test_labels_follow_their_names_through_files_and_changes(tmp_path):
    problem = ages(
        name="p",
        labels={"N[age]": "numbers", "N[1]": "recruits", "w": "weight", "t": "month"},
        units={"N": "millions"},
    )
    ho.save(problem, tmp_path / "p.toml")
    ho.save(run := ho.simulate(problem), tmp_path / "r.json")
    assert ho.load(tmp_path / "p.toml") == ho.load(tmp_path / "r.json").problem == problem
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in ho.plot(run).axes[:2]]
    assert labels == [("month", "recruits (millions)"), ("month", "numbers [2] (millions)")]
    assert list(run.to_frame())[:2] == ["N[1]", "N[2]"]

    changed = problem.replace(parameters=None, reward="F", labels={"F": "fishing"}, units=None)
    assert (list(changed.labels), changed.units) == (["N[age]", "N[1]", "t", "F"], {})
    assert stock(reward="units*h", parameters={"units": 2}).parameters["units"] == 2
    for keys, message in (
        ({"labels": {"X": "stock"}}, 'Did you mean "x"'),
        ({"units": {"x": 5}}, "Give text"),
    ):
        with pytest.raises(ho.ProblemError, match=message):
            stock().replace(**keys)


def test_any_table_can_be_a_page(tmp_path):
    ho.save(pd.DataFrame({HOSTILE: [HOSTILE], "note": [1.5]}), tmp_path / "t.html")
    page = Page(tmp_path / "t.html")
    ho.save(ho.optimality_conditions(stock()), tmp_path / "c.html")
    assert Page(tmp_path / "c.html").links[0].startswith("data:image")
    assert (page.text["th"][1], page.text["td"]) == (HOSTILE, ["0", HOSTILE, "1.5"])


@pytest.mark.parametrize(
    ("reward", "read"),
    [
        ("h - (x - 1)", "h−(x−1)"),
        ("-(h + x)*2", "(−(h+x))⋅2"),
        ("(-x)^2 + (h*x)^3", "(−x)2+(hx)3"),
        ("2e-9*alpha*log(x)", "2×10−9αln(x)"),
    ],
)
def test_typesetting_keeps_the_meaning(reward, read):
    pieces = statement(stock(reward=reward, parameters={"alpha": 1}))["where"][0]
    assert "".join(ElementTree.fromstring(f"<math>{''.join(pieces)}</math>").itertext()) == f"reward={read}"
