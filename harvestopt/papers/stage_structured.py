"""Al-Nassir & Lafta 2021."""

import numpy as np

from harvestopt.models.problem.problem import Problem
from harvestopt.models.problem.problem_files import load_problem, locate
from harvestopt.models.simulation.simulate import simulate
from harvestopt.papers.ledger import Draws, Ledger, side_by_side
from harvestopt.solvers.driver.solve import solve

_EXAMPLES = (  # section 4: the point, its stocks, h, the initial state, and the parameters
    (
        "trivial",
        0,
        0.02,
        (0.1, 0.1, 0.1),
        {"r": 0.9, "a": 0.4, "r1": 0.01, "b": 0.5, "D": 0.005, "f": 0.3, "r2": 0.01},
    ),
    ("boundary", 1, 0.02, (0.4, 0.2, 0.2), {"r": 1.5, "a": 0.45, "r1": 0.02, "b": 0.5, "c": 0.5, "f": 0.3}),
    ("interior", 3, 0.1, (0.8743, 2.4569, 3.96853), {"b": 0.45, "f": 0.45}),
)
_CLEAR = 1e-6  # nearer to the edge of a condition, rounding decides which side a case is on


def reproduce(ledger: Ledger) -> None:
    problem = load_problem(locate("stage-structured"))
    for number, (name, present, h, start, parameters) in enumerate(_EXAMPLES, 1):
        example = problem.replace(parameters=parameters, states=dict(zip("xyz", start, strict=True)))
        point = ledger.stable_point(f"Figure {number}: the {name} point", example, {"h": h}, present, 400)
        ledger.figure(number, f"the {name} point", {"": point["orbits"]})
    ledger.figure(4, "approach to the interior point", {"density": point["orbits"][list("xyz")]})

    horizon = "The horizon is not stated; T = 79 gives all four published constants."
    for h, published in ((0.35, "2.0360"), (0.36, "2.0417"), (0.37, "2.0443"), (0.38, "2.0438")):
        ledger.number(f"J at h = {h}", published, simulate(problem, {"h": h}).objective, reading=horizon)
    optimum = solve(problem)
    capped = [solve(problem.replace(controls={"h": (0, top)})).objective for top in (0.4, 0.45)]
    why = f"The bound on h is not stated. This is for 0.9; 0.40 gives {capped[0]:.7f} and 0.45 gives {capped[1]:.7f}."
    ledger.number("optimal J", "2.0468", optimum.objective, why=why)
    runs = {"optimal": optimum, "h = 0.37": simulate(problem, {"h": 0.37}), "no harvest": simulate(problem)}
    ledger.figure(5, "predators", {f"state {x}": side_by_side(runs, x) for x in "yz"})
    ledger.figure(6, "prey", {"state x": side_by_side(runs, "x")})
    ledger.figure(7, "the optimal harvest", {"control h": side_by_side({"optimal": optimum}, "h")})
    _theorems(ledger, problem)


def _theorems(ledger: Ledger, problem: Problem) -> None:
    unit = (0.01, 1)
    p = Draws(
        problem, h=(0, 0.99), r=(0.1, 4.5), a=unit, b=unit, c=(0.01, 2.5), f=unit, r1=unit, r2=unit, D=unit
    )
    loss, m, x1 = p.r1 + p.D, 1 + p.r1 + p.D, p.r - 1 - p.h
    ledger.claim("Theorem 2.1 (2)", "e1 exists if r > 1 + h", p, x1 > 0, p.is_fixed(x1, 0, 0))
    line, every = p.but(c=(1 + p.r2) * m), np.isfinite(x1)
    e2 = 0, line.c / m, 1
    ledger.claim("Theorem 2.1 (3)", "e2 exists if c = (1 + r2) m", line, every, line.is_fixed(*e2))
    above = p.c - p.r2 * m - m
    below = p.b * m * (1 + p.r2) - p.f * m - p.c * p.b
    x = above / below
    z = (1 + p.b * x) * (x1 - x) / p.a
    interior, e3 = (x > 0) & (x < x1), (x, p.c / m * z, z)
    ledger.claim("Theorem 2.1 (4)", "e3 exists if 0 < X < r - h - 1", p, interior, p.is_fixed(*e3))

    (a2, a1, a0), stable = p.polynomial(*e3), p.kind(*e3) == "sink"
    others = (np.abs(a2 - 3 * a0) < 3 - a1) & (np.abs(a0**2 + a1 - a0 * a2) < 1)
    for version, right in (("as printed", a1 + a0), ("with 1 + a1 in the first", 1 + a1)):
        jury = (np.abs(a2 + a0) < right) & others
        ledger.claim(
            f"Conditions (2.3), {version}", "hold exactly when e3 is stable", p, interior, jury == stable
        )

    k1 = (1 + p.r2) * m
    k2 = (1 - p.r2) * (1 - loss)
    k3 = p.r2 * loss - 1
    kind = p.kind(0, 0, 0)
    inside = (k3 < p.c) & (p.c < np.minimum(k1, k2))
    clear = np.abs(x1) > _CLEAR
    ledger.claim("Theorem 2.3 (1)", "e0 is a sink", p, inside & (x1 < 0) & clear, kind, "sink")
    ledger.claim("Theorem 2.3 (3 i)", "e0 is a saddle", p, inside & (x1 > 0) & clear, kind, "saddle")
    ledger.claim(
        "Theorem 2.3 (3 ii)", "e0 is a saddle", p, (k2 < p.c) & (p.c < k1) & (x1 < 0) & clear, kind, "saddle"
    )
    for part, edge in (("4 i", p.but(r=1 + p.h)), ("4 ii", p.but(c=k2))):
        ledger.claim(
            f"Theorem 2.3 ({part})",
            "e0 is non-hyperbolic",
            edge,
            edge.c > 0,
            edge.kind(0, 0, 0),
            "non-hyperbolic",
        )
    harsh = p.but(r1=p.r1 + 1, r2=3 * p.r2)  # the condition needs death rates above one
    small = p.c < np.minimum((1 - harsh.r2) * -loss, harsh.r2 * (loss + 1) - 1)
    ledger.claim(
        "Theorem 2.3 (2)", "e0 is a source", harsh, small & (x1 > 0) & clear, harsh.kind(0, 0, 0), "source"
    )

    gain = p.f * x1 / (1 + p.b * x1)
    kind = p.kind(x1, 0, 0)
    moderate = (x1 > _CLEAR) & (x1 < 2 - _CLEAR)
    m1, m3 = (1 + p.r2 - gain) * m, (p.r2 - gain) * loss - 1
    for version, m2 in (
        ("as printed", (1 - p.r2) * (1 - loss + gain)),
        ("with m2 = (1 - r1 - D)(1 - r2 + f x1/k)", (1 - loss) * (1 - p.r2 + gain)),
    ):
        inside = (m3 < p.c) & (p.c < np.minimum(m1, m2))
        ledger.claim(f"Theorem 2.4 (1), {version}", "e1 is a sink", p, inside & moderate, kind, "sink")
        ledger.claim(
            f"Theorem 2.4 (3 ii), {version}",
            "e1 is a saddle",
            p,
            (m2 < p.c) & (p.c < m1) & moderate,
            kind,
            "saddle",
        )
        ledger.claim(
            f"Theorem 2.4 (3 i), {version}", "e1 is a saddle", p, inside & (x1 > 2 + _CLEAR), kind, "saddle"
        )
        edge = p.but(c=m2)
        ledger.claim(
            f"Theorem 2.4 (4 ii), {version}",
            "e1 is non-hyperbolic",
            edge,
            (m2 > 0) & (x1 > 0),
            edge.kind(x1, 0, 0),
            "non-hyperbolic",
        )
    ledger.claim("Theorem 2.5 (1)", "e2 is never a sink", line, every, line.kind(*e2) != "sink")
    ledger.claim(
        "Theorem 2.5 (2), at s = 1",
        "e2 is a saddle",
        line,
        np.abs(p.r - p.a - p.h) < 1,
        line.kind(*e2),
        "saddle",
    )
