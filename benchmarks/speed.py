"""harvestopt beside CasADi, Fatrop and GEKKO, from equations to answer, on one core.

    pip install ".[bench]"
    python benchmarks/speed.py [race ...]

Each contender has its own process, warmed on another problem so that imports are not timed. They take turns,
every run starts from the equations, and the least time counts. Memory is the peak of the process and its children.
"""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import harvestopt as ho

OURS = ["ipopt", "sweep", "newton"]
VECTOR_PEERS = ["casadi_ipopt", "casadi_fatrop"]
USUAL_WAYS = ["opti_loop", "opti_loop_of_calls", "opti_vectorised", "nlpsol_mapped", "gekko"]
GROWTH_RATES = np.linspace(2.2, 2.8, 1000)

# A function of vector_peers with its arguments, or a catalogue problem with its horizon.
RACES: dict[str, tuple[str, dict[str, Any], list[str]]] = {
    "short": ("stages", {"periods": 79}, OURS + VECTOR_PEERS),
    "long": ("stages", {"periods": 6000}, OURS + VECTOR_PEERS),
    "patches": ("patches", {"count": 100}, OURS + VECTOR_PEERS),
    "dense": ("patches", {"count": 40, "dense": True}, OURS + VECTOR_PEERS),
    "ages": ("ages", {"count": 60}, OURS + VECTOR_PEERS),
    "scenarios": ("stages", {"periods": 79}, ["scenarios", *VECTOR_PEERS]),
    "stage-79": ("stage-structured", {"horizon": 79}, OURS + USUAL_WAYS),
    "age-40": ("age-structured", {"horizon": 40}, OURS + USUAL_WAYS),
    "stage-6000": ("stage-structured", {"horizon": 6000}, OURS + USUAL_WAYS),
    "fractional-6000": ("fractional", {"horizon": 6000}, OURS + USUAL_WAYS),
}
ROUNDS, SECONDS_EACH = 25, 10
SAME_OBJECTIVE = 1e-6


def prepared(contender: str, name: str, *, warm_up: bool) -> Callable[[], Any]:
    """The work to time. What comes before it is only the writing of the equations."""
    source, arguments, contenders = RACES[name]
    if "gekko" in contenders:
        problem = ho.load(source).replace(**({"horizon": 10} if warm_up else arguments))
        if contender in OURS:
            return lambda: ho.solve(problem, contender).objective
        return partial(getattr(import_module("peers"), contender), problem)
    peers = import_module("vector_peers")
    case = peers.stages(10) if warm_up else getattr(peers, source)(**arguments)
    values = GROWTH_RATES[: 2 if warm_up else None] if name == "scenarios" else [case.parameter]
    if contender in VECTOR_PEERS:
        return lambda: list(map(peers.solver_of(case, contender.removeprefix("casadi_")), values))
    if contender == "scenarios":
        return lambda: ho.scenarios(ho.Problem(**case.keys), {"r": values}, progress=False)[
            "objective"
        ].tolist()
    return lambda: ho.solve(ho.Problem(**case.keys), contender).objective


def run(contender: str, name: str, warm_up: bool = False) -> tuple[float, Any, float]:
    """Seconds, objectives and megabytes."""
    work = prepared(contender, name, warm_up=warm_up)
    began = time.perf_counter()
    objective = work()
    seconds = time.perf_counter() - began
    peak = sum(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return seconds, objective, peak / (1e6 if sys.platform == "darwin" else 1e3)


def race(name: str) -> pd.DataFrame:
    contenders = RACES[name][2]
    runs: dict[str, list[Any]] = {contender: [] for contender in contenders}
    with ExitStack() as stack:
        pools = {c: stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for c in contenders}
        for contender, pool in pools.items():
            pool.submit(run, contender, name, warm_up=True).result()
        for _, contender in product(range(ROUNDS), contenders):
            if contender in runs and sum(seconds for seconds, *_ in runs[contender]) < SECONDS_EACH:
                try:
                    runs[contender].append(pools[contender].submit(run, contender, name).result())
                except Exception as error:
                    if contender != "gekko":
                        raise
                    print(f"gekko did not solve {name}: {' '.join(str(error).split())[:100]}")
                    del runs[contender]
    for peer in set(VECTOR_PEERS) & runs.keys():
        if np.isnan(runs[peer][0][1]).any():
            print(f"{peer} did not solve {name}, in {runs.pop(peer)[0][0]:.3g} s")
    reference = runs[contenders[0]][0][1]
    rows = {
        contender: {
            "seconds": min(seconds for seconds, *_ in results),
            "runs": len(results),
            "MB": round(results[0][2]),  # later runs add what the allocator has kept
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
    parser.add_argument("races", nargs="*", help=f"by default all: {', '.join(RACES)}")
    parser.add_argument("--short", action="store_true", help="leave out T = 6000")
    arguments = parser.parse_args()
    if unknown := set(arguments.races) - set(RACES):
        parser.error(f"there is no race {unknown.pop()}")
    races = [
        name for name in arguments.races or RACES if not (arguments.short and name.endswith(("long", "6000")))
    ]
    if not (find_spec("casadi") and find_spec("gekko")):
        sys.exit('The peers are missing. In the checkout, run: pip install ".[bench]"')
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    agreed = True
    for name in races:
        table = race(name)
        print(f"{name}\n{table.to_string(float_format='{:.3g}'.format)}\n", flush=True)
        agreed &= bool((table["objective off by"] <= SAME_OBJECTIVE).all())
    sys.exit(None if agreed else "The objectives differ, so these times are not comparable.")


if __name__ == "__main__":
    main()
