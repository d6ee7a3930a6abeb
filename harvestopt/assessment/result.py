"""A fitted production model, and what can be asked of it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from harvestopt.assessment.advice import problem_keys
from harvestopt.assessment.common.doubts import K_NOT_IDENTIFIED, MSY_FAR_OFF
from harvestopt.assessment.common.production import MODELS
from harvestopt.assessment.common.specification import read_specification
from harvestopt.assessment.data.series import Series
from harvestopt.assessment.projection import chances
from harvestopt.assessment.retrospective import Retrospective, retrospective
from harvestopt.models.errors import ProblemError
from harvestopt.models.printable import Printable
from harvestopt.models.problem.problem import Problem

NO_PROCESS_ERROR = (
    "The intervals assume no process error. Real stocks have good and bad years, and the intervals are then far too "
    'narrow: fit with process_error="estimate" (--process-error estimate).'
)
NO_PROCESS_ERROR_IN_BRIEF = 'assumes no process error, so far too certain; use process_error="estimate"'


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Printable):
    """A fitted production model, from `fit`.

    Attributes
    ----------
    name, model, initial : str
    parameters : pandas.Series
        r, K, B0, p for Pella-Tomlinson, q and sigma for each index, and process_error if there is any.
    msy, nll : float
        The maximum sustainable yield, and the negative log-likelihood. With process error or priors, these and
        all other estimates are posterior medians.
    warnings : tuple of str
    intervals : pandas.DataFrame
        `estimate`, `lower` and `upper`, at 95%.
    biomass : pandas.Series
    history : pandas.DataFrame
        By year, and for the year after.
    residuals : pandas.DataFrame
        A row for each observation.
    draws : pandas.DataFrame
        Of the posterior or the bootstrap, as changes to `to_problem()` for `scenarios`, `evaluate` and `best_rule`.
    """

    name: str
    model: str
    initial: str
    parameters: pd.Series
    nll: float
    warnings: tuple[str, ...]
    intervals: pd.DataFrame
    history: pd.DataFrame
    residuals: pd.DataFrame
    draws: pd.DataFrame
    _notes: tuple[str, ...]
    _posterior: pd.DataFrame | None = None  # the whole sample that `draws` is from
    _errors: pd.DataFrame | None = None  # this and the rest are to fit again
    _priors: Mapping[str, Any] | None = None
    _fixed: Mapping[str, float] | None = None
    _seed: int = 0

    @property
    def msy(self) -> float:
        return float(self.intervals["estimate"]["msy"])

    @property
    def biomass(self) -> pd.Series:
        """At the start of each year, and of the year after the last catch."""
        return self.history["biomass"]

    def to_frame(self) -> pd.DataFrame:
        return self.intervals.copy()

    def summary(self) -> str:
        lines = [
            f"{self.name}, {self._title}: {self._headline}",
            self._status,
            " ".join(self._notes),
            self._caveat,
        ]
        return "\n".join([*filter(None, lines), *(f"Warning: {warning}" for warning in self.warnings)])

    def __repr__(self) -> str:
        return f"{self.summary()}\n\n{self.intervals.to_string(float_format='{:.5g}'.format, na_rep='-')}"

    def to_problem(
        self,
        *,
        price: float = 1.0,
        cost: float = 0.0,
        discount_factor: float = 0.95,
        floor: float | None = None,
        flexibility: float = 0.25,
        horizon: float = math.inf,
        max_f: float | None = None,
        max_change: float | None = None,
    ) -> Problem:
        """The harvesting problem from next year's estimated stock. Its control `h` is the share of the stock caught.

        Any process error is its shock `process_error`.

        Parameters
        ----------
        price : float, default 1
            Of a unit of catch, when the catch is MSY.
        cost : float, default 0
            Of catching a unit from an unfished stock; it rises in proportion as the stock falls.
        discount_factor : float, default 0.95
        floor : float, optional
            A share of K, below which fishing may not take the stock. By default half the level for MSY.
        flexibility : float, default 0.25
            The percentage by which the price falls for each 1% of catch above MSY. It evens the catches.
        horizon : int or inf, default inf
            A finite one must end with the stock at its level for MSY, or above it.
        max_f : float, optional
            A cap on the harvest rate, as a multiple of Fmsy: 1 caps it at Fmsy.
        max_change : float, optional
            The share by which the catch may change in a year, starting from the last on record; 0.2 for 20%.

        Returns
        -------
        Problem

        Raises
        ------
        ProblemError
            If an argument is out of range, if the stock would never reach `floor`, or if `max_change` is too tight for
            `floor` and `max_f`.

        Examples
        --------
        >>> import harvestopt as ho
        >>> ho.fit("simulated-stock", draws=0).to_problem(floor=0.4).parameters["floor"]
        0.4
        """
        keys = problem_keys(
            MODELS[self.model],
            self.intervals["estimate"],
            self.history["catch"].iloc[-2],
            price=price,
            cost=cost,
            floor=floor,
            flexibility=flexibility,
            horizon=horizon,
            max_f=max_f,
            max_change=max_change,
        )
        lines = [
            f"A {self._title} fitted to {self.name}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return Problem(
            name=self.name,
            description="\n".join(lines),
            discount_factor=discount_factor,
            first_period=self.history.index[-1],
            **keys,
        )

    def project(self, catches: float | Iterable[float], years: int = 10, *, seed: int = 0) -> pd.DataFrame:
        """The chances of a stock above Bmsy, of a harvest rate below Fmsy, and of both, under constant catches.

        They cover the uncertainty in the parameters and in today's stock, and the process error to come.

        Parameters
        ----------
        catches : float or list of float
            Each is taken every year, from the year after the last catch on record.
        years : int, default 10
        seed : int, default 0

        Returns
        -------
        pandas.DataFrame
            By catch and year. The stock is that at the start of the year.

        Raises
        ------
        ProblemError
            If an argument is wrong, or the fit has no draws.

        Examples
        --------
        >>> import harvestopt as ho
        >>> table = ho.fit("simulated-stock", draws=20).project([500, 1500], years=10)
        >>> table["both"].unstack().iloc[:, -1].tolist()
        [1.0, 0.0]
        """
        cases = self.draws if self._posterior is None else self._posterior
        if not len(cases):
            raise ProblemError(
                'This fit has no draws to take chances over. Fit again with process_error="estimate".'
            )
        absent = {
            name: value
            for name, value in (("p", MODELS[self.model].shape), ("process_error", 0))
            if name not in cases
        }
        table = chances(cases.assign(**absent), self.history.index[-1], catches, years, seed)
        caveats = [NO_PROCESS_ERROR_IN_BRIEF] if self._caveat else []
        caveats += ["see the fit's warnings"] if self.warnings else []
        table.attrs = {"result": "projection", "name": self.name, "caveat": "; ".join(caveats)}
        return table.rename_axis(columns=table.attrs["caveat"] or None)

    def retrospective(self, years: int = 5) -> Retrospective:
        """Fit again without the last year, the last two, and so on, to see whether the latest estimates tend to be off.

        Parameters
        ----------
        years : int, default 5
            The most to leave out.

        Returns
        -------
        Retrospective
            Its `rho` is Mohn's rho.

        Raises
        ------
        ProblemError
            If too few years would be left.

        Examples
        --------
        >>> import harvestopt as ho
        >>> check = ho.fit("simulated-stock", initial="unfished", draws=0).retrospective(2)
        >>> bool(abs(check.rho["B/Bmsy"]) < 0.1)
        True
        """
        indices = self.residuals.pivot(index="year", columns="index", values="observed")
        indices = indices.reindex(self.history.index, columns=self.residuals["index"].unique())
        errors = pd.DataFrame(0.0, indices.index, indices.columns) if self._errors is None else self._errors
        series = Series(self.history["catch"].iloc[:-1], indices, errors)
        process_error = (self._fixed or {}).get("process_error", 0 if self._caveat else "estimate")
        specification = read_specification(
            series, self.model, self.initial, process_error, self._priors, self._fixed
        )
        return retrospective(self.name, series, specification, self.history, years, self._seed)

    @property
    def _title(self) -> str:
        return f"{'' if self._caveat else 'state-space '}{MODELS[self.model].title} model"

    @property
    def _caveat(self) -> str:
        return "" if "process_error" in self.parameters else NO_PROCESS_ERROR

    @property
    def _has_msy(self) -> bool:
        """Whether the data tell it."""
        return not any(warning.startswith((K_NOT_IDENTIFIED, MSY_FAR_OFF)) for warning in self.warnings)

    @property
    def _headline(self) -> str:
        msy = f"MSY {self.msy:.5g}" if self._has_msy else "the data do not tell the sustainable yield"
        if self._posterior is None:
            return f"{msy}, nll {self.nll:.8g}"
        _, lower, upper = self.intervals.loc["msy"]
        return msy + (f" (95%: {lower:.5g} to {upper:.5g})" if self._has_msy else "")

    @property
    def _status(self) -> str:
        if not self._has_msy:
            return ""
        last, estimate = self.history.index[-2], self.intervals["estimate"]
        return (
            f"The stock starts {last + 1} at {estimate['B/Bmsy']:.2f} of its level for MSY; "
            f"the harvest rate in {last} was {estimate['F/Fmsy']:.2f} of that for MSY."
        )
