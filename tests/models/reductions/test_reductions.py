"""Each reduction on its own: when it applies, what it makes, and how it maps a path back."""

import dataclasses
import math

import numpy as np
import pytest
from examples import stock

from harvestopt.models.parsed.discounting import solved_periods
from harvestopt.models.parsed.timeline import Path
from harvestopt.models.problem.parsing import parse
from harvestopt.models.problem.problem import model_of
from harvestopt.models.reductions.epigraph import Epigraph
from harvestopt.models.reductions.lags import Lags
from harvestopt.models.reductions.limits import ImpliedLimits
from harvestopt.models.reductions.schemes import Stepping
from harvestopt.models.reductions.turnpike import Turnpike

WORST_YEAR = stock(
    states={"x": 0.5, "least": 9}, dynamics={"x": "x", "least": "min(least, h*x)"}, terminal_reward="least"
)


def test_a_plain_model_needs_none():
    model = parse(stock())
    assert not any(kind(model).accepts() for kind in (Epigraph, ImpliedLimits, Lags, Stepping))
    assert not Turnpike(model, 2).accepts()


def test_a_model_is_frozen_and_other_numbers_share_its_equations():
    problem = stock()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model_of(problem).horizon = 3
    assert model_of(problem.replace(horizon=3)).equations is model_of(problem).equations


def test_stepping():
    stated = parse(stock(dynamics=None, rates={"x": "-h*x"}, scheme="euler", step=0.1))
    equations = Stepping(stated).apply().equations
    assert not stated.equations.next_states
    assert equations.at({"x": 2.0, "h": 0.5}, equations.next_states["x"]) == pytest.approx(1.9)


def test_an_implied_limit_is_stated_once():
    problem = stock(reward="log(x - 0.1) + sqrt(x - 0.1) + sqrt(h)", terminal_reward="log(1 - x)")
    equations = ImpliedLimits(model_of(problem)).apply().equations
    assert [relation.text for relation in equations.constraints] == ["x - 0.1 >= 0"]
    assert [equations.at({"x": 0.25}, each.slack) for each in equations.terminal_constraints] == [0.75]


def test_the_epigraph_form_has_a_control_and_constraints_in_place_of_the_min():
    relaxed = Epigraph(model_of(WORST_YEAR)).apply()
    assert relaxed.controls["next_least"] == (-math.inf, math.inf)
    assert relaxed.equations.next_states["least"] == "next_least"
    assert [each.text for each in relaxed.equations.constraints] == [
        "next_least <= least",
        "next_least <= h*x",
    ]


def test_the_epigraphs_inverse_works_out_an_understated_minimum():
    epigraph, harvests = Epigraph(model_of(WORST_YEAR)), np.array([[0.8], [0.4], [0.6]])
    understated = Path(np.column_stack([[0.5] * 4, [9, 0.2, 0.2, 0.2]]), harvests)
    path = epigraph.invert(epigraph.lift(understated))
    assert path.states[:, 1].tolist() == [9, 0.4, 0.2, 0.2]
    assert (path.controls == harvests).all()


def test_a_turnpike_repeats_its_cycle_and_keeps_both_ends():
    model = model_of(stock(horizon=math.inf))
    turnpike, states = Turnpike(model, 20), np.array([7, *[1, 2, 3] * 6, 8, 9], float)[:, None]
    assert turnpike.accepts()
    assert turnpike.apply().horizon == 20
    assert not turnpike.find_cycle(np.arange(21.0)[:, None])
    assert turnpike.find_cycle(states)
    long = turnpike.invert(Path(states, states[:-1])).states.ravel().tolist()
    assert len(long) > solved_periods(model)
    assert long == [7, *[1, 2, 3] * (len(long) // 3 - 1), 8, 9]
