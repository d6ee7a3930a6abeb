"""The catches and indices in a user's tables, and whether they make a time series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from harvestopt.assessment.data.errors import error_columns, read_errors
from harvestopt.assessment.data.headings import effort_column, holds_dates, index_columns, only_column
from harvestopt.assessment.data.rows import DataRows, read_rows, read_selection
from harvestopt.models.errors import ProblemError, briefly_listed, listed
from harvestopt.models.inputs import fields


class Series(NamedTuple):
    catch: pd.Series  # by consecutive year
    indices: pd.DataFrame  # over those years and the next; NaN in the gaps
    errors: pd.DataFrame  # likewise: the known standard errors of their logarithms, or 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def without_the_last(self, years: int) -> "Series":
        """As it stood so many years ago. An index that was then too short is left out."""
        indices = self.indices.iloc[:-years].copy()
        if self.indices.iloc[-1].isna().all():
            indices.iloc[-1] = np.nan
        indices = indices.loc[:, indices.count() >= 2]
        return Series(self.catch.iloc[:-years], indices, self.errors.loc[indices.index, indices.columns])


def read_series(
    data: Any,
    indices: Any = None,
    *,
    year: Any = None,
    catch: Any = None,
    index: Any = None,
    effort: Any = None,
    errors: Any = None,
    sheet: Any = None,
    where: Any = None,
    years: Any = None,
) -> Series:
    if isinstance(index, pd.DataFrame) or hasattr(index, "suffix"):
        raise ProblemError("index names columns. Pass a separate table as indices=.")
    fleets, named, efforts = (
        _headings(value, name) for name, value in (("catch", catch), ("index", index), ("effort", effort))
    )
    selection = read_selection(year, where, years)
    sheet = None if sheet is None else fields.text(sheet, "sheet")
    main = read_rows(data, selection, next(iter(fleets), None), sheet, main=True)
    caught = list(map(main.table.column, fleets)) or [only_column(main.table, "catch", None)]
    by_fleet = _columns(main, caught, "Give a catch of 0 or more")
    catches, warnings = _total_catch(main, by_fleet)

    rows = main if indices is None else read_rows(indices, selection)
    table = rows.table
    taken = [
        only_column(table, "year", selection.year),
        *error_columns(errors, rows),
        *caught * (rows is main),
    ]
    chosen_by = [name.casefold() for name in selection.where]
    free = [
        k
        for k, heading in enumerate(table.headings)
        if k not in taken and heading.casefold() not in chosen_by
    ]
    spent = list(map(table.column, efforts))
    columns = list(map(table.column, named))
    if not (columns or spent):
        undated = [k for k in free if not holds_dates(table, k, rows.years)]
        columns = index_columns(table, undated, apart=rows is not main)
    spent = spent if spent or columns else [effort_column(table, free)]
    observed = _columns(
        rows, columns, "An index must be above 0; for a gap leave the cell empty", positive=True
    )
    observed = pd.concat([observed, _catch_rates(by_fleet, catches, rows, spent)], axis=1)
    observed = _over_the_catches(observed, catches, warnings)
    known, about_errors = read_errors(errors, rows, observed, selection)

    unused = [table.headings[k] for k in free if k not in (*columns, *spent) and table.headings[k]]
    notes = [f"Catch: {' + '.join(map(listed, zip(by_fleet)))}, {catches.index[0]} to {catches.index[-1]}."]
    notes += about_errors + ([f"Not used: {briefly_listed(unused)}."] if unused else [])
    notes += main.notes + ([] if rows is main else rows.notes)
    return Series(catches, observed, known, tuple(notes), tuple(warnings))


def _headings(value: Any, where: str) -> tuple[str, ...]:
    names = fields.several(value, where, fields.text)
    if where != "index" and len({name.casefold() for name in names}) < len(names):
        raise ProblemError(f"{where} names a column twice, in {listed(names)}. Name each once.")
    return names


def _columns(rows: DataRows, columns: list[int], remedy: str, *, positive: bool = False) -> pd.DataFrame:
    """By year, with NaN in the gaps."""
    table, found = rows.table, {}
    for column in columns:
        name = table.headings[column]
        found[name] = values = table.numbers(column, gaps=True)
        for row in np.flatnonzero(values <= 0 if positive else values < 0).tolist():
            raise ProblemError(
                f'{table.place(row)}: "{name}" in {rows.years[row]} is {values[row]:g}. {remedy}.'
            )
    return pd.DataFrame(found, pd.Index(rows.years, name="year")).sort_index()


def _total_catch(rows: DataRows, by_fleet: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Blank years at either end are left out. A fleet catches nothing before its first year or after its last."""
    label, warnings = rows.table.label, []
    total = by_fleet.sum(axis=1, min_count=1).rename("catch")
    if not (total > 0).any():
        raise ProblemError(f"{label} has no catch above 0, so nothing shows how large the stock is.")
    total = total.loc[total.first_valid_index() : total.last_valid_index()]
    for name, catches in by_fleet.loc[total.index].items():
        active = catches.ffill().notna() & catches.bfill().notna()
        for year in catches.index[catches.isna() & (active | total.isna())]:
            place = rows.table.place(rows.years.tolist().index(year))
            raise ProblemError(f'{place}: "{name}" in {year} is missing. Give a catch of 0 or more.')
        if np.isnan(catches.iloc[0]) and active.any():
            rows.notes.append(f'"{name}" is blank before {active.idxmax()}, and is taken as 0.')
        if np.isnan(catches.iloc[-1]):
            warnings.append(
                f'"{name}" is blank at the end, and is taken as 0. If it is not yet known, end sooner with years=.'
            )
    for before in total.index[:-1][np.diff(total.index) > 1]:
        raise ProblemError(f"{label} has no row for {before + 1}. Give a catch for every year, 0 if none.")
    return total, warnings


def _catch_rates(
    by_fleet: pd.DataFrame, total: pd.Series, rows: DataRows, columns: list[int]
) -> pd.DataFrame:
    """Each fleet's catch over its own effort, or the total over one effort. A zero in either makes a gap."""
    efforts = _columns(rows, columns, "Give an effort of 0 or more")
    if len(columns) not in (0, 1, by_fleet.shape[1]):
        raise ProblemError(
            f"effort names {len(columns)} columns, but the catches are {listed(by_fleet)}. "
            "Give one effort for all, or one for each, in that order."
        )
    catches = by_fleet if len(columns) == by_fleet.shape[1] else total.to_frame()
    rates = pd.DataFrame(
        {
            f"{catch}/{effort}": catches[catch] / efforts[effort]
            for catch, effort in zip(catches, efforts, strict=False)
        },
        efforts.index,
    )
    return rates.where((rates > 0) & (rates < np.inf))


def _over_the_catches(observed: pd.DataFrame, catches: pd.Series, warnings: list[str]) -> pd.DataFrame:
    """The year after the last catch counts too, as an index is of the stock at the start of its year."""
    span = pd.RangeIndex(catches.index[0], catches.index[-1] + 2, name="year")
    if outside := observed.drop(span, errors="ignore").count().sum():
        warnings.append(f"{outside} index values lie outside the years of the catches, and are left out.")
    observed = observed.reindex(span)
    if few := list(observed.columns[observed.count() < 2]):
        warnings.append(f"An index needs two values or more, so {listed(few)} is left out.")
    return observed.drop(columns=few)
