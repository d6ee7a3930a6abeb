"""The standard errors of the log indices, by year: from columns beside the indices, or from a table of their own."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from harvestopt.assessment.data.headings import ERROR_WORDS, only_column, words_in
from harvestopt.assessment.data.rows import DataRows, Selection, read_rows
from harvestopt.models.errors import ProblemError, listed, require_known, suggest
from harvestopt.models.files.text_files import user_path
from harvestopt.models.inputs import fields

_LARGEST = 3  # a factor of 20 either way; more is surely an error of the index itself


def error_columns(errors: Any, rows: DataRows) -> list[int]:
    """Those of the indices' own table that `errors` names."""
    names = (
        errors.values()
        if isinstance(errors, Mapping)
        else errors
        if isinstance(errors, list | tuple)
        else [errors]
    )
    headings = [heading.casefold() for heading in rows.table.headings]
    return [
        headings.index(name.casefold())
        for name in names
        if isinstance(name, str) and name.casefold() in headings
    ]


def read_errors(
    errors: Any, rows: DataRows, indices: pd.DataFrame, selection: Selection
) -> tuple[pd.DataFrame, list[str]]:
    """Shaped as the indices, with 0 where none is given; and notes."""
    names = list(indices)
    if errors is None:
        return pd.DataFrame(0.0, indices.index, names), []
    if isinstance(errors, pd.DataFrame | os.PathLike) or (
        isinstance(errors, str) and not error_columns(errors, rows)
    ):
        if isinstance(errors, str) and not user_path(errors).exists():
            advice = suggest(errors, list(filter(None, rows.table.headings)))
            raise ProblemError(f'errors is "{errors}", which is neither a file nor a column. {advice}')
        rows = read_rows(errors, selection)
        given: Mapping[str, Any] = _matched_by_heading(rows, names, selection)
    elif isinstance(errors, Mapping):
        require_known(errors, names, "an index, so it has no errors")
        given = errors
    else:
        each = (
            [errors] * len(names)
            if isinstance(errors, Real)
            else fields.several(errors, "errors", lambda e, _: e)
        )
        if len(each) != len(names):
            raise ProblemError(
                f"errors names {len(each)} columns, but the indices are {listed(names)}. Give one for each, in order."
            )
        given = dict(zip(names, each, strict=True))
    table = pd.DataFrame({name: _of_one_index(given.get(name, 0), rows, indices[name]) for name in names})
    without = [name for name in names if name not in given]
    return table, [
        "Standard errors are given by year" + (f", but not for {listed(without)}." if without else ".")
    ]


def _matched_by_heading(rows: DataRows, names: list[str], selection: Selection) -> dict[str, str]:
    """A column has its index's heading, perhaps with a word such as "se". One index takes a lone column."""

    def stem(heading: str) -> str:
        return "".join(word for word in words_in(heading) if word not in ERROR_WORDS) + "".join(
            filter(str.isdigit, heading)
        )

    table, year = rows.table, only_column(rows.table, "year", selection.year)
    skipped = [name.casefold() for name in selection.where]
    headings = [h for k, h in enumerate(table.headings) if h and k != year and h.casefold() not in skipped]
    marked = [heading for heading in headings if ERROR_WORDS.intersection(words_in(heading))]
    matched = {}
    for name in names:
        found = [heading for heading in headings if stem(heading) == stem(name)]
        found = (
            [heading for heading in found if heading in marked]
            or (marked if len(names) == 1 else [])
            or found
        )
        found = found or (headings if len(names) == 1 else [])
        if len(found) != 1:
            raise ProblemError(
                f'{table.label} has {"several columns" if found else "no column"} of errors for the index "{name}" '
                f"among {listed(found or headings)}. Give it one with the heading of that index."
            )
        matched[name] = found[0]
    return matched


def _of_one_index(given: Any, rows: DataRows, index: pd.Series) -> pd.Series:
    if isinstance(given, str):
        values = pd.Series(rows.table.numbers(rows.table.column(given), gaps=True), rows.years).reindex(
            index.index
        )
        place = f'{rows.table.label}: the standard error "{given}"'
    else:
        values = pd.Series(fields.number(given, "errors"), index.index)
        place = f'The standard error of "{index.name}"'
    for year in index.index[index.notna() & ~values.between(0, _LARGEST)]:
        shown = "missing" if np.isnan(values[year]) else f"{values[year]:g}"
        raise ProblemError(
            f"{place} in {year} is {shown}. Give one from 0 to {_LARGEST} for each value of the index. "
            "It is of the index's logarithm, so a CV of 20% is about 0.2."
        )
    return values.where(index.notna(), 0.0)
