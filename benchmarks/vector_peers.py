"""The races' problems, each written as text for harvestopt and as vectors for CasADi's IPOPT and Fatrop.

The peers are written as a skilled CasADi user writes them: one period as an SX function of vectors, mapped over the
horizon. Each starts from a simulation of a light constant harvest. None checks its answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

_OPTIONS = {"print_level": 0, "tol": 1e-9, "mu_init": 1e-4}


class Case(NamedTuple):
    keys: dict[str, Any]  # of a Problem
    period: Callable[[Any, Any, Any], tuple[Any, Any, Any]]  # the next states, the reward and the slacks
    parameter: float = 0


def stages(periods: int, r: float = 2.5) -> Case:
    """stage-structured, with a floor under the prey and a cap on the catch."""
    keys = {
        "states": {"x": 1.2, "y": 0.38, "z": 0.57},
        "controls": {"h": (0, 0.9)},
        "parameters": {"r": r},
        "horizon": periods,
        "definitions": {"eat": "x*z/(1 + 0.4*x)"},
        "dynamics": {"x": "x*(r - x) - 0.5*eat - h*x", "y": "0.8*z - 0.2*y", "z": "y - 0.02*z + 0.4*eat"},
        "reward": "0.1*h*x - 0.1*h^2",
        "constraints": ["x >= 0.95", "h*x <= 0.33"],
    }

    def period(states: Any, h: Any, r: Any) -> tuple[Any, Any, Any]:
        x, y, z = ca.vertsplit(states)
        eat = x * z / (1 + 0.4 * x)
        following = ca.vertcat(x * (r - x) - 0.5 * eat - h * x, 0.8 * z - 0.2 * y, y - 0.02 * z + 0.4 * eat)
        return following, 0.1 * h * x - 0.1 * h**2, ca.vertcat(following[0] - 0.95, 0.33 - h * x)

    return Case(keys, period, r)


def patches(count: int, periods: int = 40, *, dense: bool = False) -> Case:
    """A coast of patches with an effort each, larvae that drift, and a cap on the total catch."""
    places = np.arange(count)
    K, gap = 1 + 0.4 * np.sin(places), np.abs(places[:, None] - places)
    drift = np.exp(-gap / 4) if dense else np.where(gap == 0, 4.0, gap == 1)
    drift = drift / drift.sum(axis=0)
    grown = [f"x{j}*(1 - h{j})*(1.6 - {0.6 / K[j]:.17g}*x{j}*(1 - h{j}))" for j in places]
    keys = {
        "states": {f"x{k}": 0.5 for k in places},
        "controls": {f"h{k}": (0, 0.8) for k in places},
        "horizon": periods,
        "discount_factor": 0.95,
        "dynamics": {
            f"x{k}": " + ".join(f"{drift[k, j]:.17g}*{grown[j]}" for j in places if drift[k, j])
            for k in places
        },
        "reward": " + ".join(f"h{k}*x{k} - 0.2*h{k}^2" for k in places),
        "constraints": [" + ".join(f"h{k}*x{k}" for k in places) + f" <= {0.16 * count}"],
    }

    def period(x: Any, h: Any, _: Any) -> tuple[Any, Any, Any]:
        left = x * (1 - h)
        following = ca.sparsify(ca.DM(drift)) @ (left * (1.6 - 0.6 / K * left))
        return following, ca.sum1(h * x - 0.2 * h**2), 0.16 * count - ca.sum1(h * x)

    return Case(keys, period)


def ages(count: int, periods: int = 100) -> Case:
    """A long-lived stock with Baranov catches and a floor under the spawners."""
    age = np.arange(count)
    weight, selected = (1 - np.exp(-0.1 * (age + 1))) ** 3, 1 / (1 + np.exp(-(age - 8) / 2))
    mature, initial = weight / (1 + np.exp(-(age - 10) / 2)), np.exp(-0.11 * age)
    floor = 0.8 * mature @ initial
    live = [f"n{k}*exp(-0.08 - {selected[k]:.17g}*F)" for k in age]
    catches = [
        f"{weight[k] * selected[k]:.17g}*F/(0.08 + {selected[k]:.17g}*F)*(n{k} - {live[k]})" for k in age
    ]
    following = ["1.2*S/(0.4 + S)", *live[:-2], f"{live[-2]} + {live[-1]}"]
    keys = {
        "states": {f"n{k}": initial[k] for k in age},
        "controls": {"F": (0, 0.6)},
        "horizon": periods,
        "discount_factor": 0.95,
        "definitions": {"S": " + ".join(f"{mature[k]:.17g}*n{k}" for k in age)},
        "dynamics": {f"n{k}": following[k] for k in age},
        "reward": " + ".join(catches) + " - 4*F^2",
        "constraints": [f"S >= {floor:.17g}"],
    }

    def period(N: Any, F: Any, _: Any) -> tuple[Any, Any, Any]:
        Z, S = 0.08 + selected * F, ca.dot(mature, N)
        alive = N * ca.exp(-Z)
        following = ca.vertcat(1.2 * S / (0.4 + S), alive[:-2], alive[-2] + alive[-1])
        reward = ca.sum1(weight * selected * F / Z * (N - alive)) - 4 * F**2
        return following, reward, ca.dot(mature, following) - floor

    return Case(keys, period)


def solver_of(case: Case, plugin: str) -> Callable[[float], float]:
    """From the parameter's value to the objective. Each call starts from the last one's answer."""
    keys, T = case.keys, case.keys["horizon"]
    initial = np.array(list(keys["states"].values()))
    lower, upper = np.array(list(keys["controls"].values()), float).T
    n, m = len(initial), len(lower)
    symbols = [ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p")]
    period = ca.Function("period", symbols, list(case.period(*symbols)), {"cse": True})
    rows = period.size1_out(2)

    by_time, last, p = ca.MX.sym("by_time", n + m, T), ca.MX.sym("last", n), ca.MX.sym("p")
    following, reward, slack = period.map(T)(by_time[:n, :], by_time[n:, :], p)
    constraints = ca.vertcat(ca.horzcat(by_time[:n, 1:], last) - following, slack)
    equality = ([True] * n + [False] * rows) * T
    options: dict[str, Any] = {"ipopt": _OPTIONS | {"sb": "yes"}}
    if plugin == "fatrop":
        sizes = {"N": T, "nx": [n] * (T + 1), "nu": [m] * T + [0], "ng": [rows] * T + [0]}
        options = {"fatrop": _OPTIONS, "structure_detection": "manual", "equality": equality, **sizes}
    objective = -reward @ keys.get("discount_factor", 1) ** np.arange(T, dtype=float)
    program = {"x": ca.veccat(by_time, last), "p": p, "f": objective, "g": ca.vec(constraints)}
    solver = ca.nlpsol("solver", plugin, program, {"print_time": 0, **options})

    light = lower + 0.15 * (upper - lower)
    states = np.column_stack([initial, period.mapaccum(T)(initial, light, case.parameter)[0].full()])
    start = np.append(np.vstack([states[:, :-1], np.tile(light[:, None], T)]).ravel("F"), states[:, -1])
    free = np.full(n, np.inf)
    lowest, highest = (np.append(np.tile(np.append(x, u), T), x) for x, u in ((-free, lower), (free, upper)))
    lowest[:n] = highest[:n] = initial
    box = {"lbx": ca.DM(lowest), "ubx": ca.DM(highest), "lbg": 0, "ubg": ca.DM(np.where(equality, 0, np.inf))}

    def solve(parameter: float) -> float:
        nonlocal start
        found = solver(x0=start, p=parameter, **box)
        start = found["x"]
        return -float(found["f"]) if solver.stats()["success"] else float("nan")

    return solve
