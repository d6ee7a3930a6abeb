import numpy as np
import pytest
from examples import case, solved, stock

import harvestopt as ho
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.newton import optimise
from harvestopt.solvers.newton.active_set import Converged
from harvestopt.solvers.newton.banded import solve_banded
from harvestopt.solvers.newton.equations import PENALTY, PINNED, NewtonSystem
from harvestopt.solvers.newton.riccati import solve_by_riccati
from harvestopt.solvers.newton.stack import Stack


@pytest.mark.parametrize(
    "name", ["stage-structured", "ricker", "gordon-schaefer", "age-structured", "food-chain"]
)
def test_it_matches_the_sweep_in_a_few_steps(name):
    newton, sweep = solved(name, "newton"), solved(name, "sweep")
    assert newton.iterations <= 8
    for table in ("controls", "costates"):
        ours, theirs = getattr(newton, table), getattr(sweep, table)
        assert ((ours - theirs).abs().max() <= 1e-5 * theirs.abs().max()).all()


@pytest.mark.parametrize("solve", [solve_banded, solve_by_riccati])
@pytest.mark.parametrize("discount", [1, 0.9])
def test_a_step_solves_the_newton_equations(solve, discount):
    problem = ho.load("ricker").replace(
        horizon=6, discount_factor=discount, constraints=["h*x <= 0.1", "y >= 0.1"]
    )
    horizon, random = Horizon(model_of(problem), 6), np.random.default_rng(0)
    rows = horizon.forward_constants(np.array([[0.1], [0.3]]))[0]
    stack = Stack(horizon, rows, np.ones((2, 1, 3)), [np.empty(0)] * 4)
    iterate = stack.without_multipliers(rows[:, :, :3])
    iterate.multipliers[:, :-1, :2] = random.uniform(-0.1, 0.1, (2, 6, 2))
    jacobian, hessian = stack.jacobian(iterate.variables), stack.hessian(iterate)
    penalties = np.where(stack.equality, PENALTY, 3.0 * stack.inequality) * np.ones((2, 1, 1))
    gradient, residuals = random.normal(size=(2, 7, 3)), random.normal(size=penalties.shape)
    diagonal = np.broadcast_to(30 + PINNED * stack.fixed, gradient.shape)
    equations = NewtonSystem(jacobian, hessian, diagonal, penalties, gradient, residuals)
    move, multipliers, shifts = solve(stack, equations, np.zeros(2), np.zeros(2))

    i, j, _ = stack.sections.hessian_pattern
    matrices = np.zeros((2, 7, 3, 3))
    matrices[..., i, j] = matrices[..., j, i] = hessian
    curvature = diagonal * move - np.einsum("ptij,ptj->pti", matrices, move)
    first = curvature - stack.gradient(jacobian, multipliers) - gradient
    second = stack.row_changes(jacobian, move) + residuals + multipliers / np.where(penalties, penalties, 1)
    assert shifts.max() <= 1e-9
    assert np.abs(first[:, ~stack.fixed]).max() < 1e-5
    assert np.abs(second[penalties > 0]).max() < 1e-5


@pytest.mark.parametrize(
    ("name", "objective"), [("long-discounted", 1.375797005), ("catch-stability", 1245.157446)]
)
def test_the_interior_point_method_alone_finds_the_optimum(monkeypatch, name, objective):
    def unpolished(stack, start, tol, progress):
        return Converged(start, np.zeros(1, bool), np.full(1, np.inf))

    monkeypatch.setattr(optimise, "converge", unpolished)
    assert ho.solve(case(name), "newton").objective == pytest.approx(objective, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fished-out-1", "fished-out-2"])
def test_a_stock_that_is_fished_out(name):
    problem = case(f"found/{name}")
    newton = ho.solve(problem, "newton")
    assert newton.states["x1"].iloc[-1] < 9e-6 * problem.states["x1"]
    assert newton.objective == pytest.approx(ho.solve(problem, "sweep").objective, rel=1e-8)


def test_a_floor_far_below_the_first_stock_is_met_exactly():
    problem = case("found/low-floor")
    assert ho.solve(problem, "newton").objective == pytest.approx(ho.solve(problem).objective, rel=1e-10)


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
