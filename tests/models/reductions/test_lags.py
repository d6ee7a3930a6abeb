"""Earlier values, and their history."""

import numpy as np
import pandas as pd
import pytest
from examples import ages, case, stock

import harvestopt as ho

DELAYED = "0.6*x*(1 - h) + 0.9*x[t-2]/(1 + x[t-2])"


def test_the_history_is_oldest_first():
    problem = stock("x[t-2] + 10*h[t-1]", history={"x": [9, 1, 2], "h": 0.3}, x=3, horizon=4)
    assert ho.simulate(problem, {"h": [0.1, 0, 0, 0]}).states["x"].tolist() == [3, 4, 3, 3, 4]


def test_a_history_by_year_is_matched_by_year():
    years = pd.Series([7.0, 2, 1], [2030, 2029, 2028])
    assert stock(DELAYED, history={"x": years}, first_period=2030).history["x"] == (1, 2)
    with pytest.raises(ho.ProblemError, match="no value for 2031"):
        stock(DELAYED, history={"x": years}, first_period=2032)


def test_definitions_parameters_and_members_have_lags():
    problem = ages(
        parameters={"price": [1, 2, 3, 4]},
        definitions={
            "total": "sum(N[a] for a in age)",
            "y": "total[t-1] + price[t-1] + N[2, t-1] + N[3][t-2]",
        },
        history={"total": 100, "price": 20, "N[age]": [[0, 0], [0, 3], [0.4, 0.5]]},
    )
    assert ho.simulate(problem).to_frame()["y"][:2].tolist() == pytest.approx([123.4, 6 + 1 + 2 + 0.5])


@pytest.mark.parametrize("method", ["ipopt", "sweep", "newton"])
def test_a_lag_is_the_state_that_one_would_add_by_hand(method):
    by_hand = stock(
        states={"x": 0.5, "a": 0.4, "b": 0.2},
        dynamics={"x": DELAYED.replace("x[t-2]", "b"), "a": "x", "b": "a"},
    )
    ours, theirs = ho.solve(stock(DELAYED, history={"x": [0.2, 0.4]}), method), ho.solve(by_hand)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert np.allclose(ours.costates[["x", "x[t-1]", "x[t-2]"]], theirs.costates, atol=1e-6)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_a_lag_holds_still_within_a_step(scheme):
    problem = stock(
        dynamics=None, rates={"x": "x[t-1]"}, scheme=scheme, step=0.5, history={"x": 4}, x=1, horizon=2
    )
    assert ho.simulate(problem).states["x"].tolist() == [1, 3, 3.5]


def test_a_lag_can_be_changed_as_a_state_or_as_history():
    problem = stock(DELAYED, history={"x": [0.2, 0.4]})
    changed = problem.replace(states={"x[t-2]": 0.3})
    assert changed == problem.replace(history={"x": [0.3, 0.4]}) == changed.replace(reward=problem.reward)
    table = ho.scenarios(problem, {"x[t-2]": [0.2, 0.3]})
    assert table["objective"].tolist() == pytest.approx(
        [ho.solve(each).objective for each in (problem, changed)]
    )


def test_a_policy_sees_the_lags():
    problem = case("indexed/last-quota").replace(horizon=6, terminal_constraints=None)
    state = {"B": 600, "quota[t-1]": 50}
    for policy in (ho.feedback(problem, points=41), ho.receding_horizon(problem)):
        assert policy(state, t=5)["quota"] == pytest.approx(1.15 * 50, rel=1e-4)


def test_a_lag_that_only_a_constraint_uses_survives_the_analyses():
    table = ho.reference_points(case("indexed/last-quota"), "quota")
    assert table.loc["msy", ["B", "quota[t-1]", "quota"]].tolist() == pytest.approx([500, 100, 100])


@pytest.mark.parametrize(
    ("growth", "history", "message"),
    [
        ("x[t-2]", {}, r'Add history\["x"\]: a list of 2'),
        ("x[t-2]", {"x": [1]}, r"has 1 values, but x\[t-2\] needs 2"),
        ("x[t-1]", {"x": -1}, r'history\["x"\] starts at -1'),
        ("x[t-1]", {"x": 1, "y": 1}, '"y" is not a name'),
        ("x[t+1]", {"x": 1}, "a later value"),
        ("x[t-0.5]", {"x": 1}, "a whole number"),
        ("x[2*t]", {"x": 1}, "a whole number"),
        ("x[t-h]", {"x": 1}, 'cannot depend on "h"'),
        ("x[t-9999999]", {"x": 1}, "the limit is 2,000"),
    ],
)
def test_a_wrong_lag_is_refused(growth, history, message):
    with pytest.raises(ho.ProblemError, match=message):
        stock(growth, history=history)


def test_a_history_typed_at_the_end_of_a_file_is_pointed_out(tmp_path):
    (tmp_path / "late.toml").write_text(f"{stock()}history = {{x = 1}}\n")
    with pytest.raises(ho.ProblemError, match=r"history stands inside \[dynamics\]"):
        ho.load(tmp_path / "late.toml")
