"""`solution.trace` says what was tried, and why."""

import math

import pandas as pd
import pyomo.core as pyo
import pytest
from examples import SAVED, case, logistic, solved, stock

import harvestopt as ho
from harvestopt.solvers.driver.registry import METHODS

COLUMNS = ["method", "reason", "iterations", "seconds", "objective", "outcome"]


@pytest.mark.parametrize("method", METHODS)
def test_an_easy_problem_takes_one_run(method):
    solution = ho.solve(logistic(horizon=5), method)
    assert list(solution.trace) == COLUMNS
    (row,) = solution.trace.itertuples()
    assert (row.method, row.iterations, row.outcome) == (method, solution.iterations, "certified")
    assert row.objective == pytest.approx(solution.objective, rel=1e-9)
    assert 0 < row.seconds < solution.seconds


def test_a_search_shows_each_start():
    solution = solved("cases/start-up-cost")
    trace = solution.trace
    assert trace["reason"][0] == "the best constant harvest"
    assert "beam search" in trace["reason"][trace["objective"].idxmax()]
    assert trace["objective"][0] < trace["objective"].max() == pytest.approx(solution.objective)
    assert trace["iterations"].sum() == solution.iterations


def test_a_reduction_is_named():
    assert solved("cases/worst-year").trace["reason"][0].endswith("in epigraph form")


def test_a_helper_has_its_own_row():
    trace = ho.solve(logistic(horizon=5), starts=2).trace
    helper = trace.index[trace["method"] == "dp"].item()
    assert trace["reason"][helper].endswith("to help IPOPT")
    assert trace.loc[helper + 1, ["method", "reason"]].tolist() == ["ipopt", "the plan from dp"]


def test_an_error_carries_it():
    with pytest.raises(ho.InfeasibleError) as caught:
        ho.solve(case("unreachable-target"))
    trace = caught.value.trace
    assert "certified" not in set(trace["outcome"])
    assert (
        trace["outcome"][trace["reason"].str.endswith("seeking a feasible path")]
        .str.startswith("misses")
        .any()
    )
    assert ho.SolveError("from another verb").trace is None


def test_a_model_that_minimises_keeps_its_sign():
    model = ho.to_pyomo(stock(horizon=3))
    model.objective.set_value(-model.objective.expr)
    model.objective.sense = pyo.minimize
    solution = ho.solve(model)
    assert solution.trace["objective"][0] == pytest.approx(solution.objective)
    assert solution.objective < 0


def test_it_is_saved_and_an_older_result_has_none(tmp_path):
    failed = ho.solve(case("unreachable-target"), check=False)
    assert any(map(math.isnan, failed.trace["objective"]))
    ho.save(failed, tmp_path / "failed.json")
    pd.testing.assert_frame_equal(ho.load(tmp_path / "failed.json").trace, failed.trace)
    older = ho.load(SAVED / "solution-1.json").trace
    assert (list(older), len(older)) == (COLUMNS, 0)
