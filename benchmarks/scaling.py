"""How time and memory grow with the horizon, and some other verbs.

    python benchmarks/scaling.py

Each figure comes from a fresh process. Times exclude imports; memory is the process's peak, imports included.
"""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import harvestopt as ho

CONSTRAINTS = ["x >= 0.95", "h*x <= 0.33"]
RUNS = [
    ("stage-structured", 60000),
]


def measure(name: str, horizon: int, method: str) -> dict[str, Any]:
    spent = {"run": 0.0, "callbacks": 0.0}

    def timed(owner: type, function: str, account: str) -> None:
        original = getattr(owner, function)

        def wrapper(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = original(*arguments)
            spent[account] += time.perf_counter() - began
            return result

        setattr(owner, function, wrapper)

    if method == "ipopt":
        from harvestopt.solvers.ipopt.call import _Solver
        from harvestopt.transcribe.scaled import ScaledProgram

        timed(_Solver, "solve", "run")
        for callback in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            timed(ScaledProgram, callback, "callbacks")
    seconds = ho.solve(ho.load(name).replace(horizon=horizon, constraints=CONSTRAINTS), method).seconds
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    share = f"{spent['callbacks'] / spent['run']:.0%}" if spent["run"] else ""
    return {
        "problem": name,
        "T": horizon,
        "method": method,
        "seconds": round(seconds, 2),
        "MB": round(peak),
        "in callbacks": share,
    }


def reproduce() -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "harvestopt", "reproduce", "--out", folder],
            check=True,
            capture_output=True,
        )


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [
            pool.submit(measure, *run, method).result()
            for run in RUNS
            for method in ("ipopt", "sweep", "newton", "constant")
        ]
    print(pd.DataFrame(rows).to_string(index=False))

    bifurcation, problem = ho.bifurcation, ho.load("ricker")
    reed = ho.load(Path(__file__).parents[1] / "tests" / "cases" / "constant-escapement.toml").replace(
        horizon=np.inf,
        shocks={"z": {"distribution": "uniform", "low": 0.8, "high": 1.2}},
        dynamics={"x": "z*(escapement + r*escapement*(1 - escapement/K))"},
    )
    policies: list[Any] = []
    for label, work in (
        (
            "bifurcation of ricker, 1,000 values × 2,000 steps",
            lambda: bifurcation(problem, "r", np.linspace(1, 5, 1000)),
        ),
        ("feedback on Reed's model", lambda: policies.append(ho.feedback(reed))),
        (
            "evaluate its policy, 10,000 runs × 100 periods",
            lambda: ho.evaluate(reed, policies[0], runs=10_000, periods=100),
        ),
        ("fit of simulated-stock", lambda: ho.fit("simulated-stock")),
        ("harvestopt reproduce --out DIR, imports included", reproduce),
    ):
        began = time.perf_counter()
        work()
        print(f"{label}: {time.perf_counter() - began:.1f} s")
