"""Chouayakh, Rachik, Satori, El Bekkali & Elmouki 2019."""

import numpy as np

from harvestopt.analysis.dynamics import eigenvalues_of
from harvestopt.analysis.equilibria import fixed_points
from harvestopt.models.problem.problem import Problem, model_of
from harvestopt.models.problem.problem_files import load_problem, locate
from harvestopt.models.simulation.simulate import simulate
from harvestopt.papers.ledger import Draws, Ledger, side_by_side
from harvestopt.solvers.driver.solve import solve

_UNSTATED = (
    "The paper gives no initial state, weights or discount rate; the catalogue's assumed ones are used."
)


def reproduce(ledger: Ledger) -> None:
    problem = load_problem(locate("food-chain"))
    rates = model_of(problem).constants
    for number, r, free_peak, fished_peak in (
        (1, 0.2, "4", "7.5"),
        (2, 0.5, "5.1", "5.3"),
        (3, 1, "7.75", "7.5"),
    ):
        example = problem.replace(parameters={"r": r})
        optimum, free = solve(example), simulate(example)
        peaks = [run.states["v"].max() for run in (free, optimum)]
        item = f"Figure {number}, r = {r}: the peak of v without and with harvest"
        note = f"{_UNSTATED} J = {optimum.objective:.9f}."
        ledger.number(item, f"{free_peak}, {fished_peak}", peaks, why=note, reading=note)
        runs, fished = {"optimal": optimum, "no harvest": free}, {"optimal": optimum}
        panels = {f"state {x}": side_by_side(runs, x) for x in "vxy"} | {
            f"control {e}": side_by_side(fished, e) for e in ("e1", "e2")
        }
        panels |= {
            f"catch h{k}": rates[f"q{k}"] * side_by_side(fished, f"e{k}*{x}") for k, x in ((1, "x"), (2, "y"))
        }
        ledger.figure(number, f"objective (8) at r = {r}", panels)
    _profit(ledger)

    points = fixed_points(problem, {"e1": 0.1, "e2": 0.1}, algebra_seconds=0)
    published = (rates["m2"] + 0.1 * rates["q2"] - 1) / rates["beta"]
    why = "At e1 = e2 = 0.1. The paper's formula is (m2 + q2 e2 - 1)/beta; the fixed point has no -1."
    ledger.number("Theorem 2.1: x at the interior point", f"{published:.2f}", points["x"].iloc[-1], why=why)
    _theorem(ledger, problem)


def _profit(ledger: Ledger) -> None:
    problem = load_problem(locate("food-chain-profit")).replace(horizon=30)
    optimum, p = solve(problem), model_of(problem).constants
    runs, fished = {"optimal": optimum, "no harvest": simulate(problem)}, {"optimal": optimum}
    efforts = {k: side_by_side(fished, f"e{k}") for k in (1, 2)}
    profits = {
        k: p[f"p{k}"] * p[f"q{k}"] * side_by_side(fished, f"e{k}*{x}") - p[f"c{k}"] * efforts[k]
        for k, x in ((1, "x"), (2, "y"))
    }
    ledger.figure(4, "objective (16) over 30 periods", {f"state {x}": side_by_side(runs, x) for x in "vxy"})
    ledger.figure(5, "the optimal efforts", {f"control e{k}": effort for k, effort in efforts.items()})
    ledger.figure(6, "the profits", {f"profit from e{k}": profit for k, profit in profits.items()})
    break_even = p["c1"] / (p["p1"] * p["q1"])
    why = f"Grazers pay only above x = {break_even:g}, and x is at most {optimum.states['x'].max():g}."
    ledger.number("Figure 5: the largest e1", "1", optimum.controls["e1"].max(), why=why)
    ledger.number(
        "Figure 5: e2 over the first 28 periods", "1", optimum.controls["e2"][:28].min(), reading=_UNSTATED
    )
    why = f"A steady loss earns less than not fishing, so it is no optimum. Here J = {optimum.objective:.7f}."
    ledger.number("Figure 6: the usual profit on predators", "-5.5", profits[2]["optimal"].median(), why=why)


def _theorem(ledger: Ledger, problem: Problem) -> None:
    unit = (0.02, 1)
    ranges = dict.fromkeys(("e1", "e2", "alpha", "beta", "gamma", "delta"), unit)
    p = Draws(
        problem,
        **ranges,
        r=(0.02, 3),
        K=(1, 10),
        m=(0, 3),
        m1=(0, 1.5),
        m2=(0, 1.5),
        q1=(0.02, 1.5),
        q2=(0.02, 1.5),
    )
    loss1, loss2 = p.m1 + p.q1 * p.e1, p.m2 + p.q2 * p.e2
    premise = (p.r < p.m - 1) & (loss1 > 1) & (loss2 > 1)
    ledger.claim(
        "Theorem 2.1: the trivial point",
        "is stable under its conditions",
        p,
        premise,
        p.kind(0, 0, 0),
        "sink",
    )
    v, x = (loss1 - 1) / p.delta, (loss2 - 1) / p.beta
    ledger.claim(
        "Theorem 2.1: the axial point",
        "its formula is a fixed point",
        p,
        (v > 0) & (x > 0),
        p.is_fixed(v, x, 0),
    )
    v = p.K * (1 + (1 - p.m - p.gamma * x) / p.r)
    y = (1 + p.delta * v - loss1) / p.alpha
    ledger.claim(
        "Theorem 2.1: the interior point",
        "its formula is a fixed point",
        p,
        (v > 0) & (x > 0) & (y > 0),
        p.is_fixed(v, x, y),
    )

    x = loss2 / p.beta
    v = p.K * (1 - (p.m + p.gamma * x) / p.r)
    point = v, x, (p.delta * v - loss1) / p.alpha
    (a, b, c), exists = p.polynomial(*point), p.is_fixed(*point)
    jury = (1 + a + b + c > 0) & (1 - a + b - c > 0) & (1 - b + a * c - c**2 > 0) & (b < 3)
    ledger.claim(
        "Conditions (i) to (iv)",
        "hold exactly when the interior point is stable",
        p,
        exists,
        jury == (p.kind(*point) == "sink"),
    )
    radius = np.maximum.reduce([a**0, abs(a) + abs(b) + abs(c), abs(a * c) + abs(a * b - c) + abs(a**2 - b)])
    largest = np.abs(eigenvalues_of(p.jacobians(*point))[:, 0])
    ledger.claim(
        "The squared companion matrix", "its radius bounds every eigenvalue", p, exists, largest <= radius
    )
