"""Al-Nassir & Hamoudi 2019."""

from typing import Any

import numpy as np

from harvestopt.models.problem.problem import Problem
from harvestopt.models.problem.problem_files import load_problem, locate
from harvestopt.models.simulation.simulate import simulate
from harvestopt.papers.ledger import Draws, Ledger, side_by_side
from harvestopt.solvers.driver.solve import solve

_EXAMPLES: tuple[
    Any, ...
] = (  # section 5: the point, its published place, its stocks, the initial state, and the parameters
    ("E1", "0, 0", 0, (0.5, 0.4), {"r": 0.7}),
    ("E3", "0.1906, 0", 1, (0.6, 0.6), {"r": 1.1, "a": 0.5, "d": 1}),
    ("E4", "0.4545, 0.3279", 2, (0.2, 0.5), {}),
)


def reproduce(ledger: Ledger) -> None:
    problem = load_problem(locate("ricker"))
    for number, (name, place, present, start, parameters) in enumerate(_EXAMPLES, 1):
        example = problem.replace(parameters=parameters, states=dict(zip("xy", start, strict=True)))
        point = ledger.stable_point(f"Figure {number}: {name}", example, {}, present, 200)
        ledger.number(f"the place of {name}", place, [point["x"], point["y"]])
        ledger.figure(number, f"the fixed point {name}", {"": point["orbits"]})

    optimum, linear = solve(problem), problem.replace(reward="c1*h*x - c2*h")
    table = {"optimal": (optimum.controls["h"], "0.0476")}
    table |= {
        f"h = {h}": (h, j) for h, j in ((0.27, "0.0463"), (0.25, "0.0471"), (0.22, "0.0470"), (0.4, "0.0275"))
    }
    for label, (h, published) in table.items():
        stated = simulate(problem, {"h": h}).objective
        reading = f"Scored with the cost c2 h, over 79 steps with h <= 0.4. The stated cost c2 h^2 gives {stated:.7f}."
        ledger.number(f"Table 1: {label}", published, simulate(linear, {"h": h}).objective, reading=reading)
    runs = {"optimal": optimum, "no harvest": simulate(problem)}
    ledger.figure(4, "prey", {"state x": side_by_side(runs, "x")})
    ledger.figure(5, "predators", {"state y": side_by_side(runs, "y")})
    ledger.figure(6, "the optimal harvest", {"control h": side_by_side({"optimal": optimum}, "h")})
    _two_species(ledger, problem)
    _one_species(ledger, load_problem(locate("ricker-single")))


def _two_species(ledger: Ledger, problem: Problem) -> None:
    p = Draws(problem, h=(0, 0), r=(0.1, 20), a=(0.1, 3), b=(0.1, 2), c=(0.01, 1.5), d=(0.1, 3))
    growth = np.log(p.r)
    x = (1 - p.c) / p.d
    line = p.but(c=np.ones_like(p.c))
    y = (p.r * np.exp(-p.a * x) - 1) / p.b
    ledger.claim("Lemma 2.1 (2)", "if c = 1, (0, 1) is fixed", line, line.c == 1, line.is_fixed(0, 1))
    ledger.claim(
        "Lemma 2.1",
        "there are just four fixed points: so (0, 2) is none",
        line,
        line.c == 1,
        ~line.is_fixed(0, 2),
    )
    ledger.claim("Lemma 2.1 (3)", "E3 exists if r > 1", p, p.r > 1, p.is_fixed(growth / p.a, 0))
    ledger.claim(
        "Lemma 2.1 (4)",
        "E4 exists if 0 < x* < 1/a and r > 1",
        p,
        (x > 0) & (x < 1 / p.a) & (p.r > 1),
        p.is_fixed(x, y),
    )

    for part, premise, expected in (
        (1, (p.r < 1) & (p.c < 1), "sink"),
        (2, (p.r > 1) & (p.c > 1), "source"),
        (3, (p.r - 1) * (p.c - 1) < 0, "saddle"),
    ):
        ledger.claim(f"Lemma 2.2 ({part})", f"E1 is a {expected}", p, premise, p.kind(0, 0), expected)
    low, high = np.minimum(2, p.a * x), np.maximum(2, p.a * x)
    for part, premise, expected in (
        (1, growth < low, "sink"),
        (2, growth > high, "source"),
        (3, (low < growth) & (growth < high), "saddle"),
    ):
        ledger.claim(
            f"Lemma 2.3 ({part})",
            f"E3 is a {expected}",
            p,
            premise & (p.r > 1),
            p.kind(growth / p.a, 0),
            expected,
        )
    edge = p.but(r=np.exp(np.where(p.c < 1, p.a * x, 2)))
    ledger.claim(
        "Lemma 2.3 (4)",
        "E3 is non-hyperbolic",
        edge,
        edge.r > 1,
        edge.kind(np.log(edge.r) / p.a, 0),
        "non-hyperbolic",
    )

    base = (p.a < p.d) & (p.d < 2 * p.a) & (p.c < 1) & (y > 0)
    relative = p.r * np.exp(-p.a * x)
    flip = (p.d * x - 4) / (p.d * x - 2 * p.a * x)
    spiral = p.d / (p.d - p.a)
    ledger.claim(
        "Lemma 2.5 (1)", "E4 is a sink", p, base & (relative < np.minimum(flip, spiral)), p.kind(x, y), "sink"
    )
    ledger.claim(
        "Lemma 2.5 (2 ii)",
        "E4 is a source",
        p,
        base & (spiral < relative) & (relative < flip),
        p.kind(x, y),
        "source",
    )
    edge = p.but(r=flip * np.exp(p.a * x))
    ledger.claim(
        "Lemma 2.5 (4)",
        "E4 is non-hyperbolic",
        edge,
        base & (flip > 1),
        edge.kind(x, (flip - 1) / p.b),
        "non-hyperbolic",
    )
    ledger.claim("Lemma 2.5 (3)", "E4 is a saddle", p, base & (relative > flip), p.kind(x, y), "saddle")


def _one_species(ledger: Ledger, problem: Problem) -> None:
    p = Draws(problem, E=(0, 1.5), q=(0.1, 1), r=(0.1, 15), a=(0.1, 3))
    loss = 1 + p.q * p.E
    x = np.log(p.r / loss) / p.a
    ledger.claim("Lemma 3.1 (1 i)", "e0 is a sink", p, (loss - 2 < p.r) & (p.r < loss), p.kind(0), "sink")
    ledger.claim("Lemma 3.1 (1 ii)", "e0 is a source", p, p.r > loss, p.kind(0), "source")
    for version, stray in (("as printed", p.a), ("without the a in the exponent", 1)):
        flip = loss * np.exp(2 / (stray * loss))
        ledger.claim(
            f"Lemma 3.1 (2 i), {version}", "e1 is a sink", p, (x > 0) & (p.r < flip), p.kind(x), "sink"
        )
        ledger.claim(f"Lemma 3.1 (2 ii), {version}", "e1 is a source", p, p.r > flip, p.kind(x), "source")
