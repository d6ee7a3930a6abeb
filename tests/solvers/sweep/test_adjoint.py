"""The backward pass of the sweep, against differences of simulations."""

import numpy as np
import pytest

import harvestopt as ho
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.sweep.adjoint import Adjoint

PROBLEM = ho.Problem(
    states={"x": 0.6, "y": 0.2},
    controls={"h": (0, 1)},
    dynamics={"x": "x*exp(1 - x - y) - h*x", "y": "0.8*y + 0.4*x*y"},
    reward="h*x - 0.1*h^2",
    terminal_reward="log(x) + y",
    horizon=5,
    discount_factor=0.9,
)
HARVESTS, STEP = np.array([0.1, 0.3, 0.2, 0.4, 0.25]), 1e-6


def earned(harvests=HARVESTS, **states):
    return ho.simulate(PROBLEM.replace(states=states), {"h": harvests}).objective


@pytest.fixture(scope="module")
def adjoint():
    horizon, controls = Horizon(model_of(PROBLEM), 5), HARVESTS[:, None]
    return Adjoint(horizon, Path(horizon.forward(controls)[0], controls), (np.empty(0), np.empty(0)))


def test_the_gradient_is_the_objectives_in_current_value(adjoint):
    slopes = [(earned(HARVESTS + move) - earned(HARVESTS - move)) / (2 * STEP) for move in STEP * np.eye(5)]
    assert adjoint.gradient[:, 0] * 0.9 ** np.arange(5) == pytest.approx(slopes, abs=1e-8)


def test_the_first_costates_are_what_more_stock_is_worth(adjoint):
    slopes = [
        (earned(**{name: value + STEP}) - earned(**{name: value - STEP})) / (2 * STEP)
        for name, value in PROBLEM.states.items()
    ]
    assert adjoint.costates[0] == pytest.approx(slopes, abs=1e-8)


def test_the_last_costates_are_the_slopes_of_the_terminal_reward(adjoint):
    assert adjoint.costates[-1] == pytest.approx([1 / adjoint.path.states[-1, 0], 1])
