"""The parts of the default method, each on a program whose answer is known by hand."""

import numpy as np
import pytest
from examples import stock

from harvestopt.models.nlp.program import Kind
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.ipopt.call import Ending, Ipopt
from harvestopt.solvers.ipopt.elastic import least_violation
from harvestopt.solvers.ipopt.polish import polish
from harvestopt.transcribe.reader import read_model

pytestmark = pytest.mark.usefixtures("as_in_a_verb")
START, SCALES = np.array([1, 0.9, 0.1]), np.ones(3)  # x now, x next, and h


def one_period(**keys):
    """Maximise log(h) + 3 log(1 - h), which h = 1/4 does."""
    problem = stock("x - h", "log(h)", x=1, horizon=1, discount_factor=1, terminal_reward="3*log(x)", **keys)
    return read_model(model_of(problem), 1).program


def test_a_run_finds_the_optimum_and_its_costate():
    program, ipopt = one_period(), Ipopt({})
    iterate = ipopt.run(program, START, SCALES)
    assert iterate.ending is Ending.CONVERGED
    assert iterate.point == pytest.approx([1, 0.75, 0.25], abs=1e-6)
    assert iterate.multipliers[program.rows.kind == Kind.DYNAMICS] == pytest.approx([3 / 0.75], rel=1e-5)
    assert ipopt.history[-1] < 1e-6 < ipopt.history[0]


def test_a_run_says_when_it_stopped_at_its_limit():
    assert Ipopt({"max_iter": 1}).run(one_period(), START, SCALES).ending is Ending.ITERATION_LIMIT


def test_the_polish_lands_on_a_bound_that_the_barrier_stays_short_of():
    program = one_period(h=(0, 0.2))
    iterate = Ipopt({"tol": 1e-4}).run(program, START, SCALES)
    polished = polish(program, iterate)
    assert iterate.point[2] < 0.2 == polished.point[2]
    assert polished.kkt_error < 1e-12


@pytest.mark.parametrize(("target", "missed_by"), [(0.85, None), (0.95, 0.05)])
def test_the_least_violation(target, missed_by):
    program = one_period(h=(0.1, 1), terminal_constraints=[f"x >= {target}"])
    none = np.zeros(len(program.rows.kind), bool)
    point, violation = least_violation(Ipopt({}), program, np.array([1, 0.5, 0.5]), SCALES, none)
    if missed_by:
        assert violation[:3] == (f"x >= {target}", 1, pytest.approx(missed_by, abs=1e-6))
    else:
        assert violation is None
        assert point[1] >= target
