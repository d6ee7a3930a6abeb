"""What a report says of a fit, before the advice that follows from it."""

import numpy as np
import pandas as pd

from harvestopt.assessment.result import Fit
from harvestopt.reports.figures import fits
from harvestopt.reports.figures.canvas import draw
from harvestopt.reports.html.pages import PageSection

_SHARES_OF_MSY = (0, 0.5, 0.75, 1, 1.25)
_YEARS_AHEAD = [1, 2, 5, 10]
_MEANINGS = {
    "r": "growth rate of a small stock",
    "K": "unfished biomass",
    "B0": "biomass in the first year",
    "p": "shape of the growth curve",
    "q": "index per unit of biomass",
    "sigma": "error of the log index",
    "process_error": "yearly error of the log biomass",
    "msy": "maximum sustainable yield",
    "B_msy": "biomass that gives it",
    "F_msy": "harvest rate that gives it",
    "B_next": "biomass next year",
    "B/Bmsy": "next year; below 1 is overfished",
    "F/Fmsy": "last year; above 1 is overfishing",
}


def assessment(fit: Fit) -> list[PageSection]:
    return [_findings(fit), _data_and_fit(fit), _status(fit)]


def _findings(fit: Fit) -> PageSection:
    section = PageSection("The assessment")
    section.say(f"By a {fit._title}: {fit._headline}. {fit._status}")
    meanings = [_MEANINGS.get(name) or _MEANINGS[name.split("_")[0]] for name in fit.intervals.index]
    if fit.intervals["lower"].notna().any():
        section.say("The intervals are at 95%" + (", if there is no process error." if fit._caveat else "."))
    section.table(fit.intervals.dropna(axis=1, how="all").assign(meaning=meanings), digits=4)
    return section


def _data_and_fit(fit: Fit) -> PageSection:
    section = PageSection("The data and the fit")
    section.say(" ".join(fit._notes))
    section.say(
        "Residuals should scatter about zero. A long run on one side means that the model misses something."
    )
    section.figure(draw("", fits.panels_of(fit)[:-1]))
    indices = fit.residuals.pivot(index="year", columns="index", values="observed")
    section.table(
        pd.concat([fit.history, indices], axis=1), digits=4, folded="The data and the estimates by year"
    )
    return section


def _status(fit: Fit) -> PageSection:
    section = PageSection("Status and outlook")
    section.say(
        "The Kobe plot follows the stock through the years. Green, at the lower right, is a healthy stock that is "
        "fished sustainably. Red, at the upper left, is a depleted stock that is fished too hard."
    )
    if not (fit._has_msy and (len(fit.draws) or fit._posterior is not None)):
        section.figure(draw("", fits.panels_of(fit)[-1:]))
        return section
    levels = [
        float(f"{catch:.3g}")
        for catch in (*np.multiply(_SHARES_OF_MSY, fit.msy), fit.history["catch"].iloc[-2])
    ]
    table = fit.project(sorted(levels), years=_YEARS_AHEAD[-1])
    section.figure(draw("", [fits.panels_of(fit)[-1], fits.projection_panels(table)[-1]]))
    section.say(
        "The chance of being in the green, if the same catch is taken every year. One row is last year's catch."
    )
    section.say(fit._caveat, kind="warning")
    chances = table["both"].unstack().iloc[:, np.subtract(_YEARS_AHEAD, 1)]
    section.table(chances.map("{:.0%}".format))
    return section
