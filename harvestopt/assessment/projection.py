"""The chances of a healthy stock and a safe harvest rate under constant catches: the Kobe strategy matrix."""

from typing import Any

import numpy as np
import pandas as pd

from harvestopt.assessment.common.production import growth, peak
from harvestopt.models import limits
from harvestopt.models.errors import ProblemError
from harvestopt.models.inputs import fields

CHANCES = ("P(B > Bmsy)", "P(F < Fmsy)", "both")


@np.errstate(all="ignore")
def chances(cases: pd.DataFrame, first_year: int, catches: Any, years: Any, seed: Any) -> pd.DataFrame:
    """`cases` has the columns r, K, p, B and process_error. Every catch meets the same shocks."""
    levels = list(dict.fromkeys(fields.several(catches, "catches", fields.number)))
    if not levels or min(levels) < 0:
        raise ProblemError(
            f"catches is {fields.brief(catches)}. Give one or more, each 0 or above, such as [800, 1000]."
        )
    years = fields.whole_number(years, "years", least=1)
    random = np.random.default_rng(fields.whole_number(seed, "seed", least=0))
    limits.require_at_most(len(levels) * years, limits.PROJECTED, "catches × years", "Use fewer.")
    r, capacity, shape, start, sigma = cases[["r", "K", "p", "B", "process_error"]].to_numpy().T
    catch = np.array(levels)[:, None]
    biomass, rows = np.tile(start, (len(levels), 1)), []
    for _ in range(years):
        healthy = biomass > capacity * peak(shape)
        safe = (catch < biomass * r / (1 + shape)) | (catch == 0)
        rows.append(np.mean([healthy, safe, healthy & safe], axis=-1))
        left = np.fmax(biomass + growth(biomass, r, capacity, shape) - catch, 0)  # an emptied stock stays so
        biomass = left * random.lognormal(-(sigma**2) / 2, sigma)
    index = pd.MultiIndex.from_product(
        [levels, range(first_year, first_year + years)], names=["catch", "year"]
    )
    return pd.DataFrame(np.transpose(rows, (2, 0, 1)).reshape(-1, len(CHANCES)), index, CHANCES)
