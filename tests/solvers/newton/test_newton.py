import numpy as np
import pytest
from examples import case, solved, stock

import harvestopt as ho
from harvestopt.solvers.newton import solver as method
from harvestopt.solvers.newton.banded import PENALTY, Banded


@pytest.mark.parametrize(
    "name", ["stage-structured", "ricker", "gordon-schaefer", "age-structured", "food-chain"]
)
def test_it_matches_the_sweep_in_a_few_steps(name):
    newton, sweep = solved(name, "newton"), solved(name, "sweep")
    assert newton.iterations <= 8
    for table in ("controls", "costates"):
        ours, theirs = getattr(newton, table), getattr(sweep, table)
        assert ((ours - theirs).abs().max() <= 1e-5 * theirs.abs().max()).all()


@pytest.mark.parametrize("discount", [1, 0.9])
def test_the_banded_solve_is_the_dense_one(discount):
    random, periods, n, k = np.random.default_rng(0), 6, 2, 3
    derivatives, right = random.normal(size=(1, periods, n, k)), random.normal(size=(1, periods + 1, k))
    hessian = np.broadcast_to(np.eye(k) + 0.2, (1, periods + 1, k, k))
    jacobian = np.zeros((periods * n, (periods + 1) * k))
    for t in range(periods):
        jacobian[t * n : (t + 1) * n, t * k : (t + 1) * k + n] = np.hstack([derivatives[0, t], -np.eye(n)])
    rows, columns = (
        discount ** np.arange(size).repeat(each) for size, each in ((periods, n), (periods + 1, k))
    )
    dense = (
        np.kron(np.eye(periods + 1), hessian[0, 0])
        + PENALTY * (jacobian.T * rows) @ jacobian / columns[:, None]
    )
    step = Banded(derivatives, hessian, np.zeros(right.shape, bool), discount).solve(right)
    np.testing.assert_allclose(step.ravel(), np.linalg.solve(dense, right.ravel()), rtol=1e-4, atol=1e-6)


def test_the_trust_region_alone_finds_the_optimum(monkeypatch):
    monkeypatch.setattr(method.NewtonSolver, "_locally", lambda *_: None)
    assert ho.solve(case("long-discounted"), "newton").objective == pytest.approx(1.375797005, rel=1e-8)


def test_periods_whose_weight_underflows_are_optimised():
    problem = stock(horizon=3000, discount_factor=0.75)
    harvest = ho.solve(problem, "newton").controls["h"]
    assert harvest[2500] == pytest.approx(harvest[200], rel=1e-6)


def test_a_quota_that_empties_the_final_stock():
    problem = stock("x + 0.5*x*(1 - x) - h", "h - h^2")
    newton = ho.solve(problem, "newton")
    assert newton.states["x"].iloc[-1] == 0
    assert newton.objective == pytest.approx(ho.solve(problem).objective, rel=1e-8)


def test_it_does_not_stop_silently():
    with pytest.raises(ho.SolveError, match="Newton's method stopped at max_iter = 1"):
        ho.solve(ho.load("ricker"), "newton", options={"max_iter": 1})
    with pytest.raises(ho.ProblemError, match="not an option of Newton's method"):
        ho.solve(ho.load("ricker"), "newton", options={"relaxation": 0.5})
