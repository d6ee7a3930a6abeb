"""In a trial the manager cuts a harvest only by what is seen, and the truth only by what is there."""

import numpy as np
import pytest
from examples import short, stock
from scipy import stats

import harvestopt as ho

SURVEY = {"distribution": "lognormal", "mean": 1, "sd": 0.3}
TWICE = {"distribution": "discrete", "values": [2]}


def row(problem, policy, **arguments):
    return ho.evaluate(problem, {"it": policy}, **arguments).to_frame().loc["it"]


def test_a_floor_does_not_reveal_the_true_stock():
    problem = stock(
        "z*(s + 0.75*s*(1 - s))", "h", definitions={"s": "x - h"}, shocks={"z": stats.uniform(0.8, 0.4)}
    )
    floored, free = (
        row(
            problem.replace(constraints=[text]),
            {"h": "max(0, x - 0.4)"},
            observed={"x": SURVEY},
            limit=0.4,
            periods=20,
        )
        for text in ("x - h >= 0.4", "h <= x")
    )
    assert floored["risk"] == free["risk"] == pytest.approx(0.99, abs=0.01)
    assert floored["mean"] == pytest.approx(free["mean"])
    assert "a constraint was broken" in floored["note"]


@pytest.mark.parametrize(
    ("constraint", "arguments", "taken"),
    [
        ("x - h >= 0.4", {}, 0.1),
        ("x - h >= 0.6", {}, 0),
        ("x - h >= 0.4", {"observed": {"x": TWICE}}, 0.5),
        ("B - h >= 0.9", {"observed": {"B": TWICE}}, 0.1),
        ("h <= 0.3*x", {"observed": {"x": TWICE}}, 0.3),
        ("2*h <= x", {"observed": {"x": TWICE}}, 0.5),
        ("h <= q*x", {"draws": {"q": [0.1]}}, 0.2),
        ("h <= z*0.1", {}, 0.1),
    ],
)
def test_a_constraint_is_kept_as_far_as_is_known(constraint, arguments, taken):
    keys = {"definitions": {"B": "x"}, "parameters": {"q": 0.4}, "shocks": {"z": stats.uniform(0, 2)}}
    problem = stock("x - h", "h", horizon=1, constraints=[constraint], **keys)
    assert row(problem, 0.9, runs=20, **arguments)[["q05", "q95"]].tolist() == pytest.approx([taken] * 2)


def test_no_more_is_caught_than_is_there_even_if_the_dynamics_would_allow_it():
    problem = stock("max(0, x - h) + 0.1", "h", horizon=1, constraints=["h <= x"])
    result = row(problem, 0.9, observed={"x": TWICE})
    assert (result["mean"], result["note"]) == (
        pytest.approx(0.5),
        "cut back to what was there: h in 100.0% of periods",
    )


def test_nothing_is_caught_from_a_stock_that_is_lost_anyway():
    assert row(stock("x - h - 0.1", "h", x=0.3, horizon=5, discount_factor=1), 0.2)["mean"] == pytest.approx(
        0.2
    )


def two_stocks(**keys):
    return ho.Problem(
        states={"a": 0.1, "b": 1},
        controls={"ha": (0, 1), "hb": (0, 1), "u": (0, 1)},
        dynamics={"a": "a - ha + u", "b": "b - hb + 0.2"},
        reward="ha + hb",
        horizon=4,
    ).replace(**keys)


def test_one_stocks_running_out_cuts_only_its_own_harvest():
    result = row(two_stocks(), {"ha": 0.2, "hb": 0.2})
    assert result["mean"] == pytest.approx(0.9)
    assert result["note"] == "cut back to what was there: ha in 100.0% of periods"


def test_restocking_is_not_cut():
    assert row(two_stocks(), {"ha": 0.2, "u": 0.05})["mean"] == pytest.approx(0.1 + 4 * 0.05)


def test_a_cap_is_shared_once_each_has_kept_its_own_limit():
    problem = two_stocks(constraints=["ha + hb <= 0.3", "ha <= a"], reward="ha + 10*hb", horizon=1)
    assert row(problem, {"ha": 0.5, "hb": 0.5})["mean"] == pytest.approx(0.05 + 10 * 0.25)


def test_many_patches_are_each_cut_by_their_own_share():
    stocks = np.linspace(0.05, 1, 20)
    problem = ho.Problem(
        sets={"patch": range(20)},
        states={"x[patch]": stocks},
        controls={"h[patch]": (0, 1)},
        dynamics={"x[patch]": "(x[patch] - h[patch])*exp(0.3*(1 - x[patch] + h[patch]))"},
        reward="sum(h[i] for i in patch)",
        horizon=1,
    )
    assert row(problem, 0.5)["mean"] == pytest.approx(np.minimum(stocks, 0.5).sum())


def test_a_discrete_catch_that_is_not_there_leaves_the_stock():
    problem = stock("x - h + 0.06", "h", x=0.1, h={"values": [0, 0.2]}, horizon=2, discount_factor=1)
    assert row(problem, 0.2)["mean"] == pytest.approx(0.2)


def test_a_plan_on_its_floor_neither_breaks_it_nor_risks_it():
    problem = short(states={"x": 0.6}, constraints=["x >= 0.6"])
    result = row(problem, ho.solve(problem), limit=0.6)
    assert (result["risk"], result["note"]) == (0, "")


def test_draws_must_each_make_a_valid_problem():
    table = {"xs[k]": [0, 0.5, 1], "gs[k]": [0, 0.15, 0]}
    problem = short(sets={"k": [1, 2, 3]}, parameters=table, dynamics={"x": "x + interp(x, xs, gs) - h*x"})
    with pytest.raises(ho.ProblemError, match=r"in row 1 of draws xs\[1\] is 0.3 and xs\[2\] is 0.2"):
        ho.evaluate(problem, 0.1, draws={"xs[1]": [0, 0.3, 0.4], "xs[2]": [0.1, 0.2, 0.5]})
    with pytest.raises(ho.ProblemError, match="interp needs"):
        ho.bifurcation(problem, "xs[2]", [0.5, 1.5])
    stepped = short(dynamics=None, rates={"x": "-h*x"}, scheme="caputo", order="a", parameters={"a": 0.9})
    with pytest.raises(ho.ProblemError, match=r"In row 1 of draws, order is 1\.2"):
        ho.evaluate(stepped, 0.1, draws={"a": [0.8, 1.2]})


@pytest.mark.parametrize("t", [1, 3])
def test_a_receding_horizon_searches_again_off_its_plan(t):
    problem = short(reward="h*x - 0.3*h^2 - (0.05 if h > 0 else 0)")
    policy = ho.receding_horizon(problem)
    policy({"x": 0.2}, t - 1)
    best = ho.solve(problem.replace(states={"x": 0.8}, horizon=8 - t))
    assert policy({"x": 0.8}, t)["h"] == pytest.approx(best.controls["h"][0])
