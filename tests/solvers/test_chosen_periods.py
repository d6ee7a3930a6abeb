"""Bounds that are expressions, and constraints for chosen periods."""

import numpy as np
import pytest
from examples import case, stock

import harvestopt as ho

FLEET = np.array([0.5, 0.2, 0, 0.5, 0.5, 0.1, 0.5, 0.3])
KEYS = {"parameters": {"fleet": FLEET, "share": 1, "least": 0.3}, "horizon": len(FLEET)}
BOUNDED = stock(h=("least*fleet", "limit"), definitions={"limit": "share*fleet"}, x=0.3, **KEYS)
AS_CONSTRAINTS = stock(constraints=["least*fleet <= h <= share*fleet"], x=0.3, **KEYS)


@pytest.fixture(scope="module")
def best():
    return ho.solve(AS_CONSTRAINTS)


@pytest.mark.parametrize(
    ("method", "options", "accuracy"),
    [
        ("ipopt", {}, 1e-7),
        ("sweep", {}, 1e-7),
        ("sweep", {"relaxation": 0.3}, 1e-7),
        ("newton", {}, 1e-7),
        ("dp", {}, 1e-4),
    ],
)
def test_every_method_keeps_to_each_periods_bounds(method, options, accuracy, best):
    solution = ho.solve(BOUNDED, method, options=options)
    assert solution.objective == pytest.approx(best.objective, rel=accuracy)
    assert solution.controls["h"].between(0.3 * FLEET, FLEET).all()


def test_the_bound_and_the_policies_keep_to_them(best):
    assert best.objective - 1e-7 <= ho.upper_bound(BOUNDED).value < 1.002 * best.objective
    table = ho.evaluate(BOUNDED, {"plan": ho.receding_horizon(BOUNDED), "most": 9}, runs=1).to_frame()
    assert table["mean"].tolist() == pytest.approx(
        [best.objective, ho.simulate(BOUNDED, {"h": FLEET}).objective]
    )


def test_a_constant_is_cut_back_where_the_bounds_are_tighter():
    solution = ho.solve(BOUNDED, "constant")
    levels = np.linspace(0, 0.5, 51)
    tried = [ho.simulate(BOUNDED, {"h": np.clip(level, 0.3 * FLEET, FLEET)}).objective for level in levels]
    assert max(tried) <= solution.objective < 1.001 * max(tried)
    assert ho.simulate(BOUNDED, {"h": 0.2}).violations == ("h is outside its bounds [0, 0] in period 2",)


@pytest.mark.parametrize("method", ["ipopt", "sweep"])
@pytest.mark.slow
def test_sensitivities_see_through_the_bounds(method):
    derivatives = ho.sensitivity(ho.solve(BOUNDED, method))["derivative"]
    for name, value in (("share", 1), ("least", 0.3)):
        ends = ho.scenarios(BOUNDED, {name: [value - 1e-5, value + 1e-5]})["objective"]
        assert 0 != derivatives[name] == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-4)


def test_the_bounds_follow_the_parameters_of_a_pyomo_model():
    model = ho.to_pyomo(BOUNDED)
    model.parameter["share"] = 0.5
    assert model.control["h", 1].bounds == pytest.approx((0.06, 0.1))
    assert ho.solve(model).objective == pytest.approx(
        ho.solve(BOUNDED.replace(parameters={"share": 0.5})).objective
    )


def test_a_plan_from_a_later_period_has_that_periods_bounds():
    problem = stock("x + 0.5*x[t-1]*(1 - x) - h*x", h=(0, "0.01*t"), history={"x": 0.5}, horizon=8)
    assert ho.receding_horizon(problem)({"x": 0.9, "x[t-1]": 0.9}, t=5)["h"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, "x"), "can use only parameters and t"),
        ((0, "flet"), 'Did you mean the parameter "fleet"'),
        ((0.1, "fleet"), r"In period 2, .* \[0.1, 0\]"),
        ((0, "1/t"), "In period 0, .* must be finite"),
    ],
)
def test_wrong_bounds_are_refused(bounds, message):
    with pytest.raises(ho.ProblemError, match=message):
        stock(h=bounds, **KEYS)


def test_steady_states_need_steady_bounds():
    with pytest.raises(ho.ProblemError, match='bounds of "h" change with time'):
        ho.reference_points(BOUNDED)
    steady = BOUNDED.replace(parameters={"fleet": 0.2})
    assert ho.reference_points(steady, "h*x")["h"]["msy"] == 0.2


@pytest.mark.parametrize("condition", ["t == 1 or t == 4", "closed == 1", "closed > 0 and t < 9"])
@pytest.mark.parametrize("relation", ["h == 0.05", "h <= 0.05", "0.05 >= h"])
def test_a_constraint_holds_only_where_its_condition_does(condition, relation):
    problem = stock(parameters={"closed": [0, 1, 0, 0, 1, 0]}, horizon=6)
    model = ho.to_pyomo(problem)
    for t in (1, 4):
        model.control["h", t].fix(0.05)
    limited = problem.replace(constraints=[f"{relation} if {condition}"])
    for solution in (ho.solve(limited), ho.solve(ho.to_pyomo(limited))):
        assert solution.objective == pytest.approx(ho.solve(model).objective, rel=1e-8)
        assert solution.certificate.binding.query("constraint.str.contains(' if ')")["period"].tolist() == [
            1,
            4,
        ]


def test_the_model_has_rows_for_the_chosen_periods_only():
    assert [t for _, t in ho.to_pyomo(case("indexed/rebuilding")).constraints] == list(range(6, 13))


def test_a_condition_may_be_on_a_state():
    solution = ho.solve(stock(constraints=["h <= 0 if x < 0.6"], horizon=8))
    assert (solution.controls["h"][solution.states["x"][:-1] < 0.6] < 1e-9).all()
    assert solution.controls["h"].max() > 0.1
