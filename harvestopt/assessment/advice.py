"""The harvesting problem that follows from a fit."""

import math
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.assessment.common.production import ProductionModel, growth
from harvestopt.models.errors import ProblemError
from harvestopt.models.inputs import fields

_HIGHEST_RATE = 0.95
_LONGEST_WAIT = 200  # years
_LEAST_CATCH = 1e-9  # of the last one
# Either no fishing, or fishing that leaves the floor. Written with max, its rounding would let a slow stock be mined.
_FLOOR = "h*(B + growth - catch - floor*K) >= 0"


def problem_keys(
    model: ProductionModel,
    estimate: pd.Series,
    last_catch: float,
    *,
    price: Any,
    cost: Any,
    floor: Any,
    flexibility: Any,
    horizon: Any,
    max_f: Any,
    max_change: Any,
) -> dict[str, Any]:
    peak = estimate["B_msy"] / estimate["K"]
    numbers = _read_numbers(
        price=price, cost=cost, floor=round(peak / 2, 3) if floor is None else floor, flexibility=flexibility
    )
    if numbers["floor"] >= 1:
        share = numbers["floor"] / estimate["K"]
        raise ProblemError(
            f"floor is {floor:g}, but it is a share of K. For that biomass give floor={share:.3g}."
        )
    _require_recovery(model, estimate, numbers["floor"])
    highest = _HIGHEST_RATE
    if max_f is not None:
        highest = min(highest, _read_numbers(max_f=max_f)["max_f"] * estimate["F_msy"])
    keys: dict[str, Any] = {
        "states": {"B": estimate["B_next"]},
        "controls": {"h": (0, highest)},
        "parameters": {**estimate.filter(["r", "K", "p"]), **numbers},
        "definitions": {"catch": "h*B", "growth": model.growth, "msy": model.msy},
        "dynamics": {"B": "B + growth - catch"},
        "reward": "price*(1 + flexibility*(1 - catch/msy))*catch + cost*K*log(1 - h)",
        "constraints": [_FLOOR] if numbers["floor"] > 0 else [],
        "terminal_constraints": [] if horizon in (math.inf, "inf") else [f"B >= {peak:.3f}*K"],
        "horizon": horizon,
        "labels": {
            "B": "biomass",
            "h": "harvest rate",
            "msy": "MSY",
            "r": "growth rate",
            "K": "unfished biomass",
        },
    }
    if sigma := estimate.get("process_error"):
        keys["shocks"] = {"process_error": {"distribution": "lognormal", "mean": 1, "sigma": float(sigma)}}
        keys["dynamics"] = {"B": "(B + growth - catch)*process_error"}
    if max_change is not None:
        change = _read_change(max_change, last_catch)
        _require_room_to_cut(model, estimate, last_catch, change, highest, numbers["floor"])
        keys["parameters"]["max_change"], keys["history"] = change, {"catch": last_catch}
        keys["constraints"] += [
            "catch <= (1 + max_change)*catch[t-1]",
            "catch >= (1 - max_change)*catch[t-1]",
        ]
    return keys


def _read_numbers(**given: Any) -> dict[str, float]:
    numbers = {name: fields.number(value, name) for name, value in given.items()}
    for name, value in numbers.items():
        if value < 0 or (name in ("price", "max_f") and value == 0):
            raise ProblemError(f"{name} is {value:g}. Give a number above 0.")
    return numbers


def _read_change(given: Any, last_catch: float) -> float:
    if not 0 < (change := fields.number(given, "max_change")) <= 1:
        raise ProblemError(
            f"max_change is {change:g}. Give a share above 0 and at most 1, such as 0.2 for 20%."
        )
    if last_catch == 0:
        raise ProblemError(
            "The last catch is 0, so under max_change the fishery could never open. Leave it out."
        )
    return change


def _growth(model: ProductionModel, estimate: pd.Series, stock: Any) -> Any:
    return growth(stock, estimate["r"], estimate["K"], estimate.get("p", model.shape))


def _require_recovery(model: ProductionModel, estimate: pd.Series, floor: float) -> None:
    stock = estimate["B_next"]
    for _ in range(_LONGEST_WAIT):
        if (stock := stock + _growth(model, estimate, stock)) >= floor * estimate["K"]:
            return
    raise ProblemError(
        f"In this fit r is {estimate['r']:.2g}, and the stock is at {estimate['B_next'] / estimate['K']:.2g} "
        f"of K. Even unfished it would not reach floor={floor:g} in {_LONGEST_WAIT} years, so there is no "
        f'yield to plan for. Fit again with process_error="estimate" and a prior for "r", or lower floor.'
    )


@np.errstate(all="ignore")
def _require_room_to_cut(
    model: ProductionModel,
    estimate: pd.Series,
    last_catch: float,
    change: float,
    highest_rate: float,
    floor: float,
) -> None:
    """The catch falls as fast as the cap allows, and as fast as each looser cap does, to see which keep the limits."""
    changes = np.append(change, np.arange(math.floor(100 * change) + 1, 100) / 100)
    stock, catch, kept = estimate["B_next"], last_catch, np.ones(len(changes), bool)
    for _ in range(_LONGEST_WAIT):
        catch = np.maximum((1 - changes) * catch, _LEAST_CATCH * last_catch)
        left = stock + _growth(model, estimate, stock) - catch
        kept &= (catch <= highest_rate * stock) & (left >= floor * estimate["K"])
        stock = left
    if not kept.any():
        raise ProblemError(
            f"The stock is too low for floor={floor:g} or for max_f, so the fishery must close or nearly so. "
            f"That is more than max_change allows. Leave max_change out, or lower floor."
        )
    if not kept[0]:
        raise ProblemError(
            f"With max_change={change:g} the catch cannot fall fast enough from {last_catch:.5g} to keep to floor and "
            f"max_f. Give max_change={changes[kept][0]:g} or more, lower floor, or raise max_f."
        )
