"""The form that every method solves: next states that depend only on this period's states and controls."""

from harvestopt.models.parsed.model import Model
from harvestopt.models.reductions.lags import Lags
from harvestopt.models.reductions.schemes import Stepping

CHAIN = (Stepping, Lags)


def standard_form(model: Model) -> Model:
    for kind in CHAIN:
        if (reduction := kind(model)).accepts():
            model = reduction.apply()
    return model
