"""Discrete controls and conditions, in every verb."""

import math
import pickle
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from examples import case, logistic, solved, stock
from scipy.optimize import minimize

import harvestopt as ho

SEASONS = [2, 6, 10, 14, 19, 24]


def best_given(seasons, x=0.5):
    """Of open-or-closed with these seasons open, by SciPy alone."""

    def loss(efforts):
        stock, total = x, 0.0
        for t, (is_open, h) in enumerate(zip(seasons, efforts, strict=True)):
            total += 0.95**t * is_open * (h * stock - 0.2 * h**2 - 0.07)
            stock = (stock + 0.6 * stock * (1 - stock)) * (1 - is_open * h)
        return -total

    count = len(seasons)
    return -minimize(loss, [0.4] * count, method="SLSQP", bounds=[(0, 0.9)] * count, tol=1e-14).fun


def boats(values=range(4), **keys):
    return stock(
        "x + 0.8*x*(1 - x) - 0.2*n*x",
        "0.2*n*x - 0.03*n",
        controls={"n": {"values": values}},
        horizon=6,
        **keys,
    )


def faustmann(cost, delta):
    return ho.Problem(
        states={"age": 1},
        controls={"cut": {"values": [0, 1]}},
        dynamics={"age": "1 if cut == 1 else age + 1"},
        reward=f"cut*(100*(1 - exp(-0.1*age))^3 - {cost})",
        horizon=math.inf,
        discount_factor=delta,
    )


def test_open_or_closed():
    solution = solved("cases/open-or-closed")
    assert solution.objective == pytest.approx(1.2122367, rel=1e-6)
    assert np.flatnonzero(solution.controls["open"]).tolist() == SEASONS
    assert np.flatnonzero(solution.controls["h"]).tolist() == SEASONS
    assert solution.certificate.given == ("open",)
    assert "in the continuous part, given open in each period" in solution.summary()


def test_the_best_path_sits_on_the_threshold_and_stays_there_when_simulated():
    solution = solved("cases/regime-step")
    assert solution.objective == pytest.approx(1.117312, rel=1e-6)
    assert solution.states["x"][3:19].between(0.6, 0.6 + 1e-8).all()
    assert ho.simulate(solution.problem, solution.controls).objective == pytest.approx(
        solution.objective, rel=1e-12
    )
    assert "the threshold x >= 0.6" in set(solution.certificate.binding["constraint"])


@pytest.mark.parametrize("cost", ["0.07 if h > 0 else 0", "0 if h == 0 else 0.07", "0.07 if h*x > 0 else 0"])
def test_a_start_up_cost_as_a_condition(cost):
    solution = ho.solve(case("start-up-cost").replace(reward=f"h*x - 0.2*h^2 - ({cost})"))
    assert solution.objective == pytest.approx(1.2122367, rel=1e-6)
    assert np.flatnonzero(solution.controls["h"]).tolist() == SEASONS


def test_a_strict_side_is_approached_and_not_reached():
    solution = ho.solve(stock("x", "h if h < 0.3 else 0", horizon=2, discount_factor=1))
    assert solution.controls["h"].between(0.3 - 1e-8, 0.3, inclusive="left").all()


def test_a_threshold_that_makes_no_difference_is_crossed():
    watched = logistic(definitions={"low": "1 if x < 0.52 else 0"})
    assert ho.solve(watched, guess={"h": 0.42}).objective == pytest.approx(1.4981098, rel=1e-7)


def test_a_bonus_on_the_final_stock():
    bonus = ho.solve(logistic(terminal_reward="1 if x >= 0.8 else 0"))
    assert bonus.objective == pytest.approx(
        ho.solve(logistic(terminal_constraints=["x >= 0.8"])).objective + 0.9**20
    )


def test_a_condition_in_a_constraint():
    solution = ho.solve(
        logistic(states={"x": 0.2}, constraints=["h <= (0.5 if x >= 0.7 else 0)"], horizon=10)
    )
    fished = solution.controls["h"] > 1e-9
    assert (solution.states["x"][:10][fished] >= 0.7).all()
    assert solution.objective == pytest.approx(ho.solve(solution.problem, "dp").objective, rel=2e-3)


def test_a_branch_that_is_not_taken_need_have_no_value():
    solution = ho.solve(stock("x", "log(h - 0.2) - 2*h if h > 0.2 and log(h - 0.2) > -3 else -9", horizon=2))
    assert solution.controls["h"].tolist() == pytest.approx([0.7, 0.7])


def test_a_condition_on_time_or_parameters_is_no_jump():
    timed = logistic(parameters={"k": 0}, reward="(2 if t >= 5 else 1)*h*x - (h^2/k if k > 0 else 0.2*h^2)")
    priced = logistic(parameters={"price": [1] * 5 + [2] * 15}, reward="price*h*x - 0.2*h^2")
    comparison = ho.compare(timed, methods=["ipopt", "sweep", "newton"])
    assert comparison.agree
    assert comparison.best.objective == pytest.approx(ho.solve(priced).objective)
    assert " if t >= 5 else " in ho.optimality_conditions(timed).summary()


@pytest.mark.parametrize("x", [0.2, 0.5, 0.95])
def test_mixed_controls_against_full_enumeration(x):
    problem = case("open-or-closed").replace(horizon=5, states={"x": x})
    best = max(best_given(seasons, x) for seasons in product((0, 1), repeat=5))
    assert ho.solve(problem).objective == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("values", [range(4), [0, 0.5, 3]])
@pytest.mark.parametrize("floor", [0, 0.55])
def test_whole_boats_against_full_enumeration(values, floor):
    plans, x, total = np.array(list(product(values, repeat=6))), 0.5, 0
    for t, n in enumerate(plans.T):
        total, x = total + 0.95**t * (0.2 * n * x - 0.03 * n), x + 0.8 * x * (1 - x) - 0.2 * n * x
        total[x < floor] = -np.inf
    problem = boats(values, constraints=[f"x >= {floor}"])
    for solution in (ho.solve(problem), ho.solve(problem, "dp"), ho.solve(ho.to_pyomo(problem))):
        assert solution.controls["n"].tolist() == plans[total.argmax()].tolist()
        assert solution.objective == pytest.approx(total.max(), rel=1e-10)
    constant = (plans == plans[:, :1]).all(axis=1)
    assert ho.solve(problem, "constant").objective == pytest.approx(total[constant].max())


@pytest.mark.parametrize(("cost", "delta"), [(5, 0.9), (20, 0.94)])
@pytest.mark.slow
def test_faustmanns_rotation(cost, delta):
    ages = np.arange(1, 100)
    land_value = (100 * (1 - np.exp(-0.1 * ages)) ** 3 - cost) * delta ** (ages - 1) / (1 - delta**ages)
    solution = ho.solve(faustmann(cost, delta))
    assert set(solution.states["age"][:-1][solution.controls["cut"] == 1]) == {ages[land_value.argmax()]}
    assert solution.objective == pytest.approx(land_value.max(), rel=1e-8)
    assert "No continuous part is left, given cut" in solution.summary()


def test_a_control_with_many_values():
    solution = ho.solve(stock("x", "-(h - 637.4)^2", controls={"h": {"values": range(2000)}}, horizon=2))
    assert solution.controls["h"].tolist() == [637, 637]


def test_no_feasible_choice_is_reported():
    with pytest.raises(ho.InfeasibleError, match=r"x >= 0\.95"):
        ho.solve(boats([1, 2], terminal_constraints=["x >= 0.95"]))


def test_the_pyomo_model_has_integer_variables():
    model = ho.to_pyomo(case("open-or-closed").replace(horizon=4))
    assert (model.control["open", 0].is_binary(), model.control["h", 0].is_continuous()) == (True, True)
    assert ho.to_pyomo(boats()).control["n", 0].is_integer()
    for problem in (case("regime-step"), boats([0, 0.5, 3])):
        model = pickle.loads(pickle.dumps(ho.to_pyomo(problem)))
        assert ho.solve(model).objective == pytest.approx(ho.solve(problem).objective)
        assert pyo.value(model.objective) == pytest.approx(ho.solve(problem).objective)
        assert any(variable.is_binary() for variable in model.component_data_objects(pyo.Var))
        assert min(c.slack() for c in model.component_data_objects(pyo.Constraint)) > -1e-9


@pytest.mark.parametrize(
    ("edit", "allowed"),
    [
        (lambda m, o: setattr(m, "few", pyo.Constraint(expr=sum(o) <= 1)), lambda o: sum(o) <= 1),
        (lambda m, o: setattr(m, "many", pyo.Constraint(expr=sum(o) == 4)), lambda o: sum(o) == 4),
        (lambda m, o: (o[5].fix(0), o[0].fix(1)), lambda o: o[0] > o[5]),
    ],
)
@pytest.mark.slow
def test_an_edited_model_against_full_enumeration(edit, allowed):
    model = ho.to_pyomo(case("open-or-closed").replace(horizon=6))
    edit(model, [model.control["open", t] for t in range(6)])
    best = max(best_given(seasons) for seasons in product((0, 1), repeat=6) if allowed(seasons))
    assert ho.solve(model).objective == pytest.approx(best, rel=1e-8)


def test_a_discrete_control_can_be_relaxed_in_the_model():
    model = ho.to_pyomo(boats())
    for t in model.periods:
        model.control["n", t].domain = pyo.Reals
    solution = ho.solve(model)
    assert solution.objective == pytest.approx(ho.solve(boats().replace(controls={"n": (0, 3)})).objective)
    assert solution.certificate.given == ()


def test_a_model_that_leaves_a_control_no_value_is_refused():
    model = ho.to_pyomo(boats([0, 0.5, 3]))
    model.control["n", 2].fix(1)
    with pytest.raises(ho.ProblemError, match=r"control\[n,2\].*none of its values"):
        ho.solve(model)


@pytest.mark.parametrize("name", ["open-or-closed", "regime-step"])
def test_a_feedback_policy_earns_the_optimum(name):
    best, policy = solved(f"cases/{name}"), ho.feedback(case(name))
    assert policy.warnings == ()
    means = ho.evaluate(best.problem, {"policy": policy, "plan": best}, runs=1).to_frame()["mean"]
    assert means.tolist() == pytest.approx([best.objective] * 2, rel=1e-3)
    assert ho.solve(best.problem, "dp").objective == pytest.approx(best.objective, rel=1e-3)


def test_a_policy_under_shocks_takes_only_allowed_values():
    problem = boats().replace(
        shocks={"z": {"distribution": "uniform", "low": 0.8, "high": 1.2}},
        dynamics={"x": "z*(x + 0.8*x*(1 - x)) - 0.2*n*x"},
    )
    policy = ho.feedback(problem)
    assert set(policy({"x": np.linspace(0.05, 1, 50)})["n"]) == {0, 1, 2, 3}
    table = ho.evaluate(problem, {"policy": policy, "near": 1.2, "one": 1}, runs=2000).to_frame()
    assert table["mean"]["policy"] == pytest.approx(policy.value({"x": 0.5}), rel=1e-2)
    assert (table["mean"]["near"], table["note"]["policy"]) == (table["mean"]["one"], "")
    assert "nearest allowed value" in table["note"]["near"]


def test_simulate_lists_a_value_that_is_not_allowed():
    run = ho.simulate(boats(), {"n": [0, 1, 1.5, 2, 3, 3]})
    assert run.violations == ("n is not one of its values (0, 1, 2, 3) in period 2",)


def test_sensitivity_to_a_threshold():
    problem = case("regime-step").replace(parameters={"c": 0.61}, definitions={"r": "0.8 if x >= c else 0.2"})
    below, above = ho.scenarios(problem, {"c": [0.61 - 1e-5, 0.61 + 1e-5]})["objective"]
    assert ho.sensitivity(ho.solve(problem))["derivative"]["c"] == pytest.approx(
        (above - below) / 2e-5, rel=1e-5
    )


def test_fixed_points_on_both_sides_of_a_threshold():
    assert ho.fixed_points(case("regime-step"), {"h": 0.1})["x"].tolist() == pytest.approx([0, 0.5, 0.875])


@pytest.mark.parametrize(("name", "cause"), [("open-or-closed", "open"), ("regime-step", r"x >= 0\.6")])
@pytest.mark.parametrize(
    "verb",
    [
        ho.reference_points,
        ho.optimality_conditions,
        lambda p: ho.solve(p, "sweep"),
        lambda p: ho.solve(p, "newton"),
    ],
)
def test_other_verbs_refuse_by_cause(verb, name, cause):
    with pytest.raises(ho.ProblemError, match=cause):
        verb(case(name))


@pytest.mark.slow
def test_they_are_saved_and_reported(tmp_path):
    solution = solved("cases/open-or-closed")
    ho.save(solution.problem, tmp_path / "p.toml")
    ho.save(solution, tmp_path / "s.json")
    assert ho.load(tmp_path / "p.toml") == ho.load(tmp_path / "s.json").problem == solution.problem
    assert solution.problem != solution.problem.replace(controls={"open": (0, 1)})
    assert ho.load(tmp_path / "s.json").summary() == solution.summary()
    ho.report(solved("cases/regime-step"), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(words in page for words in ("otherwise", "as given", "no path earns more"))


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"values": []}, "has no values"),
        ({"value": [0, 1]}, 'Did you mean "values"'),
        ({"values": [0, "one"]}, "Give a number"),
        ({"values": [0, math.inf]}, "finite"),
        ({"values": [0, 1], "step": 1}, "all that it may be"),
        ({"values": range(10**5)}, "the limit is 10,000"),
    ],
)
def test_bad_values_are_refused(control, message):
    with pytest.raises(ho.ProblemError, match=message):
        stock(controls={"h": control})
