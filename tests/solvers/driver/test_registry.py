"""A new method is a solver and a line in the registry. Nothing else knows it by name."""

from dataclasses import replace

import pytest
from examples import stock

import harvestopt as ho
from harvestopt.solvers import sweep
from harvestopt.solvers.driver.registry import METHODS
from harvestopt.solvers.method import Scope
from harvestopt.solvers.solver import Solver


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_each_solver_does_what_its_method_declares(method):
    def has(solver, name):
        return getattr(solver, name) is not getattr(Solver, name)

    solver = method.solver_class()
    assert has(solver, "improve" if method.scope is Scope.LOCAL else "solve")
    assert has(solver, "write_back") == has(solver, "path_in_model") == method.takes_pyomo_models
    for helper in filter(None, [*method.rescued_by, method.seeded_by]):
        assert has(METHODS[helper].solver_class(), "start_for_others")
        assert helper in method.help_notes


def test_a_new_method_is_solved_checked_compared_and_drawn(monkeypatch):
    monkeypatch.setitem(
        METHODS, "novel", replace(sweep.METHOD, name="novel", title="the novelty", options=("tol",))
    )
    problem = stock(horizon=5)
    assert "by novel" in ho.solve(problem, "novel", starts=2).summary()
    with pytest.raises(ho.ProblemError, match="not an option of the novelty"):
        ho.solve(problem, "novel", options={"max_iter": 3})
    comparison = ho.compare(problem, methods=["ipopt", "novel"])
    assert comparison.verdict.startswith("ipopt and novel agree")
    assert "novel" in ho.plot(comparison).axes[-1].get_legend_handles_labels()[1]
    limited = ho.compare(problem.replace(controls={"h": {"values": [0, 0.3]}}))
    assert limited.to_frame()["note"]["novel"].startswith("The novelty does not apply")
