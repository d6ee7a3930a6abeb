"""A result's table as CSV, a workbook, Parquet or LaTeX. In each, the user's text stays text."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from harvestopt.assessment.result import Fit
from harvestopt.comparison import Comparison
from harvestopt.models.printable import Printable
from harvestopt.solvers.solution import Solution

_FORMULA = re.compile(r"\s*[-+=@](?![0-9.]+$)")


def _frame(result: Any) -> pd.DataFrame:
    return result if isinstance(result, pd.DataFrame) else result.to_frame()


def with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """The frame with each piece of text in it changed, its labels included."""

    def changed(value: Any) -> Any:
        if isinstance(value, tuple):
            value = ", ".join(
                f"{entry:.6g}" if isinstance(entry, float | complex) else str(entry) for entry in value
            )
        return change(value) if isinstance(value, str) else value

    frame = frame.rename(index=changed, columns=changed).rename_axis(index=changed)
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        frame[column] = frame[column].map(changed)
    return frame


def write_csv(result: Any, file: Path) -> None:
    # A spreadsheet would run text that starts like a formula.
    with_text(_frame(result), lambda text: f"'{text}" if _FORMULA.match(text) else text).to_csv(file)


def write_workbook(result: Any, file: Path) -> None:
    sheets = {"comparison" if isinstance(result, Comparison) else "result": _frame(result)}
    if isinstance(result, Comparison):
        for label, solution in result.solutions.items():
            sheets[label if len(label) <= 31 else f"{label[:26]} ({len(sheets)})"] = solution.to_frame()
    if isinstance(result, Solution) and len(result.certificate.binding):
        sheets["binding"] = result.certificate.binding
    if isinstance(result, Fit):
        sheets |= {"history": result.history, "residuals": result.residuals, "draws": result.draws}
    if isinstance(result, Printable):
        sheets["summary"] = pd.DataFrame({"summary": result.summary().splitlines()})
    if isinstance(result, Printable) and hasattr(result, "problem"):
        sheets["problem"] = pd.DataFrame({"problem file": str(result.problem).splitlines()})
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            with_text(frame, lambda text: re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text)).to_excel(
                writer,
                sheet_name=name,
                index=name not in ("binding", "residuals", "summary", "problem"),
                freeze_panes=(1, 0),
            )
            for cells in writer.sheets[name].columns:
                longest = max(len(cell.value) if isinstance(cell.value, str) else 0 for cell in cells)
                writer.sheets[name].column_dimensions[cells[0].column_letter].width = min(
                    max(longest + 2, 13), 100
                )
                for cell in cells:
                    if cell.data_type == "f":  # text that starts with "=" stays text
                        cell.data_type = "s"


_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",
        '"': "''",
    }
    | {sign: f"${sign}$" for sign in "<>|"}
)


def write_latex(result: Any, file: Path) -> None:
    if isinstance(result, Printable) and hasattr(result, "to_latex"):
        file.write_text(f"% Needs \\usepackage{{amsmath}}\n{result.to_latex()}", encoding="utf-8")
        return
    frame = with_text(_frame(result), lambda text: text.translate(_LATEX)).reset_index()
    layout = "".join(
        "p{5cm}" if column in ("note", "item", "closed_form") else "r" if kind.kind in "fi" else "l"
        for column, kind in frame.dtypes.items()
    )
    table = frame.to_latex(
        index=False,
        escape=False,
        na_rep="",
        float_format="{:.7g}".format,
        column_format=layout,
        longtable=len(frame) > 40,
    )
    file.write_text(f"% Needs \\usepackage{{booktabs, longtable}}\n{table}", encoding="utf-8")


def write_parquet(result: Any, file: Path) -> None:
    with_text(_frame(result), str).to_parquet(file)
