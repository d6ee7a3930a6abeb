"""Values labelled by year go to their own periods."""

import pandas as pd
import pytest
from examples import stock

import harvestopt as ho


def prices(index, values=(3, 2, 1), first_period=2030):
    series = pd.Series(list(values), index)
    return stock(parameters={"p": series}, horizon=3, first_period=first_period).parameters["p"]


@pytest.mark.parametrize(
    "index",
    [
        [2032, 2031, 2030],
        [2032.0, 2031.0, 2030.0],
        ["2032", "2031", "2030"],
        ["2032/33", "2031/32", "2030/31"],
        pd.to_datetime(["2032-07-01", "2031-07-01", "2030-07-01"]),
        pd.PeriodIndex(["2032", "2031", "2030"], freq="Y"),
        pd.Index([2, 1, 0], name="t"),
        [2040, 2035, 2030],
        pd.to_datetime(["2030-03-01", "2030-02-01", "2030-01-01"]),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("first_period", [0, 2030])
def test_a_series_is_put_in_order(index, first_period):
    assert prices(index, first_period=first_period) == (1, 2, 3)


def test_other_years_are_left_out_and_row_numbers_keep_their_order():
    assert prices(range(2029, 2034), [9, 1, 2, 3, 9]) == (1, 2, 3)
    assert prices(None) == prices([7, 5, 6]) == prices(list("abc")) == (3, 2, 1)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([2030, 2031, 2033], "no value for 2032"),
        ([2010, 2011, 2012], "no value for 2030"),
        ([2030, 2032, 2032], "no value for 2031"),
    ],
)
def test_a_missing_year_is_named(index, message):
    with pytest.raises(ho.ProblemError, match=message):
        prices(index)


def test_replace_simulate_and_evaluate_match_years_too():
    problem, falling = (
        stock(parameters={"p": 1}, horizon=2, first_period=2030),
        pd.Series({2032: 0.3, 2031: 0.2, 2030: 0.1}),
    )
    assert problem.replace(parameters={"p": falling}, horizon=3).parameters["p"] == (0.1, 0.2, 0.3)
    run = ho.simulate(problem, {"h": falling})
    assert run.controls["h"].to_dict() == {2030: 0.1, 2031: 0.2}
    assert ho.evaluate(problem, {"h": falling}).to_frame()["mean"].item() == pytest.approx(run.objective)
    assert ho.solve(problem.replace(first_period=2031), guess=run.controls).converged


def test_a_file_with_a_year_column(tmp_path):
    text = str(stock(horizon=2, first_period=2030)) + '[parameters]\np = {file = "p.csv"}'
    (tmp_path / "problem.toml").write_text(text)
    (tmp_path / "p.csv").write_text("Year,p\n2032,3\n2031,2\n2030,1\n")
    assert ho.load(tmp_path / "problem.toml").parameters["p"] == (1, 2)
    (tmp_path / "p.csv").write_text("Year,p\n2032,3\n2030,1\n")
    assert ho.load(tmp_path / "problem.toml").parameters["p"] == (1, 3)  # periods of two years
    (tmp_path / "p.csv").write_text("Year,p\n2032,3\n2031,1\n")
    with pytest.raises(ho.ProblemError, match="no value for 2030"):
        ho.load(tmp_path / "problem.toml")


def test_other_periods_take_their_own_years():
    by_year = pd.Series(range(10), range(2030, 2040))
    problem = ho.Problem(
        sets={"age": [1, 2]},
        states={"x": 1},
        parameters={"p": by_year, "w[age, t]": pd.DataFrame({1: by_year, 2: -by_year}), "listed": [5, 6, 7]},
        dynamics={"x": "x[t-1]"},
        history={"x": pd.Series([8, 9, 10, 11], range(2028, 2032))},
        reward="p*x",
        horizon=3,
        first_period=2030,
    )
    later = problem.replace(first_period=2032)
    assert dict(later.parameters) == {
        "p": (2, 3, 4),
        "w[1]": (2, 3, 4),
        "w[2]": (-2, -3, -4),
        "listed": (5, 6, 7),
    }
    assert (problem.states["x[t-1]"], later.states["x[t-1]"]) == (9, 11)
    assert problem.replace(horizon=4, parameters={"listed": 1}).parameters["p"] == (0, 1, 2, 3)
    with pytest.raises(ho.ProblemError, match="no value for 2040"):
        problem.replace(first_period=2038, history={"x": 1})
