"""A fitted production model: the fit, its residuals, the biomass, the catches, the stock's status and its outlook."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from harvestopt.assessment.common.production import MODELS, growth
from harvestopt.assessment.result import NO_PROCESS_ERROR_IN_BRIEF, Fit
from harvestopt.assessment.retrospective import Retrospective
from harvestopt.reports.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Figure,
    Panel,
    draw,
    legend,
    line_style,
    plain,
)

_MOST_LINES = 7  # each in a colour of its own
_LEAST_STOCK = 1e-6  # of K; Fox's growth has no value at zero


def fit_figure(fit: Fit) -> Figure:
    doubt = " (see its warnings)" if fit.warnings else ""
    caveat = f"\nThe band {NO_PROCESS_ERROR_IN_BRIEF}" if fit._caveat and len(fit.draws) else ""
    return draw(f"{fit.name}: {fit._title}{doubt}{caveat}", panels_of(fit))


def panels_of(fit: Fit) -> list[Panel]:
    return [partial(panel, fit) for panel in (_indices, _residuals, _biomass, _catches, _production, _kobe)]


def projection_figure(table: pd.DataFrame) -> Figure:
    title = f"{table.attrs['name']}: chances under constant catches\n{table.attrs['caveat']}"
    return draw(title.strip(), projection_panels(table))


def projection_panels(table: pd.DataFrame) -> list[Panel]:
    return [partial(_chances, table[name]) for name in table]


def retrospective_figure(check: Retrospective) -> Figure:
    return draw(
        f"{check.name}: the fit without its last years",
        [partial(_refitted, check, name) for name in check.rho.index],
    )


def _chances(chances: pd.Series, axes: Axes) -> None:
    table = chances.unstack("catch")
    shown = np.unique(np.linspace(0, table.shape[1] - 1, _MOST_LINES).round()).astype(int)
    for number, (catch, column) in enumerate(table.iloc[:, shown].items()):
        axes.plot(column, label=f"catch {catch:,.6g}", marker="o", markersize=2.5, **line_style(number))
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _by_year(axes, "P(B > Bmsy and F < Fmsy)" if chances.name == "both" else str(chances.name))


def _refitted(check: Retrospective, quantity: str, axes: Axes) -> None:
    for number, (end, history) in enumerate(check.histories[quantity].groupby("last_year", sort=False)):
        colour = line_style(number - 1)["color"] if number else "black"
        label = f"to {end}" if number < _MOST_LINES and quantity == "biomass" else None
        axes.plot(
            history.droplevel("last_year"), "o-", markevery=[-1], markersize=4, color=colour, label=label
        )
    axes.set_ylim(bottom=0)
    axes.set_title(f"rho = {check.rho[quantity]:+.2f}")
    _by_year(axes, quantity)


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
    if history["lower"].notna().any():
        label = "95%, if there is no process error" if fit._caveat else "95%"
        axes.fill_between(
            history.index, history["lower"], history["upper"], color=BLUE, alpha=0.2, label=label
        )
    axes.axhline(fit.intervals["estimate"]["B_msy"], color=GREY, linestyle="--", label="level for MSY")
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * fit.biomass.max()))
    _by_year(axes, "biomass")


def _catches(fit: Fit, axes: Axes) -> None:
    axes.bar(fit.history.index[:-1], fit.history["catch"].iloc[:-1], color=BLUE)
    if fit._has_msy:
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
