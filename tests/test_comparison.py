import numpy as np
import pytest
from examples import case, stock

import harvestopt as ho
from harvestopt import comparison
from harvestopt.solvers.ipopt.call import Ending, Ipopt, IpoptIterate
from harvestopt.solvers.search import multistart


def test_the_table_and_the_verdict():
    result = ho.compare(ho.load("ricker"), constants=[0.22, {"h": 0.25}, 0.9])
    frame = result.to_frame()
    assert list(frame.index) == [
        "ipopt",
        "sweep",
        "newton",
        "constant",
        "h=0.22",
        "h=0.25",
        "h=0.9",
        "no harvest",
    ]
    assert list(frame) == [
        "objective",
        "gap",
        "control_distance",
        "converged",
        "iterations",
        "seconds",
        "note",
    ]
    assert result.agree
    assert result.best is result.solutions["ipopt"]
    assert frame["gap"]["h=0.22"] == pytest.approx(1 - 0.0605386 / 0.0627550, rel=1e-4)
    assert not frame["converged"]["h=0.9"]
    assert "outside its bounds" in frame["note"]["h=0.9"]
    assert "<table" in result._repr_html_()


def test_a_method_that_does_not_apply_says_why():
    result = ho.compare(case("open-or-closed"), methods=["ipopt", "sweep"])
    assert "does not apply" in result.to_frame()["note"]["sweep"]
    assert not result.agree
    assert "not cross-checked" in result.verdict
    assert result.best.method == "ipopt"


def test_when_everything_fails_there_is_no_best():
    result = ho.compare(case("unreachable-target"))
    assert (result.best, result.agree, result.solutions) == (None, False, {})
    assert result.to_frame()["objective"].isna().all()


@pytest.mark.parametrize(
    ("stuck", "verdict"),
    [
        (["ipopt"], "different local optima. sweep has the best"),
        (["ipopt", "sweep", "newton"], "dp does better"),
    ],
)
def test_a_poorer_local_optimum_is_called_out(monkeypatch, stuck, verdict):
    def solve(problem, method, **arguments):
        return ho.solve(problem, method, guess={"h": -1} if method in stuck else None, **arguments)

    monkeypatch.setattr(comparison, "solve", solve)
    result = ho.compare(stock("x", "h^2 + 0.1*h", h=(-1, 1), horizon=3))
    assert not result.agree
    assert verdict in result.verdict
    if len(stuck) > 1:
        alone = ho.compare(result.problem, methods=["ipopt", "sweep"])
        assert list(alone.solutions) == ["ipopt", "sweep", "constant", "no harvest"]
        assert '"constant" does better' in alone.verdict


def test_dp_cross_checks_a_problem_with_constraints():
    result = ho.compare(stock(constraints=["x >= 0.48"], horizon=8), methods=["ipopt", "dp"])
    assert result.agree
    assert "ipopt and dp agree" in result.verdict
    assert result.best.method == "ipopt"


def test_every_local_method_cross_checks_constraints_and_kinks():
    for problem in (case("catch-stability"), stock(reward="min(h*x, 0.12) - 0.1*h^2", horizon=6)):
        assert ho.compare(problem).verdict.startswith("ipopt, sweep and newton agree")


def test_a_rescued_ipopt_is_no_cross_check_of_its_helper(monkeypatch, tmp_path):
    def lost(_, program, point, *arguments):
        return IpoptIterate(point, np.zeros(len(program.rows.kind)), point < 0, Ending.FAILED)

    monkeypatch.setattr(Ipopt, "run", lost)
    problem = ho.load("stage-structured").replace(constraints=["x >= 0.95", "h*x <= 0.33"])
    result = ho.compare(problem, methods=["ipopt", "newton"])
    assert result.solutions["ipopt"].objective == pytest.approx(1.9348946, rel=1e-6)
    assert "not an independent check" in result.solutions["ipopt"].summary()
    assert "ipopt needed the help of newton" in result.verdict
    assert not result.agree
    ho.save(result, tmp_path / "c.json")
    assert ho.load(tmp_path / "c.json").solutions["ipopt"]._helpers == ("newton",)
    everything = ho.compare(problem)
    assert everything.verdict.startswith("sweep and newton agree")
    assert "Not counted: ipopt" in everything.verdict


def test_a_bad_constant_is_refused():
    with pytest.raises(ho.ProblemError, match="not a control"):
        ho.compare(stock(), [{"E": 1}])


def test_ipopt_from_dps_path_is_no_cross_check_of_dp(monkeypatch):
    monkeypatch.setattr(multistart, "thorough_beams", lambda *_: ())  # they would find it unaided
    trapped = stock("x + x*(1 - x)*(x - 0.3) - h*x", "h*x - 0.07*min(1, 100*h)", x=0.9, horizon=12)
    result = ho.compare(trapped, methods=["ipopt", "dp"], starts=2)
    assert "started from dp's path" in result.solutions["ipopt"].message
    assert not result.agree
