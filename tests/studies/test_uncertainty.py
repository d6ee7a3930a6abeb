import pickle

import numpy as np
import pytest
from examples import case, stock
from scipy import stats

import harvestopt as ho

REED = case("constant-escapement").replace(
    horizon=np.inf,
    shocks={"z": stats.uniform(0.8, 0.4)},
    dynamics={"x": "z*(escapement + r*escapement*(1 - escapement/K))"},
)


def noisy(shock, **keys):
    return stock("x + z*0.5*x*(1 - x) - h*x", shocks={"z": shock}, **{"horizon": 6} | keys)


def test_reeds_constant_escapement_beats_the_open_loop_and_the_constant():
    policy = ho.feedback(REED)
    stocks = np.array([0.6, 0.9, 1.5])
    assert stocks - policy({"x": stocks})["h"] == pytest.approx(0.464912, abs=1e-3)
    rivals = {"open loop": ho.solve(REED), "constant": ho.solve(REED, "constant")}
    table = ho.evaluate(REED, {"optimal": policy, **rivals}, runs=300, periods=160).to_frame()
    assert (table["gap"][list(rivals)] > 10 * table["gap_error"][list(rivals)]).all()
    assert abs(table["mean"]["optimal"] - policy.value(REED.states)) < 3 * table["standard_error"]["optimal"]
    assert table["risk"]["optimal"] == 0 < table["risk"]["open loop"]


@pytest.mark.parametrize(
    ("shock", "mean", "sd"),
    [
        ({"distribution": "lognormal", "mean": 2, "sd": 0.5}, 2, 0.5),
        ({"distribution": "lognormal", "mean": 1, "sigma": 0.2}, 1, np.sqrt(np.expm1(0.04))),
        ({"distribution": "normal", "mean": 1, "sd": 0.1}, 1, 0.1),
        ({"distribution": "uniform", "low": 1, "high": 2}, 1.5, 12**-0.5),
        ({"distribution": "discrete", "values": [2, 0], "probabilities": [0.9, 0.1]}, 1.8, 0.6),
        (stats.gamma(4, scale=0.25), 1, 0.5),
        (stats.poisson(2), 2, 2**0.5),
        (stats.rv_discrete(values=([0, 2], [0.5, 0.5])), 1, 1),
    ],
    ids=range(8),
)
def test_a_shock_has_its_moments_everywhere(tmp_path, shock, mean, sd):
    problem = stock("x", "z^2 - h", shocks={"z": shock}, horizon=1)
    ho.save(problem, tmp_path / "p.toml")
    assert ho.load(tmp_path / "p.toml").shocks == problem.shocks == pickle.loads(pickle.dumps(problem)).shocks
    assert ho.simulate(problem).objective == pytest.approx(mean**2)
    assert ho.feedback(problem, points=5).value({"x": 0.5}) == pytest.approx(mean**2 + sd**2, rel=1e-3)
    row = ho.evaluate(problem, {"none": 0}, runs=4000).to_frame().iloc[0]
    assert abs(row["mean"] - mean**2 - sd**2) < 3.5 * row["standard_error"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shock": {"distribution": "lognormel"}}, 'Did you mean "lognormal"'),
        ({"shock": {"distribution": "normal", "mean": 1}}, "Give sd and mean"),
        ({"shock": {"distribution": "normal", "mean": 1, "sd": -1}}, "above 0"),
        ({"shock": {"distribution": "discrete", "values": [1, 2], "probabilities": [0.5, 0.6]}}, "sum to 1"),
        ({"shock": {"distribution": "scipy.describe"}}, "not a distribution"),
        ({"shock": stats.cauchy()}, "no finite mean"),
        ({"shock": stats.norm}, "frozen"),
        ({"shock": stats.norm(), "terminal_reward": "z*x"}, "only after a control"),
    ],
    ids=range(8),
)
def test_a_bad_shock_is_refused(keys, message):
    with pytest.raises(ho.ProblemError, match=message):
        noisy(**keys)


def test_deterministic_verbs_use_the_mean_and_say_so():
    problem = noisy(stats.uniform(1, 1))
    plain = problem.replace(shocks=None, parameters={"z": 1.5})
    solution = ho.solve(ho.to_pyomo(problem))
    assert solution.objective == pytest.approx(ho.solve(plain, "newton").objective)
    assert "held at their mean (z = 1.5)" in solution.summary()
    assert ho.sensitivity(ho.solve(problem, "newton"))["value"]["z"] == 1.5
    assert ho.fixed_points(problem, {"h": 0.25}, algebra_seconds=0)["x"].max() == pytest.approx(2 / 3)


def test_runs_are_seeded_and_share_their_draws(tmp_path):
    problem, policies = noisy(stats.norm(1, 0.3)), {"level": {"h": 0.2}, "function": lambda state: 0.2}
    result = ho.evaluate(problem, policies, runs=50, seed=3)
    assert result.rewards["level"].equals(result.rewards["function"])
    assert result.rewards.nunique().min() == 50
    assert result.rewards[:20].equals(ho.evaluate(problem, policies, runs=20, seed=3).rewards)
    assert not result.rewards.equals(ho.evaluate(problem, policies, runs=50).rewards)
    ho.save(result, tmp_path / "e.json")
    fan = ho.plot(ho.load(tmp_path / "e.json")).axes[0]
    assert (
        list(fan.lines[0].get_ydata())
        == result.bands.query("policy == 'level' and quantity == 'x'")["median"].tolist()
    )


def test_the_measures_on_a_known_path():
    problem = stock("x - h", "h", x=1, horizon=4, discount_factor=0.5, terminal_reward="x")
    row = ho.evaluate(problem, lambda state, t: [0.1, 0.3][t % 2], limit=0.25).to_frame().iloc[0]
    assert row["mean"] == pytest.approx(0.1 + 0.15 + 0.025 + 0.0375 + 0.0125)
    assert (row["mean_harvest"], row["harvest_variability"], row["risk"]) == pytest.approx((0.2, 1, 1))


@pytest.mark.parametrize("constraints", [[], ["h <= x"]])
def test_a_catch_cannot_exceed_what_is_there(constraints):
    problem = stock("3*(x - h)", "h", x=0.3, horizon=60, discount_factor=1, constraints=constraints)
    row = ho.evaluate(problem, {"greedy": 0.7}).to_frame().iloc[0]
    assert row["mean"] == pytest.approx(0.3, abs=1e-11)
    assert "cut back" in row["note"]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("high", "is a str"),
        (lambda state: {"E": 1}, "not a control"),
        (lambda state: np.nan, "NaN"),
        ({"h": [0.1]}, "1 values"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(ho.ProblemError, match=message):
        ho.evaluate(noisy(stats.norm(1, 0.1)), {"mine": policy}, runs=2)


@pytest.mark.parametrize("constraints", [[], ["x >= 0.45"]])
def test_without_surprises_a_receding_horizon_follows_the_optimum(constraints):
    problem = stock(
        reward="price*h*x - (0.1 + 0.02*t²)*h^2",
        parameters={"price": [1, 2, 1, 3]},
        horizon=4,
        constraints=constraints,
    )
    policy, optimum = ho.receding_horizon(problem), ho.solve(problem)
    assert ho.evaluate(problem, policy).rewards.iloc[0, 0] == pytest.approx(optimum.objective, rel=1e-7)
    assert policy(optimum.states.iloc[2], t=2)["h"] == pytest.approx(optimum.controls["h"][2], abs=1e-6)


def test_planning_again_pays_with_six_states():
    problem = ho.load("age-structured")
    shocks, recruits = {"z": stats.lognorm(0.8)}, f"z*{problem.dynamics['n1']}"
    problem = problem.replace(horizon=12, shocks=shocks, dynamics={"n1": recruits})
    policies = {"receding": ho.receding_horizon(problem), "open loop": ho.solve(problem, "newton")}
    behind = ho.evaluate(problem, policies, runs=40).to_frame().loc["open loop"]
    assert behind["gap"] > 2 * behind["gap_error"]


def test_a_floor_is_guarded_against_the_worst_shock():
    problem = noisy(stats.uniform(0.5, 1), constraints=["x >= 0.5"], horizon=4)
    policy = ho.feedback(problem, points=200, nodes=5)
    assert policy({"x": 0.5}, t=3)["h"] == pytest.approx(0.125)
    assert ho.evaluate(problem, policy, limit=0.4999).to_frame()["risk"].item() == 0


def test_a_parameter_becomes_a_shock_and_back():
    plain = ho.load("ricker")
    uncertain = plain.replace(shocks={"r": stats.norm(1.6, 0.1)})
    assert "r" not in uncertain.parameters
    assert uncertain.replace(parameters={"r": 1.6}) == plain


@pytest.mark.parametrize("comparison", ["==", "<="])
def test_rounding_in_a_ratio_of_controls_cuts_nothing_back(comparison):
    problem = stock(controls={"h": (0, 1), "g": (0, 1)}, constraints=[f"3*g {comparison} h"])
    levels = {"h": 0.3, "g": 0.1}
    assert ho.evaluate(problem, levels).rewards.iloc[0, 0] == pytest.approx(
        ho.simulate(problem, levels).objective
    )


@pytest.mark.parametrize("controls", [{"h": 0.1}, {"g": [0.1] * 30}, {"h": 0.1, "g": 0.2}])
def test_controls_by_name_mean_what_they_do_in_simulate(controls):
    problem = stock("x + 0.5*x*(1 - x) - (h + g)*x", "(h + 2*g)*x", controls={"h": (0, 1), "g": (0, 1)})
    expected = pytest.approx(ho.simulate(problem, controls).objective)
    assert ho.evaluate(problem, controls).to_frame()["mean"].tolist() == [expected]
    if len(controls) == 1:
        assert ho.evaluate(problem, controls | {"other": 0.3}).to_frame()["mean"].iloc[0] == expected
