"""The default search ends at the best optimum, and never below a feasible path that it has met."""

import math

import numpy as np
import pytest
from examples import case, logistic, solved, stock
from reference_grid import best_on_a_grid
from threshold_problems import KINDS, threshold_problem

import harvestopt as ho
from harvestopt.solvers.ipopt.solver import IpoptSolver
from harvestopt.solvers.search import multistart
from harvestopt.solvers.search.signs import is_pulsed

LOCAL = pytest.mark.parametrize("method", ["ipopt", "sweep", "newton"])
SEASONS = [2, 6, 10, 14, 19, 24]
PULSES = {"h": [0.6 * (t in SEASONS) for t in range(25)]}


def steep_start_up():
    return case("start-up-cost").replace(reward="h*x - 0.2*h^2 - 0.07*min(1, 1000*h)")


@LOCAL
def test_a_stock_is_rebuilt_past_its_threshold(method):
    solution = solved("cases/regime-shift", method)
    assert solution.objective == pytest.approx(1.0650029, rel=1e-6)
    assert solution.controls["h"][:3].tolist() == pytest.approx([0, 0, 0.169], abs=1e-3)
    assert "2 different local optima" in solution.summary()


@LOCAL
def test_a_start_up_cost_gives_pulses(method):
    solution = solved("cases/start-up-cost", method)
    assert solution.objective == pytest.approx(1.2122367, rel=1e-6)
    assert np.flatnonzero(solution.controls["h"]).tolist() == SEASONS


@pytest.mark.parametrize("method", ["sweep", "newton"])  # IPOPT's second start, from dp, would find them too
def test_mistimed_pulses_are_shifted_to_their_best_periods(method, monkeypatch):
    problem, mistimed = case("start-up-cost"), {"h": [0.6 * (t in (2, 7, 11, 15, 19, 24)) for t in range(25)]}
    assert ho.solve(problem, method, guess=mistimed).objective < 1.212
    monkeypatch.setattr(multistart, "thorough_beams", lambda *_: ())
    solution = ho.solve(problem, method, guess=mistimed, starts=2)
    assert np.flatnonzero(solution.controls["h"]).tolist() == SEASONS


def test_a_least_catch_or_none_with_a_steep_cost():
    problem = logistic(
        reward="h*x - 0.1*sqrt(h)", constraints=["h*(h - 0.3) >= 0"], states={"x": 0.2}, horizon=8
    )
    solution = ho.solve(problem)
    assert solution.objective == pytest.approx(ho.solve(problem, "dp").objective, rel=1e-4)
    assert solution.controls["h"][0] == 0


@pytest.mark.slow
def test_pulse_fishing_needs_no_more_starts():
    assert solved("cases/pulse-fishing").objective >= 0.0490116


@pytest.mark.parametrize(
    ("states", "seed"),
    [(1, seed) for seed in range(len(KINDS))]
    + [pytest.param(states, seed, marks=pytest.mark.slow) for states in (2, 3, 5) for seed in (0, 4)],
)
def test_a_random_problem_does_as_well_as_a_separate_grid(states, seed):
    keys, parts = threshold_problem(seed, states)
    assert ho.solve(ho.Problem(**keys)).objective >= (1 - 1e-3) * sum(map(best_on_a_grid, parts))


@pytest.mark.slow
def test_five_stocks_each_find_their_best():
    one = case("regime-shift").replace(horizon=10)
    initial = [0.3, 0.45, 0.5, 0.55, 0.7]

    def own(text, k):
        return text.replace("x", f"x{k}").replace("h*", f"h{k}*").replace("h^", f"h{k}^")

    five = ho.Problem(
        states={f"x{k}": x for k, x in enumerate(initial)},
        controls={f"h{k}": (0, 0.9) for k in range(5)},
        dynamics={f"x{k}": own(one.dynamics["x"], k) for k in range(5)},
        reward=" + ".join(own(one.reward, k) for k in range(5)),
        horizon=10,
        discount_factor=0.9,
    )
    apart = ho.scenarios(one, {"x": initial})["objective"].sum()
    assert ho.solve(five, "newton").objective == pytest.approx(apart, rel=1e-6)


@pytest.mark.slow
def test_scenarios_search_as_solve_does():
    problem = case("regime-shift")
    table = ho.scenarios(problem, {"x": [0.1, 0.5, 0.9]})
    each = [ho.solve(problem.replace(states={"x": x})).objective for x in table["x"]]
    assert table["objective"].tolist() == pytest.approx(each, rel=1e-8)
    assert table["objective"][1] == pytest.approx(1.0650029)


def test_scenarios_with_one_optimum_stay_in_their_batch():
    allee = logistic(dynamics={"x": "x + 2*x*(x - 0.1)*(1 - x) - h*x"}, terminal_reward="x")
    assert ho.scenarios(allee, {"x": [0.7, 0.8]})["method"].tolist() == ["newton"] * 2


def test_the_summary_says_how_widely_it_looked():
    assert "1 optimum was met. The equations show no sign" in solved("ricker").summary()
    assert "1 optimum was met. A quick search" in solved("cases/allee").summary()
    assert "Only the guess was followed" in ho.solve(case("regime-shift"), guess={"h": 0.3}).summary()


def test_the_search_does_not_depend_on_units():
    problem = ho.Problem(
        states={"B": 5e8},
        controls={"E": (0, 9e-4)},
        definitions={"x": "B/1e9", "h": "1000*E"},
        dynamics={"B": f"1e9*({case('start-up-cost').dynamics['x']})"},
        reward=f"1e-6*({case('start-up-cost').reward})",
        horizon=25,
        discount_factor=0.95,
    )
    assert ho.solve(problem).objective == pytest.approx(1.2122367e-6, rel=1e-6)


@pytest.mark.parametrize("method", ["ipopt", "sweep", "newton", "dp"])
def test_no_method_ends_below_its_guess(method):
    guessed = ho.simulate(steep_start_up(), PULSES).objective
    assert guessed == pytest.approx(1.152, abs=1e-3)
    assert ho.solve(steep_start_up(), method, guess=PULSES).objective >= guessed


@pytest.mark.parametrize("method", ["dp", "constant"])
def test_a_guess_on_a_peak_that_no_lattice_sees_is_kept(method):
    problem = stock("x", "0.1*h + exp(-((h - 0.31416)/1e-6)^2)", horizon=2)
    assert ho.solve(problem, method).objective < 0.2
    assert ho.solve(problem, method, guess={"h": 0.31416}).objective > 2


def test_the_best_constant_stays_constant_and_says_that_the_guess_earns_more():
    solution = ho.solve(steep_start_up(), "constant", guess=PULSES)
    assert solution.controls["h"].nunique() == 1
    assert "The guess earns more, 1.152" in solution.message


def test_a_better_path_that_cannot_be_certified_is_handed_over(monkeypatch):
    problem, improve = case("start-up-cost"), IpoptSolver.improve
    poorer = solved("cases/start-up-cost", "constant")
    start = multistart.Start(
        multistart.Path(poorer.states.to_numpy(), poorer.controls.to_numpy()), "a poor one"
    )
    monkeypatch.setattr(IpoptSolver, "improve", lambda self, _: improve(self, start))
    monkeypatch.setattr(multistart, "thorough_beams", lambda *_: ())
    with pytest.raises(ho.SolveError, match="better than the best certified optimum") as caught:
        ho.solve(problem, guess=PULSES)
    handed = caught.value.solution
    assert handed.controls["h"].tolist() == PULSES["h"]
    assert handed.objective == pytest.approx(ho.simulate(problem, PULSES).objective)
    assert (handed.converged, handed.certificate.ok) == (False, False)


def test_a_solve_that_is_cut_short_hands_over_its_guess():
    guess = {"h": 0.3}
    last = ho.solve(logistic(), guess=guess, options={"max_iter": 1}, check=False)
    assert "max_iter" in last.message
    assert max(last.certificate.dynamics, last.certificate.constraints) <= 1e-7
    assert last.objective >= ho.simulate(logistic(), guess).objective


def test_an_infeasible_guess_is_not_handed_over():
    solution = ho.solve(logistic(terminal_constraints=["x >= 0.9"]), guess=ho.solve(logistic()))
    assert solution.states["x"].iloc[-1] == pytest.approx(0.9)


def level_catch(periods):
    """The largest that can be taken every year and leave 0.4, by bisection."""
    low, high = 0.0, 1.0
    for _ in range(50):
        catch, x = (low + high) / 2, 0.9
        for _ in range(periods):
            x = max(x + 0.8 * x * (1 - x) - catch, 0)
        low, high = (catch, high) if x >= 0.4 else (low, catch)
    return low


@pytest.mark.parametrize(("periods", "least"), [(20, 1), (100, 1), (20, 1e9)])
def test_the_worst_year_is_made_as_good_as_it_can_be(periods, least):
    solution = ho.solve(case("worst-year").replace(horizon=periods, states={"least": least}))
    assert solution.objective == pytest.approx(level_catch(periods), rel=1e-8)
    assert (solution.controls["h"] * solution.states["x"]).dropna().to_numpy() == pytest.approx(
        solution.objective
    )
    assert list(solution.controls) == ["h"]


def test_a_running_minimum_obeys_its_equation_before_the_worst_year():
    problem = case("worst-year").replace(
        parameters={"price": [2.0] * 10 + [0.1] * 10},
        dynamics={"least": "min(least, price*x)"},
        reward="0.01*h*x",
    )
    solution = ho.solve(problem)
    assert solution.states.to_numpy() == pytest.approx(
        ho.simulate(problem, solution.controls).states.to_numpy()
    )


def test_a_relaxation_that_cheats_is_not_used():
    problem = logistic(
        states={"least": 1}, dynamics={"least": "min(least, x)"}, terminal_reward="-0.1*least", horizon=5
    )
    solution = ho.solve(problem)
    assert solution.states["least"].iloc[-1] == pytest.approx(solution.states["x"].iloc[:-1].min())


@pytest.mark.parametrize(
    "growth",
    [
        "(x - c)^0.5",
        *(pytest.param(text, marks=pytest.mark.slow) for text in ("sqrt(left)", "exp(0.5*log(x - c))")),
    ],
)
@pytest.mark.slow
def test_a_limit_that_the_equations_imply_need_not_be_stated(growth):
    solution = ho.solve(case("sole-owner").replace(definitions={"left": "x - c"}, dynamics={"x": growth}))
    assert solution.objective == pytest.approx(-13.771882, rel=1e-7)
    assert (solution.controls["c"] / solution.states["x"]).dropna().to_numpy() == pytest.approx(
        0.55, rel=1e-6
    )


@pytest.mark.parametrize("method", ["ipopt", pytest.param("newton", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_discount_factor_next_to_one(method):
    """With a reward linear in the catch, the stock goes straight to where growth pays the interest."""
    delta, r = 0.9999, 0.8
    problem = logistic(
        dynamics={"x": f"x*(1 - h)*(1 + {r}*(1 - x*(1 - h)))"},
        reward="h*x",
        horizon=math.inf,
        discount_factor=delta,
    )
    left = (1 + r - 1 / delta) / (2 * r)
    solution = ho.solve(problem, method, time_limit=60)
    assert solution.objective == pytest.approx(
        0.5 - left + delta / (1 - delta) * r * left * (1 - left), rel=1e-8
    )
    assert len(solution.controls) > 90_000


def test_a_harvest_is_pulsed_if_it_swings_often_or_deeply():
    assert is_pulsed(np.array([[0, 1, 0, 1, 1, 1.0]]).T)
    assert is_pulsed(np.array([[1, 1.3] * 4]).T)
    assert not is_pulsed(np.array([[1, 1.3, 1, 1.3, 1.3]]).T)
    assert not is_pulsed(np.array([[0, 0, 1, 1, 0.0]]).T)


def test_a_shared_cap_passes_from_one_fleet_to_the_other():
    """The value is the best of a solve for each choice of which fleets fish when. One fleet alone earns 1.4% less."""
    assert ho.solve(case("found/shared-cap")).objective == pytest.approx(0.7692204, rel=1e-3)
