import math

import numpy as np
import pytest
from examples import stock

import harvestopt as ho


def test_timing_and_table_by_hand():
    problem = stock(
        "2*x - catch",
        "price*catch",
        x=1,
        horizon=2,
        discount_factor=0.5,
        first_period=2030,
        parameters={"price": [1, 3]},
        definitions={"catch": "h*x", "later": "x + t"},
        terminal_reward="10*x",
    )
    run = ho.simulate(problem, {"h": [0.5, 1]})
    frame = run.to_frame()
    assert run.objective == 0.5 + 0.5 * 4.5 + 0.25 * 15
    assert list(frame.index) == [2030, 2031, 2032]
    assert list(frame) == ["x", "h", "catch", "later", "reward"]
    np.testing.assert_array_equal(
        frame, [[1, 0.5, 0.5, 1, 0.5], [1.5, 1, 1.5, 2.5, 4.5], [1.5, np.nan, np.nan, 3.5, 15]]
    )
    assert (len(run.states), len(run.controls)) == (3, 2)


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"scheme": "euler", "step": 0.1}, 1.1),
        ({"scheme": "rk4", "step": "s"}, sum(0.1**k / math.factorial(k) for k in range(5))),
        ({"scheme": "caputo", "step": "s", "order": "q"}, 1 + 0.1**0.5 / math.gamma(1.5)),
    ],
)
def test_schemes_on_exponential_growth(keys, factor):
    problem = stock(
        dynamics=None, rates={"x": "g"}, definitions={"g": "x"}, parameters={"s": 0.1, "q": 0.5}, x=1, **keys
    )
    assert ho.simulate(problem).states["x"][30] == pytest.approx(factor**30, rel=1e-12)


def test_rk4_integrates_a_cubic_in_time_exactly():
    problem = stock(dynamics=None, rates={"x": "4*t^3"}, scheme="rk4", x=0, horizon=3)
    assert ho.simulate(problem).states["x"].tolist() == pytest.approx([0, 1, 16, 81])


def test_an_infinite_horizon_sums_every_period():
    run = ho.simulate(stock("x", "h", horizon=math.inf, discount_factor=0.9), {"h": [0, 1]})
    assert run.objective == pytest.approx(9, rel=1e-9)
    assert 9 - run.objective < run.truncation_error < 1e-5


def test_a_divergent_sum_is_refused():
    with pytest.raises(ho.ProblemError, match="not died away"):
        ho.simulate(stock("1.2*x", "x", horizon=math.inf, discount_factor=0.9))


def test_broken_bounds_and_constraints_are_listed():
    run = ho.simulate(stock(h=(0, 0.3), constraints=["0.3 <= x <= 1"]), {"h": 0.5})
    assert run.violations == (
        "h is outside its bounds [0, 0.3] in period 0",
        '"0.3 <= x" is broken in period 3',
    )
    assert "Not feasible" in repr(run)


def test_a_tiny_floor_is_still_a_floor():
    assert ho.simulate(stock("0.4*x", terminal_constraints=["x >= 1e-9"])).violations


def test_an_extinct_stock_stays_at_zero_under_a_logarithm():
    run = ho.simulate(
        stock("s*(1 + 0.4*log(1/s))", "sqrt(h*x)", definitions={"s": "x - h*x"}, horizon=3), {"h": 1}
    )
    assert run.states["x"].tolist() == [0.5, 0, 0, 0]


@pytest.mark.parametrize(
    ("problem", "controls", "message"),
    [
        (stock(), {"H": 0.1}, 'Did you mean "h"'),
        (stock(), {"h": [0.1, 0.2]}, "has 2 values"),
        (stock(), {"h": math.nan}, "NaN"),
        (stock(), 0.3, "mapping"),
        ("ricker", None, r'load\("ricker"\)'),
        (stock("x - h"), {"h": 0.2}, '"x" falls below zero .* in period 3'),
        (stock(reward="log(h)"), {}, r"reward is undefined .* period 0: it comes to log\(0\)"),
        (stock("g", definitions={"g": "sqrt(x - 0.6)"}), {}, r'definitions\["g"\] is undefined'),
    ],
)
def test_what_cannot_be_simulated_is_explained(problem, controls, message):
    with pytest.raises(ho.ProblemError, match=message):
        ho.simulate(problem, controls)


def test_a_dying_stock_reaches_zero_on_a_long_horizon():
    states = ho.simulate(stock("0.7*x", horizon=3000)).states["x"]
    assert states[1000] == pytest.approx(0.5 * 0.7**1000, rel=1e-9, abs=0)
    assert states[3000] == 0
