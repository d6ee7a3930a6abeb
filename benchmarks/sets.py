"""Large problems with sets: that set-up grows linearly in a matrix's non-zeros, and what the largest solves take.

python benchmarks/sets.py

Each run has a fresh process. Set-up is making the problem, building and reading its Pyomo model, and differentiating.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import pandas as pd
from indexed_problems import ages, patches

import harvestopt as ho
from harvestopt.transcribe.reader import read_model

SET_UP = [(100, 1), (1000, 1), (100, 15)]  # patches, and neighbours on each side
SOLVES = {
    "60 ages, T = 100": lambda: ages(60),
    "100 patches, drift to neighbours": lambda: patches(100),
    "500 patches, drift to neighbours": lambda: patches(500),
    "1,000 patches, drift to neighbours": lambda: patches(1000),
    "100 patches, each joined to all": lambda: patches(100, neighbours=None),
}


def set_up(count: int, neighbours: int) -> dict[str, Any]:
    keys = patches(count, neighbours=neighbours)
    began = time.perf_counter()
    problem = ho.Problem(**keys)
    made = time.perf_counter()
    assert len(read_model(problem, int(problem.horizon)).program.hessian_pattern[0])
    seconds, nonzeros = time.perf_counter() - began, keys["parameters"]["drift[patch, patch]"].nnz
    return {
        "patches": count,
        "non-zeros": nonzeros,
        "problem": made - began,
        "set-up": seconds,
        "ms per non-zero": 1e3 * seconds / nonzeros,
    }


def solved(name: str) -> dict[str, Any]:
    keys, began = SOLVES[name](), time.perf_counter()
    objective = ho.solve(ho.Problem(**keys)).objective
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return {"problem": name, "objective": objective, "seconds": seconds, "peak MB": round(peak)}


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for rows in (pool.map(set_up, *zip(*SET_UP, strict=True)), pool.map(solved, SOLVES)):
            print(pd.DataFrame(rows).round(2).to_string(index=False), end="\n\n")


if __name__ == "__main__":
    main()
