"""One problem written in two ways must give one answer in every verb.

    python benchmarks/two_ways.py --first 0 --count 2000

Each seed draws a fishery with some of the language's features, and a second way to write it: with sets, with a lag in
place of a further state, in other units, or in another order. All the quick verbs are compared, and one of the slow
ones in turn. A verb may refuse a problem, but then it must refuse both ways.
"""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import harvestopt as ho

WAYS = ("sets", "lag", "units", "order")
FEATURES = {
    "lag": ("", "stock", "growth", "harvest"),
    "limit": ("", "floor", "cap", "escapement", "late floor"),
    "jump": ("", "", "", "", "fixed cost", "values", "kink"),
    "shock": ("", "growth", "collapse"),
    "time": ("", "", "", "prices", "prices", "for ever"),
}


class Fishery(NamedTuple):
    features: dict[str, str]
    patches: pd.DataFrame  # each one's growth rate, initial stock and cost
    periods: int
    way: str


def fishery_of(seed: int) -> Fishery:
    random, way = np.random.default_rng(seed), WAYS[seed % len(WAYS)]
    features = {name: str(random.choice(options)) for name, options in FEATURES.items()}
    if way == "lag":
        features["lag"] = str(random.choice(FEATURES["lag"][1:]))
    if features["time"] == "for ever":  # these pay to fish in pulses, whose search then takes many seconds
        features["lag"] = features["lag"].replace("stock", "growth")
        features["jump"] = features["jump"].replace("fixed cost", "")
    count = 2 if way == "order" else int(random.integers(1, 3))
    numbers = random.uniform([0.4, 0.35, 0.1], [0.9, 0.9, 0.5], (count, 3)).round(3)
    patches = pd.DataFrame(numbers, list("ab")[:count], ["r", "x", "c"])
    return Fishery(features, patches, int(random.integers(3, 6)), way)


@dataclass
class Writing:
    """A fishery as a problem, in the plain way or in one of the others. Controls are catches."""

    fishery: Fishery
    way: str = ""

    def __post_init__(self) -> None:
        self.unit, self.money = (3e4, 7e-3) if self.way == "units" else (1.0, 1.0)
        self.labels = list(self.fishery.patches.index)

    def name(self, stem: str, label: str) -> str:
        return f"{stem}[{label}]" if self.way == "sets" else f"{stem}_{label}"

    def names(self, stem: str) -> list[str]:
        return [self.name(stem, label) for label in self.labels]

    def each(self, stem: str, value: Any) -> dict[str, Any]:
        """An entry for every patch. In text, @ follows a name that belongs to the patch."""
        if self.way == "sets":
            value = value.replace("@", "[patch]") if isinstance(value, str) else value
            return {f"{stem}[patch]": value[::-1] if isinstance(value, pd.Series) else value}
        return {
            f"{stem}_{label}": value.replace("@", f"_{label}")
            if isinstance(value, str)
            else value[label]
            if isinstance(value, pd.Series)
            else value
            for label in self.labels
        }

    def total(self, term: str) -> str:
        if self.way == "sets":
            return f"sum({term.replace('@', '[i]')} for i in patch)"
        return f"({' + '.join(self.each('', term).values())})"

    @cached_property
    def problem(self) -> ho.Problem:
        lag, limit, jump, shock, time = self.fishery.features.values()
        patches, K = self.fishery.patches, self.unit
        carried, before = {"stock": ("x", 0.5), "growth": ("g", 0.1), "harvest": ("h", 0.05)}.get(
            lag, ("", 0)
        )
        earlier = f"{carried}@[t-1]" if self.way == "lag" else "last@"
        crowding, growth = earlier if lag == "stock" else "s@", earlier if lag == "growth" else "g@"
        following = f"s@ + {'z*' * (shock == 'growth')}{growth} + 0.1*(mean - s@)"
        cost = "c@*(h@/K)^2" + f" + ((h@ - {earlier})/K)^2" * (lag == "harvest")
        cost += {"fixed cost": " + (0.02 if h@ > 0 else 0)", "kink": " + 0.3*max(0, h@/K - 0.1)"}.get(
            jump, ""
        )
        amenity = 0.4 if time == "for ever" else 0  # or else it pays to fish the stock out
        on_each = {
            "floor": "x@ >= 0.3*K",
            "escapement": "s@ >= 0.25*K",
            "late floor": "x@ >= 0.45*K if t >= 3",
        }
        keys: dict[str, Any] = {
            "states": self.each("x", K * patches["x"]),
            "controls": self.each(
                "h", {"values": [0, 0.1 * K, 0.25 * K]} if jump == "values" else (0, 0.4 * K)
            ),
            "parameters": {
                "K": K,
                "p": self.money,
                **self.each("r", patches["r"]),
                **self.each("c", patches["c"]),
            },
            "definitions": {
                **self.each("s", "x@ - h@"),
                **self.each("g", f"r@*s@*(1 - {crowding}/K)"),
                "mean": f"{self.total('s@')}/{len(patches)}",
                "catch": self.total("h@"),
            },
            "dynamics": self.each(
                "x", f"(0.5 if z < 0.1 else 1)*({following})" if shock == "collapse" else following
            ),
            "reward": f"p*{self.total(f'h@/K + {amenity}*x@/K - ({cost})')}",
            "constraints": [
                *self.each("", "h@ <= x@").values(),
                *self.each("", on_each.get(limit, "")).values(),
            ],
            "horizon": math.inf if time == "for ever" else self.fishery.periods,
            "discount_factor": 0.6 if time == "for ever" else 0.9,
            "first_period": 2030,
        }
        keys["constraints"] = [*filter(None, keys["constraints"]), *["catch <= 0.25*K"] * (limit == "cap")]
        if shock:
            keys["shocks"] = {"z": {"distribution": "uniform", "low": 0, "high": 2}}
        if time == "prices":
            years = np.arange(2028, 2040)
            prices = pd.Series(self.money * (1 + 0.2 * np.sin(years)), years)
            keys["parameters"]["p"] = prices[::-1] if self.way == "order" else prices
        if lag and self.way == "lag":
            keys["history"] = self.each(carried, before * K)
        elif lag:
            keys["states"] |= self.each("last", before * K)
            keys["dynamics"] |= self.each("last", f"{carried}@")
            keys["signed_states"] = list(self.each("last", 0)) if lag != "stock" else []
        if self.way == "sets":
            keys["sets"] = {"patch": self.labels}
        for key, value in keys.items() if self.way == "order" else ():
            if isinstance(value, dict | list):
                keys[key] = type(value)(reversed(value.items() if isinstance(value, dict) else value))
        return ho.Problem(**keys)

    @cached_property
    def solution(self) -> ho.Solution:
        return ho.solve(self.problem)

    def catches(self, level: float) -> dict[str, float]:
        return {name: (k + 1) * level * self.unit for k, name in enumerate(self.names("h"))}

    def stocks(self, table: pd.DataFrame) -> Any:
        return table[self.names("x")].to_numpy(float) / self.unit


def simulate(w: Writing) -> Any:
    run = ho.simulate(w.problem, w.catches(0.02))
    return [run.objective / w.money, len(run.violations), *w.stocks(run.states[:4]).ravel()]


def solve(w: Writing) -> Any:
    return w.solution.objective / w.money


def replay(w: Writing) -> Any:
    """Not of an infinite horizon, whose last control is then held for ever."""
    if math.isinf(w.problem.horizon):
        return 0
    run = ho.simulate(w.problem, w.solution.controls)
    assert math.isclose(run.objective, w.solution.objective, rel_tol=1e-9), (
        "the plan does not earn its objective"
    )
    assert not run.violations, run.violations
    return run.objective / w.money


def compare(w: Writing) -> Any:
    table = ho.compare(w.problem, methods=["sweep", "newton"]).to_frame()
    return table["objective"].fillna(-1).where(table["objective"].isna(), table["objective"] / w.money)


def scenarios(w: Writing) -> Any:
    return ho.scenarios(w.problem, {w.name("r", "a"): [0.5, 0.8]})["objective"] / w.money


def sensitivity(w: Writing) -> Any:
    return ho.sensitivity(w.solution)["derivative"][w.names("r") + w.names("c")] / w.money


def trial(w: Writing) -> dict[str, Any]:
    error = {"distribution": "lognormal", "mean": 1, "sd": 0.3}
    watched = w.name("x", "a")
    return {"observed": {watched: error}, "limit": {watched: 0.3 * w.unit}, "runs": 40, "periods": 3}


def evaluate(w: Writing) -> Any:
    policies = {"share": w.each("h", "0.6*x@"), "greedy": w.catches(0.19)}
    draws = {w.name("r", "a"): [0.3, 0.6]}
    table = ho.evaluate(w.problem, policies, draws=draws, **trial(w)).to_frame()
    return [*table["mean"] / w.money, *table["risk"], *table["mean_harvest"] / w.unit]


def fixed_points(w: Writing) -> Any:
    table = ho.fixed_points(w.problem, w.catches(0.03), algebra_seconds=0).sort_values(w.names("x"))
    return [*w.stocks(table).ravel(), *table["spectral_radius"]]


def stability(w: Writing) -> Any:
    return np.abs(ho.stability(w.problem, w.catches(0.03)).eigenvalues)


def bifurcation(w: Writing) -> Any:
    result = ho.bifurcation(w.problem, w.name("r", "a"), [0.5, 0.7], w.catches(0.01), steps=400)
    return np.exp(result.lyapunov)


def reference_points(w: Writing) -> Any:
    table = ho.reference_points(w.problem).drop("open_access")
    return [table["catch"]["msy"] / w.unit, *table["reward"][1:] / w.money]


def receding_horizon(w: Writing) -> Any:
    return ho.evaluate(w.problem, ho.receding_horizon(w.problem, 3), runs=1, periods=2).rewards / w.money


def feedback(w: Writing) -> Any:
    policy = ho.feedback(w.problem, points=61 if len(w.problem.states) == 1 else 15, nodes=3)
    return policy.value(dict(w.problem.states)) / w.money


def best_rule(w: Writing) -> Any:
    rule = ho.best_rule(w.problem, w.each("h", "share*x@"), {"share": (0, 0.8)}, risk=1, **trial(w))
    return rule.objective / w.money


def upper_bound(w: Writing) -> Any:
    """It stops at no one value, so it is only held against the best plan."""
    bound = ho.upper_bound(w.problem, time_limit=0.7)
    assert "fault" not in bound.message, bound.message
    assert bound.value >= w.solution.objective * (1 - 1e-7), "the bound is below a plan"
    return 0


# Each with the difference that it may show. Grids and searches place their points by rounding.
QUICK = {simulate: 1e-9, solve: 1e-6, replay: 1e-6, evaluate: 1e-8, fixed_points: 1e-6}
SLOW = {
    compare: 1e-6,
    scenarios: 1e-6,
    sensitivity: 1e-3,
    stability: 1e-6,
    bifurcation: 2e-2,
    reference_points: 1e-5,
    receding_horizon: 1e-4,
    feedback: 1e-2,
    best_rule: 1e-3,
    upper_bound: 0,
}


def answer(verb: Callable[[Writing], Any], writing: Writing) -> Any:
    try:
        return np.ravel(verb(writing))
    except (ho.ProblemError, ho.SolveError) as error:
        return error


def verdicts(seed: int, verbs: Iterable[Callable[[Writing], Any]] | None = None) -> dict[str, str]:
    """By verb: "same", "refused", or how the two ways differ."""
    fishery, found = fishery_of(seed), {}
    writings = Writing(fishery), Writing(fishery, fishery.way)
    for verb in verbs or [*QUICK, list(SLOW)[seed // len(WAYS) % len(SLOW)]]:
        try:
            a, b = (answer(verb, writing) for writing in writings)
        except Exception as error:
            found[verb.__name__] = f"{type(error).__name__}: {error}"
            continue
        tolerance = (QUICK | SLOW)[verb]
        if isinstance(a, Exception) or isinstance(b, Exception):
            verdict = "refused" if type(a) is type(b) else ""
        else:
            same = a.shape == b.shape and np.allclose(a, b, tolerance, tolerance / 10, equal_nan=True)
            verdict = "same" if same else ""
        found[verb.__name__] = verdict or f"{a} against {b}"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    seeds, counts, agreeing = range(arguments.first, arguments.first + arguments.count), Counter[Any](), 0
    with ProcessPoolExecutor(arguments.processes) as pool:
        for seed, found in zip(seeds, pool.map(verdicts, seeds), strict=True):
            faults = {verb: verdict for verb, verdict in found.items() if verdict not in ("same", "refused")}
            counts.update((verb, "differ" if verb in faults else verdict) for verb, verdict in found.items())
            agreeing += not faults
            for verb, fault in faults.items():
                fishery = fishery_of(seed)
                print(
                    f"seed {seed}, {fishery.way}, {[*fishery.features.values()]}, {verb}: {fault}", flush=True
                )
    print(pd.Series(counts).unstack(fill_value=0))
    print(f"{agreeing:,} of {len(seeds):,} problems give one answer in every verb that was tried.")
    sys.exit(agreeing < len(seeds))


if __name__ == "__main__":
    main()
