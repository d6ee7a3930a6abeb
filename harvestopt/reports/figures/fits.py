"""A fitted production model: the fit, its residuals, the biomass, the catches and the stock's status."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from harvestopt.assessment.production import MODELS, growth
from harvestopt.assessment.result import Fit
from harvestopt.reports.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Figure,
    draw,
    legend,
    line_style,
    plain,
)

_LEAST_STOCK = 1e-6  # of K; Fox's growth has no value at zero


def fit_figure(fit: Fit) -> Figure:
    doubt = " (see its warnings)" if fit.warnings else ""
    panels = (_indices, _residuals, _biomass, _catches, _production, _kobe)
    return draw(
        f"{fit.name}: {MODELS[fit.model].title} model{doubt}", [partial(panel, fit) for panel in panels]
    )


def _by_year(axes: Axes, quantity: str) -> None:
    axes.set(xlabel="year", ylabel=quantity)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=True, steps=[1, 2, 5, 10]))
    legend(axes)


def _points(fit: Fit, values: object, axes: Axes, *, named: bool) -> None:
    for number, (name, rows) in enumerate(fit.residuals.assign(shown=values).groupby("index", sort=False)):
        style = {"color": line_style(number + 1)["color"], "marker": "os^vD"[number % 5], "markersize": 3.5}
        axes.plot(rows["year"], rows["shown"], linestyle="none", label=plain(name) * named, **style)


def _indices(fit: Fit, axes: Axes) -> None:
    axes.plot(fit.biomass, color="black", label="fitted")
    _points(
        fit,
        np.exp(fit.residuals["residual"]) * fit.biomass[fit.residuals["year"]].to_numpy(),
        axes,
        named=True,
    )
    axes.set_ylim(bottom=0)
    _by_year(axes, "index ÷ q, in units of biomass")


def _residuals(fit: Fit, axes: Axes) -> None:
    axes.axhline(0, color="black", linewidth=0.8)
    _points(fit, fit.residuals["residual"], axes, named=False)
    _by_year(axes, "residual of the log index")


def _biomass(fit: Fit, axes: Axes) -> None:
    history = fit.history
    axes.plot(fit.biomass, color=BLUE)
    if len(fit.draws):
        axes.fill_between(
            history.index, history["lower"], history["upper"], color=BLUE, alpha=0.2, label="95%"
        )
    axes.axhline(fit.intervals["estimate"]["B_msy"], color=GREY, linestyle="--", label="level for MSY")
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * fit.biomass.max()))
    _by_year(axes, "biomass")


def _catches(fit: Fit, axes: Axes) -> None:
    axes.bar(fit.history.index[:-1], fit.history["catch"].iloc[:-1], color=BLUE)
    axes.axhline(fit.msy, color=GREY, linestyle="--", label=f"MSY, {fit.msy:.5g}")
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * fit.history["catch"].max()))
    _by_year(axes, "catch")


def _production(fit: Fit, axes: Axes) -> None:
    r, capacity = fit.parameters[["r", "K"]]
    stock = np.linspace(_LEAST_STOCK, 1, 200) * capacity
    axes.plot(
        stock,
        growth(stock, r, capacity, fit.parameters.get("p", MODELS[fit.model].shape)),
        color=BLUE,
        label="growth",
    )
    axes.plot(
        fit.biomass, fit.history["catch"], "o-", color=GREY, linewidth=0.6, markersize=2.5, label="catches"
    )
    axes.set(xlabel="biomass", ylabel="per year")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=4))
    legend(axes)


def _kobe(fit: Fit, axes: Axes) -> None:
    status = fit.history[["B/Bmsy", "F/Fmsy"]].iloc[:-1]
    right, top = np.maximum(2, 1.1 * status.max())
    for across, up, colour in (
        ((0, 1), (1, top), VERMILION),
        ((1, right), (0, 1), GREEN),
        ((0, 1), (0, 1), ORANGE),
        ((1, right), (1, top), ORANGE),
    ):
        axes.fill_between(across, *up, color=colour, alpha=0.25, linewidth=0)
    axes.plot(*status.to_numpy().T, "o-", color="black", linewidth=0.8, markersize=2.5)
    for row, marker in ((0, "s"), (-1, "D")):
        axes.plot(
            *status.iloc[row],
            marker,
            color="white" if row == 0 else BLUE,
            mec="black",
            label=str(status.index[row]),
        )
    axes.set(
        xlabel="biomass ÷ level for MSY", ylabel="harvest rate ÷ rate for MSY", xlim=(0, right), ylim=(0, top)
    )
    legend(axes)
