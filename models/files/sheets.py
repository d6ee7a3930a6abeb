"""Every way of cutting a file into rows of cells: each sheet of a workbook, or each delimiter of a text."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError, require_known
from harvestopt.models.files.cells import cleaned
from harvestopt.models.files.text_files import read_bytes, read_text

SPACES = " "
Row = tuple[object, list[object]]  # its number, and its cells


class Sheet(NamedTuple):
    name: str  # in a workbook
    delimiter: str  # in a text
    rows: list[Row]


def read_sheets(path: Path, only: str | None) -> list[Sheet]:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, only)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f'"{path}" is an old or a locked Excel workbook. Save it as .xlsx or .csv.')
    # A wrong guess at the code page cannot alter a number: at worst a heading is not found.
    text, sheets = read_text(path, fallback_encoding="cp1252"), []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            sheets.append(
                Sheet("", delimiter, [(reader.line_num, list(map(cleaned, row))) for row in reader])
            )
        except csv.Error as error:
            raise ProblemError(f'"{path}", line {reader.line_num}: {error}. Check its quotes.') from None
    words = (re.findall(r'"[^"]*"|[^ \t]+', line) for line in text.split("\n"))
    rows: list[Row] = [(k, [cleaned(word.strip('"')) for word in line]) for k, line in enumerate(words, 1)]
    return [*sheets, Sheet("", SPACES, rows)]


def _workbook(path: Path, content: bytes, only: str | None) -> list[Sheet]:
    from openpyxl import load_workbook

    sheets, count = [], 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values, formulas = (
                load_workbook(io.BytesIO(content), True, data_only=flag) for flag in (True, False)
            )
            require_known([only] if only else [], values.sheetnames, f'a sheet of "{path}"')
            for sheet in (sheet for sheet in values.worksheets if only in (None, sheet.title)):
                rows: list[Row] = []
                for each in (sheet, formulas[sheet.title]):
                    each.reset_dimensions()  # some programs record them wrongly
                for number, pair in enumerate(
                    zip(sheet.values, formulas[sheet.title].values, strict=True), 1
                ):
                    if (count := count + len(pair[0]) + 1) > limits.FILE_SIZE:
                        raise ProblemError(
                            f'"{path}" has over {limits.FILE_SIZE:,} cells. Is it the right file?'
                        )
                    # A formula that was never calculated must not pass for an empty cell.
                    rows.append(
                        (number, [cleaned(f if v is None else v) for v, f in zip(*pair, strict=True)])
                    )
                sheets.append(Sheet(sheet.title, "", rows))
    except ProblemError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise ProblemError(
            f'"{path}" cannot be read as a workbook ({error}). Save it as .xlsx or .csv.'
        ) from None
    return sheets
