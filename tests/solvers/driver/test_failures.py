import math
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from multiprocessing import get_context
from types import SimpleNamespace

import pytest
from examples import case, stock

import harvestopt as ho
from harvestopt.models import clock
from harvestopt.transcribe.scaled import ScaledProgram

every = pytest.mark.parametrize("method", ["ipopt", "sweep", "constant"])


@every
@pytest.mark.parametrize("reward", ["h*x", "log(1 + h)"])
def test_an_unbounded_objective_names_the_control(method, reward):
    with pytest.raises(ho.SolveError, match=r'unbounded.* "h" grows'):
        ho.solve(stock("x", reward, h=(0, None)), method)


@pytest.mark.slow
@every
@pytest.mark.parametrize(
    ("keys", "where"),
    [
        ({"reward": "log(x - 5) + h"}, "reward"),
        ({"reward": "h/t"}, "reward"),
        ({"growth": "sqrt(x - 2) - h"}, r'dynamics\["x"\]'),
    ],
)
def test_a_domain_error_names_the_equation(method, keys, where):
    with pytest.raises(ho.SolveError, match=f"{where} is undefined"):
        ho.solve(stock(**keys), method)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"x": 0.9, "h": (0.4, 1), "constraints": ["x >= 0.5"], "first_period": 2000},
            '"x >= 0.5" in period 2002',
        ),
        ({"constraints": ["h >= 2"]}, '"h >= 2" in period 0'),
        ({"growth": "x + 0.5*x*(1 - x) - h", "h": (0.3, 1)}, '"x" falls below zero .* in period 3'),
    ],
)
def test_infeasibility_names_the_constraint_and_the_period(keys, message):
    with pytest.raises(ho.InfeasibleError, match=message):
        ho.solve(stock(horizon=10, **keys))


@every
def test_a_divergent_infinite_sum_is_no_optimum(method):
    with pytest.raises(ho.SolveError, match="not died away"):
        ho.solve(stock("1.3*x*(1 - h)", "h*x", h=(0, 0.1), horizon=math.inf, discount_factor=0.9), method)


def test_the_textbook_sweep_refuses_a_constraint():
    with pytest.raises(ho.ProblemError, match=r'not the constraint "x >= 0\.4"'):
        ho.solve(stock(constraints=["x >= 0.4"]), "sweep", options={"relaxation": 0.5})


@pytest.mark.parametrize("method", ["ipopt", "sweep"])
def test_a_failed_solve_raises_with_its_last_iterate_unless_told_not_to(method):
    with pytest.raises(ho.SolveError, match="max_iter = 1") as caught:
        ho.solve(ho.load("ricker"), method, options={"max_iter": 1})
    returned = ho.solve(ho.load("ricker"), method, options={"max_iter": 1}, check=False)
    assert (returned.converged, returned.certificate.ok, returned.iterations) == (False, False, 1)
    assert "NOT SOLVED" in repr(returned)
    assert pickle.loads(pickle.dumps(caught.value)).solution.objective == returned.objective


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "swep"}, 'Did you mean "sweep"'),
        ({"starts": 0}, "at least 1"),
        ({"time_limit": -1}, "above 0"),
        ({"guess": {"u": 1}}, "not a control"),
        ({"options": {"no_such_option": 1}}, "no_such_option"),
        ({"options": 3}, "mapping"),
        ({"method": "sweep", "options": {"relaxtion": 0.5}}, 'Did you mean "relaxation"'),
        ({"method": "sweep", "options": {"relaxation": 2}}, "at most 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ho.ProblemError, match=message):
        ho.solve(stock(), **arguments)


@every
def test_the_time_limit_holds_wherever_it_falls(method, monkeypatch):
    """The clock advances a second each time it is read, so that the limit falls in every phase in turn."""
    problem, outcomes = stock(horizon=4), []
    for limit in (1.6**k for k in range(15)):
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=(ticks := count()).__next__))
        solution = ho.solve(problem, method, time_limit=limit, check=False)
        assert next(ticks) < limit + 10
        assert solution.certificate.ok if solution.converged else "time limit" in solution.message
        outcomes.append(solution.converged)
    assert (outcomes[0], outcomes[-1]) == (False, True)


@pytest.mark.parametrize("callback", ["objective", "jacobian", "hessian"])
def test_ctrl_c_inside_ipopt_stops_the_solve(callback, monkeypatch):
    calls, original = [], getattr(ScaledProgram, callback)

    def interrupted(*arguments):
        calls.append(callback)
        if len(calls) == 3:
            signal.default_int_handler(signal.SIGINT, None)
        return original(*arguments)

    monkeypatch.setattr(ScaledProgram, callback, interrupted)
    with pytest.raises(KeyboardInterrupt):
        ho.solve(ho.load("ricker"))
    assert len(calls) <= 5


@pytest.mark.slow
def test_threads_and_processes_give_the_same_answers():
    problems = [
        ho.load("ricker"),
        case("hockey-stick"),
        case("long-discounted"),
        ho.load("age-structured"),
    ] * 2
    alone = [ho.solve(problem).to_frame() for problem in problems[:4]] * 2
    for executor in (ThreadPoolExecutor(4), ProcessPoolExecutor(1, get_context("spawn"))):
        with executor:
            for together, expected in zip(executor.map(ho.solve, problems), alone, strict=True):
                assert together.to_frame().equals(expected)
