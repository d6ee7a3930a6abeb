"""The certificate that every solution carries."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from harvestopt.models.arrays import Array, Mask
from harvestopt.models.nlp.program import FEASIBILITY_TOLERANCE, Kind, Rows, Variables
from harvestopt.models.printable import Printable
from harvestopt.solvers.certificate.conditions import OPTIMALITY_TOLERANCE, Conditions
from harvestopt.solvers.certificate.curvature import (
    DEGENERATE,
    FIRM,
    SADDLE,
    UNCHECKED,
    proven_no_saddle,
    second_order,
)

_ROUNDING_TOLERANCE = 1e-5  # of the objective: the most that rounding the kinks may change it by


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Printable):
    """The largest scale-free residuals of a path, and the verdict on them. docs/certificate.md defines them."""

    dynamics: float
    constraints: float
    stationarity: float  # NaN for a baseline, which is held to feasibility only
    second_order: str
    binding: pd.DataFrame  # constraint, period, shadow_price
    reason: str  # why it is not ok
    _minimised: bool = False  # the objective of an edited Pyomo model may be

    @property
    def ok(self) -> bool:
        return not self.reason

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "residual": [self.dynamics, self.constraints, self.stationarity],
                "tolerance": [FEASIBILITY_TOLERANCE, FEASIBILITY_TOLERANCE, OPTIMALITY_TOLERANCE],
            },
            index=pd.Index(["dynamics", "constraints", "stationarity"], name="condition"),
        )

    def summary(self) -> str:
        if not self.ok:
            return f"Not certified: {self.reason}."
        if self.second_order == UNCHECKED:
            return "Certified feasible; a baseline is not tested for optimality."
        kind = (
            f"a degenerate {'minimum' if self._minimised else 'maximum'} (flat in some direction)"
            if self.second_order == DEGENERATE
            else f"a {self.second_order}"
        )
        return f"Certified as {kind}; largest residual {max(self.dynamics, self.constraints, self.stationarity):.0e}."


def is_feasible(conditions: Conditions) -> bool:
    return bool(
        conditions.infeasibility.max() <= FEASIBILITY_TOLERANCE and not conditions.outside_bounds.any()
    )


def certified_copies(conditions: Conditions, claimed: Array) -> Mask:
    """Which copies in a program pass every test of `certify`."""
    worst = conditions.program.worst
    return (
        (worst(conditions.outside_bounds) == 0)
        & (worst(conditions.infeasibility) <= FEASIBILITY_TOLERANCE)
        & (np.maximum(worst(conditions.unbalanced), worst(conditions.mispriced)) <= OPTIMALITY_TOLERANCE)
        & (conditions.objective_error(claimed) <= FEASIBILITY_TOLERANCE)
        & proven_no_saddle(conditions)
    )


def certify(
    conditions: Conditions,
    first_period: int,
    claimed: float | None = None,
    *,
    optimal: bool = True,
    minimised: bool = False,
) -> Certificate:
    """Judge a point. With `optimal` off, only whether it is feasible and earns what the method `claimed`.

    `minimised` says that the program is the negative of the user's, which changes only the wording.
    """
    variables, rows = conditions.program.variables, conditions.program.rows
    moving = rows.kind == Kind.DYNAMICS
    dynamics = float(conditions.infeasibility[moving].max(initial=0))
    constraints = float(
        max(conditions.infeasibility[~moving].max(initial=0), conditions.outside_bounds.max())
    )
    stationarity = float(max(conditions.unbalanced.max(), conditions.mispriced.max())) if optimal else np.nan

    def worst(table: Rows | Variables, residuals: Array) -> str:
        index = int(residuals.argmax())
        return f"{table.name[index]} in period {first_period + table.period[index]}"

    curvature, reason = UNCHECKED, ""
    rounded_objective = conditions.program.objective(conditions.values)
    if conditions.outside_bounds.any():
        reason = f"{worst(variables, conditions.outside_bounds)} is outside its bounds"
    elif np.isinf(conditions.infeasibility).any():
        reason = f"{worst(rows, conditions.infeasibility)} is undefined or cannot be met"
    elif not is_feasible(conditions):
        reason = f"{worst(rows, conditions.infeasibility)} is missed by {max(dynamics, constraints):.1e} of its size"
    elif claimed is not None and (error := conditions.objective_error(claimed)[0]) > FEASIBILITY_TOLERANCE:
        reason = (
            f"the method's objective differs from that of the equations as written by {error:.1e} of its size. "
            "Either rounding swamps the reward, or this is a fault in harvestopt"
        )
    elif optimal and conditions.objective_error(rounded_objective)[0] > _ROUNDING_TOLERANCE:
        reason = "min, max or abs is still rounded too widely for the first-order conditions to count"
    elif stationarity > OPTIMALITY_TOLERANCE:
        culprit = (
            worst(variables, conditions.unbalanced)
            if conditions.unbalanced.max() >= conditions.mispriced.max()
            else f"the price of {worst(rows, conditions.mispriced)}"
        )
        reason = f"the first-order condition for {culprit} is off by {stationarity:.1e}"
    elif optimal and (curvature := second_order(conditions)) == SADDLE:
        reason = (
            f"the path is stationary but {_worded(SADDLE, minimised)}: some small change to it does better"
        )
    binding = _binding(conditions, first_period)
    return Certificate(
        dynamics,
        constraints,
        stationarity,
        _worded(curvature, minimised),
        binding if optimal else binding[:0],
        reason,
        minimised,
    )


def _worded(curvature: str, minimised: bool) -> str:
    return curvature.replace("maximum", "minimum") if minimised else curvature


def _binding(conditions: Conditions, first_period: int) -> pd.DataFrame:
    variables, rows = conditions.program.variables, conditions.program.rows
    held = (rows.kind == Kind.EQUALITY) | (conditions.binding & (conditions.row_pressure > FIRM))
    names, periods, prices = list(rows.name[held]), [rows.period[held]], [conditions.multipliers[held]]
    for on_bound, sign, comparison in zip(conditions.on_bound, (-1, 1), (">=", "<="), strict=True):
        held = on_bound & variables.free & (sign * conditions.pressure > FIRM)
        names += [
            f"{name} {comparison} {bound:g}"
            for name, bound in zip(variables.name[held], conditions.point[held], strict=True)
        ]
        periods.append(variables.period[held])
        prices.append(sign * conditions.gradient[held])
    return pd.DataFrame(
        {
            "constraint": names,
            "period": first_period + np.concatenate(periods),
            "shadow_price": np.concatenate(prices),
        }
    )
