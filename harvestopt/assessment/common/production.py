"""Surplus production: B' = B + g(B) - C, with g = r B (1 - (B/K)^p) / p.

Schaefer's model has p = 1, and Fox's is the limit r B ln(K/B) as p goes to 0.
"""

from typing import Any, NamedTuple

import numpy as np


class ProductionModel(NamedTuple):
    title: str
    shape: float | None  # p; None if it is estimated
    growth: str  # this and the next are equations of a problem
    msy: str


MODELS = {
    "schaefer": ProductionModel("Schaefer", 1.0, "r*B*(1 - B/K)", "r*K/4"),
    "fox": ProductionModel("Fox", 0.0, "r*B*log(K/B)", "r*K/exp(1)"),
    "pella-tomlinson": ProductionModel(
        "Pella-Tomlinson", None, "r*B*(1 - (B/K)^p)/p", "r*K/(1 + p)^(1 + 1/p)"
    ),
}


def growth(biomass: Any, r: Any, capacity: Any, shape: Any) -> Any:
    return biomass * growth_rate(biomass / capacity, r, shape)


def growth_rate(depletion: Any, r: Any, shape: Any) -> Any:
    """g/B, at B/K."""
    if np.ndim(shape) == 0 and shape == 1:
        return r * (1 - depletion)
    logarithm = np.log(depletion)
    return -r * (logarithm if not np.any(shape) else np.expm1(shape * logarithm) / shape)


def peak(shape: Any) -> Any:
    """The share of K at which growth is greatest."""
    return np.exp(-np.where(shape == 0, 1, np.log1p(shape) / np.where(shape == 0, 1, shape)))
