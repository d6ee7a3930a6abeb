"""The sparse program of a problem, against simulation and finite differences."""

import numpy as np
import pytest
from examples import stock
from scipy.sparse import coo_array

import harvestopt as ho
from harvestopt.models.nlp.program import Kind
from harvestopt.models.nlp.scales import variable_scales
from harvestopt.models.nlp.stagewise import as_point, stagewise_program
from harvestopt.models.parsed.timeline import Path, Timeline
from harvestopt.models.problem.problem import model_of
from harvestopt.transcribe.reader import read_model

pytestmark = pytest.mark.usefixtures("as_in_a_verb")
PROBLEM = stock(horizon=4, constraints=["h*x <= 0.3"], terminal_reward="sqrt(x)")
HARVESTS = [0.1, 0.3, 0.2, 0.4]


def written(problem):
    return stagewise_program(Timeline(model_of(problem), 4))


def through_pyomo(problem):
    return read_model(model_of(problem), 4).program


def simulated(problem):
    run = ho.simulate(problem, {"h": HARVESTS})
    return run, as_point(Path(run.states.to_numpy(), run.controls.to_numpy()))


def jacobian_of(program, point):
    places = program.jacobian_rows, program.jacobian_columns
    return coo_array((program.jacobian(point), places), (len(program.rows.kind), len(point))).toarray()


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.column_stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves])


@pytest.mark.parametrize("make", [written, through_pyomo])
def test_a_simulated_path_meets_the_dynamics_and_earns_its_objective(make):
    program, (run, point) = make(PROBLEM), simulated(PROBLEM)
    values, kinds = program.values(point), program.rows.kind
    assert values[kinds == Kind.DYNAMICS] == pytest.approx([0] * 4, abs=1e-15)
    assert values[kinds == Kind.INEQUALITY] == pytest.approx(0.3 - HARVESTS * run.states["x"][:4].to_numpy())
    assert program.objective(values)[0] == pytest.approx(run.objective, rel=1e-14)


@pytest.mark.parametrize("make", [written, through_pyomo])
def test_the_derivatives_match_finite_differences(make):
    program, (_, point) = make(PROBLEM), simulated(PROBLEM)
    assert jacobian_of(program, point) == pytest.approx(differences(program.values, point), abs=1e-8)

    weights = np.random.default_rng(0).uniform(-1, 1, len(program.rows.kind))
    rows, columns, _ = program.hessian_pattern
    triangle = coo_array((program.hessian(point, weights), (rows, columns)), (len(point),) * 2).toarray()
    expected = differences(lambda at: weights @ jacobian_of(program, at), point)
    assert triangle + triangle.T - np.diag(triangle.diagonal()) == pytest.approx(expected, abs=1e-7)


def test_smoothing_a_kink_changes_a_row_in_proportion_to_the_width():
    problem = PROBLEM.replace(reward="min(h, 0.3)")  # the second harvest is on the kink
    program, (_, point) = written(problem), simulated(problem)
    kink_scales, exact = (
        program.kink_scales(point, variable_scales(program, point)),
        program.values(point, exact=True),
    )
    wide, narrow = (
        np.abs(program.smoothed(kink_scales, w).values(point) - exact).max() for w in (1e-3, 1e-5)
    )
    assert wide == pytest.approx(100 * narrow)
    assert 0 < wide < 1e-3


def test_the_scales_follow_the_units():
    in_tonnes = stock("x + 0.5*x*(1 - x/1e6) - h*x", x=5e5, horizon=4)
    one, other = (variable_scales(written(each), simulated(each)[1]) for each in (PROBLEM, in_tonnes))
    assert other / one == pytest.approx([1e6] * 5 + [1] * 4)
