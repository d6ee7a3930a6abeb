"""A plan earns, when its controls are simulated, what `solve` says that it does."""

import math
import os
import signal

import numpy as np
import pytest
from examples import short, stock

import harvestopt as ho
from harvestopt.transcribe.scaled import ScaledProgram


def replayed(solution):
    run = ho.simulate(solution.problem, solution.controls)
    assert run.violations == ()
    return run.objective


@pytest.mark.parametrize("change", ["h != h[t-1]", "abs(h - h[t-1]) > 0", "not h - h[t-1] == 0"])
def test_a_cost_of_changing_the_harvest(change):
    solution = ho.solve(short(reward=f"h*x - 0.3*h^2 - (0.1 if {change} else 0)", history={"h": 0.1}))
    assert solution.objective == replayed(solution) == pytest.approx(0.5398005, abs=1e-7)
    assert np.flatnonzero(np.diff([0.1, *solution.controls["h"]])).tolist() == [2]


@pytest.mark.parametrize(("cost", "before"), [(0.005, 0.3), (0.02, 0.0)])
@pytest.mark.parametrize("change", ["h != h[t-1]", "h > h[t-1]"])
def test_the_objective_is_the_replays(change, cost, before):
    problem = short(reward=f"h*x - 0.3*h^2 - ({cost} if {change} else 0)", history={"h": before}, horizon=4)
    solution = ho.solve(problem)
    assert solution.objective == replayed(solution) > ho.simulate(problem, {"h": before}).objective


@pytest.mark.parametrize("constraints", [[], ["h <= x"]])
def test_a_stock_that_only_rounding_takes_below_zero_is_empty(constraints):
    problem = stock(
        "x - h", "h", x=0.6, h={"values": [0, 0.2]}, horizon=4, discount_factor=1, constraints=constraints
    )
    assert ho.solve(problem).objective == pytest.approx(0.6)
    assert ho.solve(problem.replace(horizon=3), "constant").objective == pytest.approx(0.6)
    assert ho.feedback(problem).value({"x": 0.6}) == pytest.approx(0.6)
    assert ho.evaluate(problem, 0.2).to_frame()["mean"].item() == pytest.approx(0.6)
    bound = ho.upper_bound(problem)
    assert bound.to_frame()["bound"].min() >= 0.6


def test_an_unstable_plan_says_that_it_cannot_be_followed_blindly():
    problem = stock("3.9*x*(1 - x) - h", "h - 50*h^2 - (x - 0.74)^2", x=0.74, h=(-0.1, 0.1), horizon=120)
    assert "followed blindly, its controls leave it in period" in ho.solve(problem).summary()
    assert ho.solve(problem.replace(horizon=10)).message == ""


def test_a_constraint_that_comes_in_late_is_kept():
    problem = short(horizon=math.inf, constraints=["x >= 0.95 if t >= 400"])
    assert ho.solve(problem).states["x"][400:].min() == pytest.approx(0.95)
    assert ho.simulate(problem, {"h": 0.2}).violations == ('"x >= 0.95 if t >= 400" is broken in period 400',)
    assert "broken" in ho.evaluate(problem, 0.2).to_frame()["note"].item()
    with pytest.raises(ho.ProblemError, match="A constraint changes at about t = 1,00"):
        problem.replace(constraints=["x >= 0.95 if t >= 1e9"])


def test_a_constraint_that_tightens_for_ever_is_named():
    assert "kept only over" in ho.solve(short(horizon=math.inf, constraints=["x >= 0.001*t"])).message
    assert ho.solve(short(horizon=math.inf, constraints=["x >= 0.45 + 0.1*sin(t - 1)"])).message == ""


def test_a_limit_does_not_move_a_condition():
    problem = short(reward="h*log(h) - (5 if h > 0 else 0)")
    assert ho.simulate(problem, {"h": 0}).objective == 0


def test_rounding_is_no_violation():
    problem = stock(
        "x - h", "h", x=0.6, horizon=3, h=(0, 0.3), constraints=["h <= x"], terminal_constraints=["x <= 0"]
    )
    assert ho.simulate(problem, {"h": [0.1 * 3, 0.3 - 1e-11, 0]}).violations == ()
    assert len(ho.simulate(problem, {"h": [0.3 + 1e-6, 0.2, 0]}).violations) == 2


@pytest.fixture
def ctrl_c_is_heeded():
    """A shell starts a job in the background with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_is_heeded")
def test_ctrl_c_waits_for_ipopt_to_stop(monkeypatch):
    finished, original = [], ScaledProgram.jacobian

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        finished.append(original(*arguments))
        return finished[-1]

    monkeypatch.setattr(ScaledProgram, "jacobian", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ho.solve(ho.load("ricker"))
    assert 0 < len(finished) <= 3
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
