import pickle

import numpy as np
import pytest
from examples import case, stock

import harvestopt as ho


def test_the_renewable_resource():
    policy = ho.feedback(case("renewable-resource"))
    assert policy.value({"s": 6}) == pytest.approx(32.985613, rel=1e-5)
    assert policy({"s": 6})["q"] == pytest.approx(3.349254, abs=1e-3)
    assert policy({"s": [0.5, 7.382716]})["q"][1] == pytest.approx(4.493827, abs=1e-3)
    frame = policy.to_frame()
    assert (frame["q"] <= frame["s"] + 1e-11).all()
    assert max(policy.bellman_residual, policy.refinement_change) < 1e-6
    assert (policy.outside_share, policy.warnings) == (0, ())


@pytest.mark.slow
def test_dp_alone_finds_the_pulses():
    assert ho.solve(case("pulse-fishing"), "dp").objective >= 0.04901


@pytest.mark.slow
def test_dp_seeds_ipopt():
    problem = stock("x + 0.5*x*(1 - x) - h*x", "abs(h - 0.2)*0.3 + h*x - 0.5*h^2", horizon=12)
    seeded = ho.solve(problem, starts=2)
    assert seeded.certificate.second_order == "strict local maximum"
    assert seeded.objective >= ho.solve(problem, "dp", options={"points": 200}).objective


@pytest.mark.parametrize(
    "keys",
    [
        {"terminal_constraints": ["x >= 0.8"]},
        {"constraints": ["h*x <= 0.1", "x >= 0.45"], "terminal_reward": "x"},
        {"parameters": {"price": [1, 1, 3, 1, 1, 2]}, "reward": "price*h*x - (0.1 + 0.1*t)*h^2"},
        {
            "states": {"x": 4e8},
            "dynamics": {"x": "x + 0.5*x*(1 - x/1e9) - h"},
            "controls": {"h": (0, None)},
            "reward": "sqrt(h)",
        },
        {"controls": {"h": (0, 1), "g": (0, 1)}, "reward": "h*x - 0.3*h^2 - (g - h)^2"},
        {
            "states": {"x": 0.5, "y": -0.2},
            "signed_states": "y",
            "dynamics": {"x": "x + 0.5*x*(1 - x + y) - h*x", "y": "-0.5*y"},
        },
    ],
    ids=["target", "constraints", "time", "units", "two controls", "two states"],
)
def test_dp_is_within_its_stated_error_of_ipopt(keys):
    problem = stock(horizon=6).replace(**keys)
    dp, optimum = (
        ho.solve(problem, "dp", options={"points": 300 // len(problem.states) ** 2}),
        ho.solve(problem),
    )
    assert dp.grid_error < 0.01
    assert -1e-7 <= 1 - dp.objective / optimum.objective <= max(dp.grid_error, 1e-6)
    assert dp.costates["x"][1] == pytest.approx(optimum.costates["x"][1], rel=0.03)


def test_three_states():
    problem = ho.load("stage-structured").replace(horizon=6)
    policy, optimum = ho.feedback(problem, points=15), ho.solve(problem, "newton")
    assert policy.value(problem.states) == pytest.approx(optimum.objective, rel=5e-3)
    assert policy(optimum.states.iloc[3], t=3)["h"] == pytest.approx(optimum.controls["h"][3], abs=0.02)
    assert ho.plot(policy).axes[0].get_ylabel() == "state y"


def test_log_utility_under_a_lognormal_shock_saves_a_fixed_share():
    shocks = {"z": {"distribution": "lognormal", "mu": 0, "sigma": 0.2}}
    problem = stock("z*((1 - h)*x)^0.4", "log(h*x)", horizon=np.inf, shocks=shocks)
    assert ho.feedback(problem, points=600)({"x": [0.3, 0.8]})["h"] == pytest.approx(1 - 0.4 * 0.95, abs=2e-3)


def test_it_reports_a_poor_grid():
    problem = stock(x=0.05, horizon=10)
    assert "too coarse" in ho.feedback(problem, points=5).summary()
    cramped = ho.feedback(problem, points=50, ranges={"x": (0, 0.06)})
    assert cramped.outside_share == 1
    assert "Paths leave the grid" in cramped.summary()
    with pytest.raises(ho.ProblemError, match="outside the grid"):
        cramped({"x": 0.5})
    with pytest.raises(ho.SolveError, match="leaves the grid"):
        ho.solve(problem, "dp", options={"points": 50, "ranges": {"x": (0, 0.06)}})


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        (ho.load("age-structured"), ho.ProblemError, "6 states.*receding_horizon"),
        (ho.load("fractional"), ho.ProblemError, "6,000 periods"),
        (stock(terminal_constraints="x == 0.5"), ho.ProblemError, "exactly"),
        (stock(reward="h*x*sin(t)", horizon=np.inf), ho.ProblemError, "use t"),
        (case("unreachable-target"), ho.InfeasibleError, "no policy"),
        (stock("x", "h", h=(0, None), horizon=1), ho.SolveError, "unbounded"),
    ],
    ids=range(6),
)
def test_it_refuses_with_the_reason(problem, error, message):
    with pytest.raises(error, match=message):
        ho.feedback(problem)


def test_a_policy_is_saved_pickled_and_drawn(tmp_path):
    policy = ho.feedback(stock(horizon=3), points=40)
    ho.save(policy, tmp_path / "policy.json")
    for copy in (ho.load(tmp_path / "policy.json"), pickle.loads(pickle.dumps(policy))):
        assert copy({"x": 0.7}, t=1) == policy({"x": 0.7}, t=1)
    rule, value = ho.plot(policy).axes
    assert rule.lines[0].get_ydata() == pytest.approx(policy.to_frame()["h"].to_numpy())
    assert value.get_ylabel() == "value"
    with pytest.raises(ho.ProblemError, match="last decision"):
        policy({"x": 0.7}, t=3)


@pytest.mark.slow
def test_it_earns_what_it_claims_under_four_wide_shocks():
    """The state is a measured stock, and the quota is not taken exactly."""
    wide = {"distribution": "uniform", "low": 0.5, "high": 1.5}
    problem = ho.Problem(
        states={"seen": 60},
        controls={"quota": (0, 200)},
        shocks=dict.fromkeys(["growth", "error", "next_error", "taken"], wide),
        definitions={"x": "seen*error", "catch": "min(x, quota*taken)", "left": "x - catch"},
        dynamics={"seen": "next_error*growth*max(0, left + left*(1 - left/100))"},
        reward="catch",
        horizon=np.inf,
        discount_factor=0.95,
    )
    policy = ho.feedback(problem)
    earned = ho.evaluate(problem, policy, runs=20_000, periods=180).to_frame().iloc[0]
    assert policy.value(problem.states) == pytest.approx(earned["mean"], rel=0.01)


def test_four_shocks_take_more_nodes_and_resolve_a_kink():
    shocks = {name: {"distribution": "uniform", "low": -1, "high": 1} for name in "abcd"}
    problem = stock("x", "abs(a) + max(b, c) + a*d - h", shocks=shocks, horizon=1)
    for nodes in (None, 7):
        assert ho.feedback(problem, points=5, nodes=nodes).value({"x": 0.5}) == pytest.approx(
            1 / 2 + 1 / 3, rel=5e-3
        )
