"""harvestopt beside CasADi and GEKKO, from equations to answer, on one core.

    pip install ".[bench]"
    python benchmarks/speed.py [--short]

Each contender has its own process, warmed on another problem so that imports are not timed. They take turns,
every run starts from a new Problem, and the least time counts. Memory is the peak of the process and its children.
"""

import argparse
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import harvestopt as ho

OURS = ["ipopt", "sweep", "newton"]
CASADI = ["opti_loop", "opti_loop_of_calls", "opti_vectorised", "nlpsol_mapped"]
GRID = {"r": np.linspace(2.2, 2.8, 40), "c2": np.linspace(0.08, 0.2, 25)}
RACES = [
    ("stage-structured", 79, [*OURS, *CASADI, "gekko"]),
    ("age-structured", 40, [*OURS, *CASADI, "gekko"]),
    ("stage-structured", 79, ["scenarios", "nlpsol_again"]),
    ("stage-structured", 6000, [*OURS, *CASADI, "gekko"]),
    ("fractional", 6000, [*OURS, *CASADI, "gekko"]),
]
ROUNDS, SECONDS_EACH = 25, 20
SAME_OBJECTIVE = 1e-6


def run(contender: str, name: str, horizon: int, grid: dict[str, Any]) -> tuple[float, Any, float]:
    """Seconds, objectives and megabytes."""
    problem = ho.load(name).replace(horizon=horizon)
    began = time.perf_counter()
    if contender in OURS:
        objective = ho.solve(problem, contender).objective
    elif contender == "scenarios":
        objective = ho.scenarios(problem, grid, progress=False)["objective"].to_numpy()
    else:
        rows = (list(grid), np.array(list(product(*grid.values())))) if contender == "nlpsol_again" else ()
        objective = getattr(import_module("peers"), contender)(problem, *rows)
    seconds = time.perf_counter() - began
    peak = sum(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return seconds, objective, peak / (1e6 if sys.platform == "darwin" else 1e3)


def race(name: str, horizon: int, contenders: list[str]) -> pd.DataFrame:
    runs: dict[str, list[Any]] = {contender: [] for contender in contenders}
    with ExitStack() as stack:
        pools = {c: stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for c in contenders}
        for contender, pool in pools.items():
            pool.submit(run, contender, "ricker-single", 20, {"r": [1.6]}).result()
        for _, contender in product(range(ROUNDS), contenders):
            if contender in runs and sum(seconds for seconds, *_ in runs[contender]) < SECONDS_EACH:
                try:
                    runs[contender].append(
                        pools[contender].submit(run, contender, name, horizon, GRID).result()
                    )
                except Exception as error:
                    if contender != "gekko":
                        raise
                    print(
                        f"gekko did not solve {name} at T = {horizon}: {' '.join(str(error).split())[:100]}"
                    )
                    del runs[contender]
    reference = runs[contenders[0]][0][1]
    rows = {
        contender: {
            "seconds": min(seconds for seconds, *_ in results),
            "runs": len(results),
            "MB": round(results[-1][2]),
            "objective off by": np.max([np.abs(np.divide(result[1], reference) - 1) for result in results]),
        }
        for contender, results in runs.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    for ours in table.index.intersection([*OURS, "scenarios"]):
        table[f"÷ {ours}"] = table["seconds"] / table["seconds"][ours]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--short", action="store_true", help="leave out T = 6000")
    short = parser.parse_args().short
    if not (find_spec("casadi") and find_spec("gekko")):
        sys.exit('The peers are missing. In the checkout, run: pip install ".[bench]"')
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    agreed = True
    for name, horizon, contenders in RACES[: 3 if short else None]:
        table = race(name, horizon, contenders)
        print(f"{name}, T = {horizon}\n{table.to_string(float_format='{:.3g}'.format)}\n", flush=True)
        agreed &= bool((table["objective off by"] <= SAME_OBJECTIVE).all())
    sys.exit(None if agreed else "The objectives differ, so these times are not comparable.")


if __name__ == "__main__":
    main()
