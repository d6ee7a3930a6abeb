import numpy as np
import pytest
from examples import solved, stock

import harvestopt as ho
from harvestopt.models.nlp.stagewise import as_multipliers, as_point
from harvestopt.models.parsed.timeline import Path, Timeline
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.certificate.conditions import Conditions
from harvestopt.solvers.certificate.programs import written_program
from harvestopt.solvers.certificate.verdict import certify


def of_controls(problem, controls):
    """The certificate of the path under these controls: a sweep that takes no step returns just that."""
    return ho.solve(problem, "sweep", guess=controls, options={"max_iter": 0}, check=False).certificate


@np.errstate(all="ignore")
def of_numbers(problem, states, controls, prices):
    program = written_program(Timeline(model_of(problem), problem.horizon))
    point = as_point(Path(np.array(states), np.array(controls)))
    return certify(Conditions(program, point, as_multipliers(program, np.array(prices))), 0)


@pytest.mark.parametrize(
    ("name", "period"), [("ricker", 40), ("gordon-schaefer", 20), ("cases/long-discounted", 290)]
)
def test_one_perturbed_control_is_caught_however_late(name, period):
    solution = solved(name)
    controls = solution.controls.copy()
    assert of_controls(solution.problem, controls).ok
    controls.iloc[period] *= 1.0001
    certificate = of_controls(solution.problem, controls)
    assert not certificate.ok
    assert "first-order condition" in certificate.reason


@pytest.mark.parametrize(("table", "residual"), [(0, "dynamics"), (2, "stationarity")])
def test_ipopts_numbers_pass_without_pyomo_until_perturbed(table, residual):
    solution = solved("stage-structured")
    numbers = [
        frame.to_numpy(copy=True) for frame in (solution.states, solution.controls, solution.shadow_prices)
    ]
    assert of_numbers(solution.problem, *numbers).ok
    numbers[table][30, 0] *= 1.0001
    certificate = of_numbers(solution.problem, *numbers)
    assert not certificate.ok
    assert getattr(certificate, residual) > 1e-6


def test_the_golden_rule_is_a_saddle_where_pulses_pay():
    # Gordon-Schaefer with catch qEB: hold the golden-rule stock, valued at the end by its own shadow price.
    r, K, q, price, cost, rate = 0.4, 3e5, 2e-5, 900, 1500, 0.05
    open_access = cost / (price * q * K)
    half = open_access + 1 - rate / r
    B = K / 4 * (half + np.sqrt(half**2 + 8 * open_access * rate / r))
    problem = stock(
        f"x + {r}*x*(1 - x/{K}) - {q}*h*x",
        f"{price * q}*h*x - {cost}*h",
        B,
        (0, 4e4),
        horizon=20,
        discount_factor=1 / (1 + rate),
        terminal_reward=f"{(1 + rate) * (price - cost / (q * B))}*x",
    )
    certificate = of_controls(problem, {"h": r * (1 - B / K) / q})
    assert certificate.stationarity < 1e-10
    assert (certificate.second_order, certificate.ok) == ("not a maximum", False)


@pytest.mark.parametrize("seed", range(12))
def test_the_second_order_verdict_matches_the_eigenvalues(seed):
    a, c = np.random.default_rng(seed).uniform([0.3, 0], [1.1, 0.5]).tolist()
    problem = stock(
        f"{a}*x + h", f"{c}*x^2 - h^2", 0, (-1, 1), horizon=12, discount_factor=0.9, signed_states=["x"]
    )
    t = np.arange(12)
    response, weights = np.tril(a ** (t[:, None] - t - 1.0), -1), np.diag(0.9**t)
    concave = np.linalg.eigvalsh(c * response.T @ weights @ response - weights).max() < 0
    assert of_controls(problem, {"h": 0}).second_order == (
        "strict local maximum" if concave else "not a maximum"
    )


def test_a_minimum_on_a_bound_is_not_a_maximum():
    assert of_controls(stock("x", "h^2"), {"h": 0}).second_order == "not a maximum"


def test_infinite_curvature_does_not_excuse_a_slope():
    assert not of_controls(stock("x", "h - h^1.5"), {"h": 0}).ok


def test_two_equal_gears_are_degenerate():
    problem = stock(
        "x + 0.5*x*(1 - x) - (h + g)*x", "(h + g)*x - (h + g)^2", controls={"h": (0, 1), "g": (0, 1)}
    )
    certificate = ho.solve(problem).certificate
    assert (certificate.second_order, certificate.ok) == ("degenerate", True)


def test_a_binding_constraint_has_the_price_of_relaxing_it():
    solution = solved("cases/tonnes-and-dollars")
    row = solution.certificate.binding.set_index("constraint").loc["B >= 0.5*K"]
    eased = ho.solve(solution.problem.replace(terminal_constraints=["B >= 0.5*K - 1"]))
    assert row["period"] == 2067
    assert row["shadow_price"] * 0.96**40 == pytest.approx(eased.objective - solution.objective, rel=1e-4)


def test_a_constant_is_held_to_feasibility_only():
    certificate = solved("ricker", "constant").certificate
    assert (certificate.ok, certificate.second_order) == (True, "not checked")
