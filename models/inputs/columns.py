"""One column of a table, named in a problem as {file = "data.csv", column = "price"}."""

import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.files.cells import folded, is_missing, is_number
from harvestopt.models.files.tables import Table, read_table
from harvestopt.models.inputs import fields
from harvestopt.models.inputs.dating import is_calendar_year, is_time_heading, year_of


def file_source(given: Any, where: str) -> tuple[Path, str, str | None]:
    """The file, the column if one is named, and the sheet."""
    if not isinstance(given, Mapping):
        return Path(given), "", None
    require_known(given, ("file", "column", "sheet"), f"a key of {where}")
    if "file" not in given:
        raise ProblemError(f'{where} names no file. Write {{file = "data.csv", column = "its heading"}}.')
    file = (
        given["file"]
        if isinstance(given["file"], os.PathLike)
        else fields.text(given["file"], f"The file of {where}")
    )
    column, sheet = (fields.text(given.get(key, ""), f"The {key} of {where}") for key in ("column", "sheet"))
    return Path(file), column, sheet or None


def read_column(path: Path, column: str, sheet: str | None = None) -> pd.Series:
    """Indexed by the table's years, if it has one column of them."""
    table = read_table(path, lambda heading: folded(heading) == folded(column), sheet)
    values = table.column(column)
    return pd.Series(table.entries(values), years_of(table, [values]))


def read_labels(given: Mapping[str, Any], where: str) -> list[object]:
    """The cells of a column, as the members of a set. By default it is the first, after any that numbers the rows."""
    path, column, sheet = file_source(given, where)
    table = read_table(path, lambda heading: folded(heading) == folded(column) != "", sheet, named_rows=True)
    if column:
        return table.cells(table.column(column))
    first, second = table.cells(0), table.cells(1)
    if len(table.headings) < 2 or not (table.numbers_its_rows(0) and could_be_labels(second)):
        return first
    if is_number(second[0]) and list(map(year_of, first)) != list(map(year_of, second)):
        raise ProblemError(
            f'{where} could be the row names of {table.label}, or its column "{table.headings[1]}". '
            f'Say which, as in column = "{table.headings[1]}"; for the row names, give them a heading.'
        )
    return second


def could_be_labels(cells: list[object]) -> bool:
    """Whether they are all different, and are words or a run of whole numbers."""
    if not cells or len(set(cells)) < len(cells) or any(map(is_missing, cells)):
        return False
    if not any(map(is_number, cells)):
        return True
    numbers = [number for number in map(year_of, cells) if number is not None]
    return len(numbers) == len(cells) > 1 and max(numbers) - min(numbers) == len(cells) - 1


def years_of(table: Table, taken: Container[int]) -> pd.Index | None:
    """The column that dates the rows, if there is one among those that are not taken."""
    free = [k for k in range(len(table.headings)) if k not in taken]

    def holds_years(k: int) -> bool:
        cells = [cell for cell in table.cells(k) if cell != ""]
        return 2 * sum(map(is_calendar_year, cells)) > len(cells)

    def is_no_quantity(k: int) -> bool:
        cells = list(dict.fromkeys(table.cells(k)))
        return table.is_unheaded(k) or not any(map(is_number, cells)) or could_be_labels(cells)

    times = [k for k in free if is_time_heading(table.headings[k])]
    if len(times) > 1:  # "year" beside "season" or "date"
        times = sorted(filter(holds_years, times), key=lambda k: any(map(is_number, table.cells(k))))
    if not (times := times or [k for k in free if holds_years(k) and is_no_quantity(k)]):
        return None
    years = pd.Index(table.cells(times[0]), dtype=object, name="year")
    if "" in years and any(map(is_number, years)):  # a year written once for its months
        return pd.Index(years.to_series().mask(years == "").ffill())
    return years
