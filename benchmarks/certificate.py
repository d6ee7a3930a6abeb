"""What the certificate's own reading of the equations adds to a solve.

    python benchmarks/certificate.py

Each solve is timed as it is, and with the certificate given the method's compiled equations in place of its own.
The two take turns, and the median of their ratios counts.
"""

import statistics
import time
from unittest.mock import patch

import harvestopt as ho
from harvestopt.models.compiled.horizon import Horizon

PROBLEMS = [
    ("stage-structured", 79),
    ("age-structured", 40),
    ("stage-structured", 6000),
    ("fractional", 6000),
]
SECONDS_EACH = 8


def seconds(problem: ho.Problem, method: str) -> float:
    began = time.perf_counter()
    ho.solve(problem, method)
    return time.perf_counter() - began


def added(problem: ho.Problem, method: str) -> float:
    ratios, stop = [], time.perf_counter() + SECONDS_EACH
    while len(ratios) < 9 or time.perf_counter() < stop:
        with patch.object(
            Horizon, "interpreter", lambda horizon, outputs: horizon.kernel(outputs, horizon.periods)
        ):
            shared = seconds(problem, method)
        ratios.append(seconds(problem, method) / shared)
    return statistics.median(ratios) - 1


if __name__ == "__main__":
    for name, horizon in PROBLEMS:
        problem = ho.load(name).replace(horizon=horizon)
        shares = [f"{method} {added(problem, method):+.0%}" for method in ("ipopt", "sweep", "newton")]
        print(f"{name}, T = {horizon}: {', '.join(shares)}", flush=True)
