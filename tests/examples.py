"""Problems that several test files use."""

from functools import cache
from pathlib import Path

import harvestopt as ho

CASES = Path(__file__).parent / "cases"


def case(name):
    return ho.load(CASES / f"{name}.toml")


def stock(growth="x + 0.5*x*(1 - x) - h*x", reward="h*x - 0.1*h^2", x=0.5, h=(0, 1), **keys):
    """One stock and one control, with any key changed."""
    defaults = {"states": {"x": x}, "controls": {"h": h}, "dynamics": {"x": growth}, "reward": reward}
    return ho.Problem(**defaults | {"horizon": 30, "discount_factor": 0.95} | keys)


@cache
def solved(name, method="ipopt"):
    """A catalogue problem by name, or a case by "cases/name"."""
    return ho.solve(case(name[6:]) if name.startswith("cases/") else ho.load(name), method)
