"""How many random problems each method certifies with default settings, and whether any is wrong.

python benchmarks/robustness.py --count 500
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import pandas as pd
from random_problems import fault, random_problem

import harvestopt as ho


def trial(methods: list[str], seed: int) -> list[dict[str, Any]]:
    problem, units = random_problem(seed)
    rows = []
    for method in methods:
        if method == "ipopt" or not (problem.constraints or problem.terminal_constraints):
            solution = ho.solve(problem, method, check=False)
            wrong = fault(solution, units) if solution.converged else ""
            objective = solution.objective / units.money if solution.converged else math.nan
            rows.append(
                {"seed": seed, "method": method, "certified": solution.converged, "wrong": bool(wrong)}
                | {
                    "objective": objective,
                    "seconds": solution.seconds,
                    "note": wrong or solution.message,
                    "helped": bool(solution._helpers),
                }
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", default=["ipopt", "sweep", "newton"])
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        table = pd.DataFrame(
            [row for rows in pool.map(partial(trial, arguments.methods), seeds) for row in rows]
        )

    objectives = table.groupby("seed")["objective"]
    table["beaten"] = (
        objectives.transform("max") - table["objective"] > 1e-6 * table["objective"].abs() + 1e-12
    )
    table["gap"] = 1 - table["objective"] / objectives.transform("max")
    print(
        table.groupby("method")
        .agg(
            problems=("seed", "size"),
            certified=("certified", "sum"),
            wrong=("wrong", "sum"),
            with_the_sweeps_help=("helped", "sum"),
            poorer_local_optimum=("beaten", "sum"),
            median_seconds=("seconds", "median"),
            most_seconds=("seconds", "max"),
        )
        .to_string()
    )
    for row in table.query("wrong or not certified or (beaten and gap > 0.01) or seconds > 15").itertuples():
        print(
            f"seed {row.seed}, {row.method}, {row.seconds:.1f} s: {row.note or f'{row.gap:.1%} below the best'}"
        )


if __name__ == "__main__":
    main()
