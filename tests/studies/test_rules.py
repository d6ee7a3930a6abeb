import pickle

import numpy as np
import pandas as pd
import pytest
from examples import ages, stock
from scipy.optimize import minimize_scalar

import harvestopt as ho

REED = ho.Problem(
    states={"x": 0.5},
    controls={"h": (0, None)},
    parameters={"r": 0.75},
    shocks={"z": {"distribution": "uniform", "low": 0.8, "high": 1.2}},
    definitions={"left": "x - h"},
    dynamics={"x": "z*(left + r*left*(1 - left))"},
    reward="h",
    constraints=["h <= x"],
    horizon=np.inf,
    discount_factor=0.95,
)
CALM = REED.replace(
    shocks={"z": {"distribution": "discrete", "values": [1]}}, history={"h": 0.1, "x": [0.3, 0.4]}
)
SLOPE, RANGES = {"h": "slope*max(0, x - floor)"}, {"slope": (0, 1), "floor": (0, 1)}
SURVEY = {"x": {"distribution": "lognormal", "mean": 1, "sd": 0.3}}
QUICK = {"runs": 200, "periods": 12}


def simulated_in_numpy(slope, floor, runs=40_000):
    """The mean reward and the risk of that rule over 60 periods."""
    random, sigma = np.random.default_rng(1), np.sqrt(np.log(1.09))
    x, total, lowest = np.full(runs, 0.5), 0, 0.5
    for t in range(60):
        h = np.minimum(slope * np.maximum(0, x * random.lognormal(-(sigma**2) / 2, sigma, runs) - floor), x)
        x = random.uniform(0.8, 1.2, runs) * (x - h) * (1 + 0.75 * (1 - x + h))
        total, lowest = total + 0.95**t * h, np.minimum(lowest, x)
    return total.mean(), (lowest < 0.3).mean()


def harvests(problem, rule, periods=4, **keys):
    bands = ho.evaluate(problem, {"rule": rule}, periods=periods, runs=3, **keys).bands
    return bands[bands["quantity"].str.startswith("harvest")]["median"].dropna().tolist()


@pytest.fixture(scope="module")
def cautious():
    return ho.best_rule(REED, SLOPE, RANGES, observed=SURVEY, limit={"x": 0.3}, risk=0.05, periods=60)


def test_the_known_rule_under_a_limit_on_risk(cautious):
    mean, risk = simulated_in_numpy(**cautious.parameters)
    assert mean == pytest.approx(3.216, rel=0.003)  # without the limit, 0.6% more can be earned
    assert risk <= 0.05
    assert abs(cautious.objective - mean) < 3 * cautious.objective_error < 0.03
    assert abs(cautious.risk - risk) < 3 * cautious.risk_error < 0.02
    assert not cautious.warnings


def test_the_trade_off_ends_at_the_known_rule_without_a_limit(cautious):
    table = cautious.to_frame()
    assert len(table) >= 3
    assert table["risk"].is_monotonic_increasing
    assert table.loc[table["chosen"], "objective"].item() == cautious.objective
    assert simulated_in_numpy(*table[["slope", "floor"]].iloc[-1])[0] == pytest.approx(3.235, rel=0.003)


@pytest.mark.slow
def test_reeds_escapement_earns_all_that_feedback_does():
    rule = ho.best_rule(REED, "constant-escapement", runs=500, periods=150)
    assert rule.parameters["escapement"] == pytest.approx(0.464912, abs=2e-3)
    assert rule.share_of_optimal == pytest.approx(1, abs=1e-3)
    assert rule({"x": [0.3, 0.9]})["h"] == pytest.approx([0, 0.9 - 0.464912], abs=2e-3)


def test_the_figures_are_those_of_evaluate_on_runs_that_were_not_used_in_tuning(cautious):
    text = {"h": "{slope}*max(0, x - {floor})".format(**cautious.parameters)}
    keys = {"observed": SURVEY, "limit": 0.3, "periods": 60, "runs": 2000}
    table = ho.evaluate(REED, {"tuned": cautious, "text": text}, **keys).to_frame()
    assert table["mean"].tolist() == pytest.approx([cautious.objective] * 2, rel=1e-12)
    assert table["risk"].tolist() == [cautious.risk] * 2

    # In hindsight one run is guessed exactly, so only a fresh run shows a loss.
    guessing = stock(
        "x", "-(h - z)^2", shocks={"z": {"distribution": "uniform", "low": 0, "high": 1}}, horizon=1
    )
    rule = ho.best_rule(guessing, {"h": "guess"}, {"guess": (0, 1)}, runs=1, seed=3)
    assert rule.objective < -1e-3


def test_without_shocks_it_finds_what_a_line_search_does():
    problem = stock(horizon=15)
    rule = ho.best_rule(problem, {"h": "level"}, {"level": (0, 1)})
    best = minimize_scalar(lambda h: -ho.simulate(problem, {"h": h}).objective, bounds=(0, 1))
    assert (rule.objective, rule.runs, rule.objective_error) == (pytest.approx(-best.fun, rel=1e-8), 1, 0)
    assert rule.share_of_optimal == pytest.approx(-best.fun / ho.solve(problem).objective, rel=2e-3)

    floored = ho.best_rule(problem, {"h": "level"}, {"level": (0, 1)}, limit=0.48, risk=0)
    assert ho.simulate(problem, {"h": floored.parameters["level"]}).states["x"].min() == pytest.approx(0.48)


def test_a_limit_that_no_rule_keeps_gives_the_least_risk():
    with pytest.raises(ho.InfeasibleError, match=r"No rule of this form.*least risk found is \d") as caught:
        ho.best_rule(REED, {"h": "rate*x"}, {"rate": (0.2, 0.6)}, limit=0.6, risk=0.05, **QUICK)
    assert caught.value.solution.parameters["rate"] == pytest.approx(0.2, abs=0.01)
    assert caught.value.solution.risk > 0.5


@pytest.mark.slow
def test_the_constraints_of_the_problem_bind_a_rule():
    problem = stock(horizon=10, terminal_constraints=["x >= 0.7"])
    rule = ho.best_rule(problem, {"h": "level"}, {"level": (0, 1)})
    assert rule.objective == pytest.approx(ho.solve(problem, "constant").objective, rel=1e-5)
    with pytest.raises(ho.InfeasibleError, match=r'constraints \("x >= 0.7"'):
        ho.best_rule(problem, {"h": "level"}, {"level": (0.5, 1)})


def test_a_range_that_is_too_narrow_gets_a_warning():
    rule = ho.best_rule(stock(), {"h": "level"}, {"level": (0, 0.1)})
    assert "level is at the end of its range, 0.1" in rule.summary()


def test_a_rule_remembers_controls_and_states():
    assert harvests(CALM, {"h": "0.5*h[t-1]"}) == pytest.approx([0.05, 0.025, 0.0125, 0.00625])
    assert harvests(CALM, {"h": "0.1*x[t-2]"})[:3] == pytest.approx([0.03, 0.04, 0.05])
    assert harvests(REED, {"h": "0.1*left[t-1] if t > 0 else 0.1"})[:2] == pytest.approx([0.1, 0.04])


def test_an_error_of_observation_misleads_the_rule_and_is_remembered_with_it():
    double = {"x": {"distribution": "discrete", "values": [2]}}
    grown = 0.4 + 0.75 * 0.4 * 0.6
    for rule in ({"h": "0.1*x"}, lambda state: 0.1 * state["x"]):
        assert harvests(CALM, rule, observed=double)[:2] == pytest.approx([0.1, 0.2 * grown])
    assert harvests(CALM, {"h": "0.1*x[t-1]"}, observed=double)[:2] == pytest.approx([0.04, 0.1])


def test_an_indexed_rule_has_a_number_for_each_member():
    problem = ho.Problem(
        sets={"reef": ["north", "bay"]},
        states={"x[reef]": 1},
        controls={"h[reef]": (0, 1)},
        parameters={"best[reef]": [0.2, 0.7]},
        dynamics={"x[reef]": "x[reef]"},
        reward="1 - sum((h[i] - best[i])^2 for i in reef)",
        horizon=2,
    )
    rule = ho.best_rule(problem, {"h[reef]": "rate[reef]*x[reef]"}, {"rate[reef]": (0, 1)})
    assert rule.parameters == pytest.approx({"rate[north]": 0.2, "rate[bay]": 0.7}, abs=1e-4)


def test_a_definition_can_be_watched_and_limited():
    problem = ages(definitions={"biomass": "sum(w[a]*N[a] for a in age)"}, horizon=8)
    keys = {"observed": {"biomass": SURVEY["x"]}, "limit": {"biomass": 10}, "runs": 200}
    rule = ho.best_rule(problem, "hockey-stick", risk=0.01, **keys)
    assert rule.risk < 0.03 < rule.to_frame()["risk"].max()
    assert rule({"biomass": 1e3})["F"] == pytest.approx(rule.parameters["rate"])


def test_a_discrete_control_takes_only_its_values():
    problem = stock("x + 0.5*x*(1 - x) - 0.5*h*x", "h*x", h={"values": [0, 1]}, horizon=12)
    rule = ho.best_rule(problem, {"h": "1 if x >= opening else 0"}, {"opening": (0, 1)})
    assert set(rule({"x": np.linspace(0, 1, 9)})["h"]) == {0, 1}
    assert ho.solve(problem, "constant").objective < rule.objective <= ho.solve(problem).objective + 1e-9


def test_each_run_takes_a_row_of_the_draws(tmp_path):
    table = pd.DataFrame({"r": [0.2, 0.5, 0.9], "x": [0.3, 0.5, 0.8]})
    table.to_csv(tmp_path / "draws.csv", index=False)
    problem = CALM.replace(reward="h + x", horizon=5)
    each = [
        ho.simulate(problem.replace(parameters={"r": r}, states={"x": x}), {"h": 0.02}).objective
        for r, x in table.to_numpy()
    ]
    for draws in (table, table.to_dict("list"), tmp_path / "draws.csv"):
        assert ho.evaluate(problem, 0.02, draws=draws, runs=6).rewards["policy"].tolist() == pytest.approx(
            each * 2
        )


@pytest.mark.slow
def test_the_draws_of_a_fit_make_a_rule_more_careful():
    fit = ho.fit("simulated-stock", draws=50)
    keys = {"limit": {"B": 0.9 * fit.history["biomass"].iloc[-1]}, "risk": 0.1, "runs": 100, "periods": 15}
    sure, unsure = (
        ho.best_rule(fit.to_problem(), "constant-catch", draws=draws, **keys) for draws in (None, fit.draws)
    )
    assert 0.5 * sure.parameters["quota"] < unsure.parameters["quota"] < sure.parameters["quota"]


@pytest.mark.parametrize(
    ("problem", "catch"),
    [(CALM, "h"), (stock(), "h*x"), (stock("x*exp(-2*h)*(1.5 - x/2)", "-h"), "x*(1 - exp(-2*h))")],
    ids=["a catch", "a rate", "an effort"],
)
def test_the_ready_made_forms_catch_what_they_say(problem, catch):
    def caught(form, **numbers):
        rule, ranges = ho.rule_form(problem, form, catch=catch)
        return harvests(
            problem, ho.best_rule(problem, rule, ranges | numbers, runs=2, periods=4), catch=catch
        )

    assert caught("constant-catch", quota=0.05) == pytest.approx([0.05] * 4)
    assert caught("constant-escapement", escapement=0.4)[0] == pytest.approx(0.1)


def test_the_hockey_stick_caps_the_yearly_change():
    rule = ho.best_rule(CALM, "hockey-stick", {"rate": 0.1, "trigger": 1, "change": 0.05}, runs=2, periods=4)
    assert harvests(CALM, rule) == pytest.approx(0.1 * 0.5**2 * 1.05 ** np.arange(4))


@pytest.mark.slow
def test_a_rule_is_saved_drawn_and_pickled(cautious, tmp_path):
    for suffix in ("json", "csv", "xlsx", "html"):
        ho.save(cautious, tmp_path / f"rule.{suffix}")
    for copy in (ho.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(cautious))):
        assert (copy.summary(), copy({"x": 0.6})) == (cautious.summary(), cautious({"x": 0.6}))
        pd.testing.assert_frame_equal(copy.to_frame(), cautious.to_frame())
        assert [axes.get_title() for axes in ho.plot(copy).axes] == ["The rule", "Reward against risk"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rule": {"h": "slope*(x - flor) + floor"}}, 'uses "flor".*Did you mean the number "floor"'),
        ({"rule": {"H": "slope*(x - floor)"}}, '"H" is not a control'),
        ({"rule": {"h": "slope*x"}}, 'ranges has "floor", which rule does not use'),
        ({"rule": {"h": "slope*sqrt(x - floor)"}}, r'rule\["h"\] gives NaN at slope = .*floor = .*x = 0.5'),
        ({"rule": {"h": "slope*z + floor"}}, '"z", which is not known until'),
        ({"rule": {"h": "slope*h[t-1] + floor"}}, "needs a value before the first period"),
        ({"rule": "slope*x"}, "Name its control"),
        ({"rule": "hockey"}, 'Did you mean "hockey-stick"'),
        ({"ranges": RANGES | {"slope": (1, 1)}}, r'ranges\["slope"\] is \(1, 1\), which is empty'),
        ({"ranges": RANGES | {"slope": (0, np.inf)}}, r'ranges\["slope"\]'),
        ({"ranges": RANGES | {"x": (0, 1)}}, "a state of the problem"),
        ({"risk": 5}, "such as 0.05 for 5%"),
        ({"risk": 0.001}, "200 runs cannot show"),
        ({"observed": {"y": SURVEY["x"]}}, '"y" is not a state or a definition'),
        ({"observed": {"x": {"distribution": "normal", "mean": 0, "sd": 1}}}, "give it the mean 1"),
        ({"draws": {"r": [1, 2], "x": [1]}}, "differ in length"),
        ({"draws": {"r": []}}, "There are no draws"),
        ({"draws": {"rr": [1]}}, '"rr"'),
        ({"draws": {"r": [1, np.nan]}}, r'draws\["r"\]'),
        ({"draws": {"discount_factor": [0.9]}}, "all runs must share"),
    ],
    ids=range(20),
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(ho.ProblemError, match=message):
        ho.best_rule(REED, **{"rule": SLOPE, "ranges": RANGES} | QUICK | keys)


def test_the_time_limit_holds():
    with pytest.raises(ho.SolveError, match="time limit"):
        ho.best_rule(REED, SLOPE, RANGES, time_limit=1e-3)
