"""`fit`: a production model from tables of catches and indices."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.assessment.common.specification import read_model, read_specification
from harvestopt.assessment.data.series import read_series
from harvestopt.assessment.estimation import estimate
from harvestopt.assessment.result import Fit
from harvestopt.models import limits
from harvestopt.models.errors import in_words
from harvestopt.models.inputs import fields

_EXAMPLES = {"simulated-stock": Path(__file__).parent / "simulated-stock.csv"}
_MOST_DRAWS = 100_000


class _Default(str):
    """It tells a model that was not named from one that was."""


_USUAL_MODEL = _Default("schaefer")


@np.errstate(all="ignore")
def fit(
    data: str | os.PathLike[str] | pd.DataFrame,
    model: str = _USUAL_MODEL,
    initial: str = "free",
    *,
    indices: str | os.PathLike[str] | pd.DataFrame | None = None,
    year: str | None = None,
    catch: str | Iterable[str] | None = None,
    index: str | Iterable[str] | None = None,
    sheet: str | None = None,
    draws: int = 200,
    seed: int = 0,
    process_error: float | str = 0,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    errors: Any = None,
    effort: str | Iterable[str] | None = None,
    where: Mapping[str, str | float] | None = None,
    years: tuple[int | None, int | None] | None = None,
) -> Fit:
    """Fit a production model to yearly catches and one or more abundance indices, in any units.

    For real data give `process_error="estimate"`. Without it the stock has no good and bad years, and the intervals are
    far too narrow.

    Parameters
    ----------
    data : path or DataFrame
        A table of years, catches and indices; or "simulated-stock", an example.
    model : {"schaefer", "fox", "pella-tomlinson"}
        By default the first, or the last if p is in `priors` or `fixed`.
    initial : {"free", "unfished"}
        "free" estimates the first year's biomass B0; "unfished" sets it to K.
    indices : path or DataFrame, optional
        A second table, if the indices are kept apart from the catches.
    year, catch, index, sheet : str, optional
        The names of the columns and of the worksheet, where the usual ones do not tell. `index` may be a list.
        So may `catch`, whose columns are then added up.
    draws : int, default 200
        The rows of `Fit.draws`. Without process error or priors they are a bootstrap, and 0 gives no intervals.
    seed : int, default 0
    process_error : "estimate" or float, default 0
        The standard deviation of the logarithm of a multiplier, with mean 1, on each next year's biomass.
    priors : mapping, optional
        Distributions, written as shocks are, for r, K, "B0/K", p, process_error, q or sigma. The others get weak ones.
    fixed : mapping, optional
        Values for any of those.
    errors : path, DataFrame, column or columns, optional
        The standard errors of the log indices, by year. Each index's sigma is then the error beyond them.
    effort : str or list of str, optional
        A column of effort, or one for each column of catch. The index is catch / effort.
    where : mapping, optional
        Only the rows with these values, such as {"Stock": "cod"}.
    years : (first, last), optional
        Only the rows of these years.

    Returns
    -------
    Fit

    Raises
    ------
    ProblemError
        If an argument is wrong, or the table cannot be read or is too short. The message names the row.
    SolveError
        If no stock within the limits of the search, or within the priors, can bear the catches.

    Examples
    --------
    >>> import harvestopt as ho
    >>> fit = ho.fit("simulated-stock", process_error="estimate")
    >>> round(fit.msy, -2), fit.warnings
    (1000.0, ())
    """
    known = [*dict(fields.items(priors, "priors")), *dict(fields.items(fixed, "fixed"))]
    model, initial = read_model(
        "pella-tomlinson" if model is _USUAL_MODEL and "p" in known else model, initial
    )
    draws = fields.whole_number(draws, "draws", least=0)
    seed = fields.whole_number(seed, "seed", least=0)
    limits.require_at_most(draws, _MOST_DRAWS, "draws", "A few hundred are enough.")
    source = _EXAMPLES.get(data, data) if isinstance(data, str) else data
    columns = {"year": year, "catch": catch, "index": index, "effort": effort, "errors": errors}
    series = read_series(source, indices, sheet=sheet, where=where, years=years, **columns)
    specification = read_specification(series, model, initial, process_error, priors, fixed)
    size = draws * max(series.indices.count().sum(), len(series.catch))
    limits.require_at_most(size, limits.VALUES, "draws × the length of the series", "Use fewer draws.")

    found = estimate(series, specification, draws, seed)
    estimates = found.intervals["estimate"]
    cases = found.cases.filter(["r", "K", "p", "B_next", "process_error"]).rename(columns={"B_next": "B"})
    held = [f"{name} = {value:g}" for name, value in specification.fixed.items() if name in known]
    name = (
        ", ".join(map(str, where.values()))
        if where
        else "stock"
        if isinstance(source, pd.DataFrame)
        else Path(source).stem
    )
    return Fit(
        name=name,
        model=specification.model,
        initial=initial,
        parameters=estimates.iloc[: estimates.index.get_loc("msy")].rename_axis(None),
        nll=found.nll,
        warnings=(*series.warnings, *found.warnings),
        intervals=found.intervals,
        history=found.history,
        residuals=found.residuals,
        draws=cases.drop(columns="process_error", errors="ignore")[:draws].rename_axis("scenario"),
        _notes=(
            series.notes[0],
            *found.notes,
            *[f"Fixed: {in_words(held)}."] * bool(held),
            *series.notes[1:],
        ),
        _posterior=cases if specification.is_sampled else None,
        _errors=series.errors if series.errors.any(axis=None) else None,
        _priors=dict(specification.priors),
        _fixed=dict(specification.fixed),
        _seed=seed,
    )
