"""Every way of cutting a file into rows of cells: each sheet of a workbook, or each delimiter of a text."""

import csv
import io
import re
import warnings
import zipfile
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.files.cells import cleaned
from harvestopt.models.files.text_files import read_bytes, read_text

SPACES = " "
_TOO_LARGE = "Delete the unused rows and columns, or save the table as .csv."
_OPENING = 20_000  # characters, in which a format shows itself
_ASSESSMENT_FORMATS = {
    # A title; the sex and the kind of data; the years; the ages; and the layout.
    "the Lowestoft format": re.compile(
        r".*\n[ \t]*\d[ \t]+\d{1,2}\b.*\n[ \t]*\d{4}[ \t]+\d{4}\b.*\n[ \t]*\d{1,2}[ \t]+\d{1,3}\b.*\n[ \t]*\d[ \t]*\n"
    ),
    "the format of Stock Synthesis's wtatage.ss": re.compile(
        r"(.*\n)*?#.*\bseas\w*\s+(sex|gender)\s.*\bfleet\b", re.IGNORECASE
    ),
}
Row = tuple[object, list[object]]  # its number, and its cells


class Sheet(NamedTuple):
    name: str  # in a workbook
    delimiter: str  # in a text
    rows: list[Row]
    quoted: bool = False  # every line starts with a quote, as R writes row names


def read_sheets(path: Path, only: str | None) -> list[Sheet]:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, only)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f'"{path}" is an old or a locked Excel workbook. Save it as .xlsx or .csv.')
    # A wrong guess at the code page cannot alter a number: at worst a heading is not found.
    text, sheets = read_text(path, fallback_encoding="cp1252"), []
    _refuse_assessment_formats(path, text)
    quoted = all(line.startswith('"') for line in text.splitlines() if line and not line.startswith("#"))
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            sheets.append(
                Sheet("", delimiter, [(reader.line_num, list(map(cleaned, row))) for row in reader], quoted)
            )
        except csv.Error as error:
            raise ProblemError(f'"{path}", line {reader.line_num}: {error}. Check its quotes.') from None
    words = (re.findall(r'"[^"]*"|[^ \t]+', line) for line in text.split("\n"))
    rows: list[Row] = [(k, [cleaned(word.strip('"')) for word in line]) for k, line in enumerate(words, 1)]
    return [*sheets, Sheet("", SPACES, rows, quoted)]


def _refuse_assessment_formats(path: Path, text: str) -> None:
    for name, pattern in _ASSESSMENT_FORMATS.items():
        if pattern.match(text[:_OPENING]):
            raise ProblemError(
                f'"{path}" is in {name}, which is not read. Save it as .csv with a row for each year, and the '
                "headings year, 1, 2, and so on for the ages."
            )


def _workbook(path: Path, content: bytes, only: str | None) -> list[Sheet]:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            has_formulas = _has_formulas(path, content)
            values = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            formulas = load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
            require_known([only] if only else [], values.sheetnames, f'a sheet of "{path}"')
            return [
                Sheet(sheet.title, "", _rows(path, sheet, formulas and formulas[sheet.title]))
                for sheet in values.worksheets
                if only in (None, sheet.title)
            ]
    except ProblemError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise ProblemError(
            f'"{path}" cannot be read as a workbook ({error}). Save it as .xlsx or .csv.'
        ) from None


def _has_formulas(path: Path, content: bytes) -> bool:
    """Also refuses a workbook that is small only because it packs well."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        size = sum(part.file_size for part in parts)
        limit = max(limits.WORKBOOK_CONTENT, limits.WORKBOOK_PACKING * len(content))
        limits.require_at_most(size, limit, f'The unpacked size of "{path}"', _TOO_LARGE)
        return any(re.search(rb"<(\w+:)?f[ >/]", archive.read(part)) for part in parts)


def _rows(path: Path, sheet: Any, formulas: Any) -> list[Row]:
    """The rows that are not empty. A formula that was never calculated must not pass for an empty cell."""
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # some programs record them wrongly
    rows: list[Row] = []
    count = 0
    for number, (cells, written) in enumerate(
        zip_longest(sheet.rows, formulas.values if formulas else ()), 1
    ):
        count += len(cells) + 1
        limits.require_at_most(count, limits.FILE_SIZE, f'The number of cells in "{path}"', _TOO_LARGE)
        row = [cell.value for cell in cells]
        for k, formula in enumerate(written or ()):
            if row[k] is None and cells[k].data_type != "str":  # that type marks a formula that gave ""
                row[k] = formula
        if row.count(None) < len(row):
            rows.append((number, list(map(cleaned, row))))
    return rows
