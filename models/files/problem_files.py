"""Problem files, and the catalogue of those that ship with the package."""

import os
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from harvestopt.models.errors import ProblemError, require_known, suggest
from harvestopt.models.files.tables import read_column
from harvestopt.models.files.text_files import read_text, user_path
from harvestopt.models.problem import fields
from harvestopt.models.problem.problem import Problem

_CATALOGUE = Path(__file__).parents[1] / "catalogue"


def catalogue() -> pd.DataFrame:
    """The problems that `load` knows by name.

    Returns
    -------
    pandas.DataFrame
        By name: each problem's states, controls, horizon, description and source.

    Raises
    ------
    ProblemError
        Only if a file of the installation is damaged.

    Examples
    --------
    >>> import harvestopt as ho
    >>> ho.catalogue().loc["ricker", "states"]
    'x, y'
    """
    problems = [load_problem(path) for path in _shipped().values()]
    return pd.DataFrame(
        [(", ".join(p.states), ", ".join(p.controls), p.horizon, p.description, p.source) for p in problems],
        index=pd.Index([problem.name for problem in problems], name="name"),
        columns=["states", "controls", "horizon", "description", "source"],
    )


def load_problem(path: Path) -> Problem:
    try:
        keys = _parsed(read_text(path))
    except ProblemError:
        raise
    except (ValueError, RecursionError) as error:
        raise ProblemError(
            f'"{path}" is not valid TOML: {error}. Equations go in quotes, and so do names with other '
            'letters than a to z; "harvestopt show ricker" prints a file to start from.'
        ) from None
    try:
        _check_placement(keys)
        if isinstance(parameters := keys.get("parameters"), dict):
            keys["parameters"] = {
                name: _resolve(name, value, path.parent) for name, value in parameters.items()
            }
        return Problem(**{"name": path.stem, **keys})
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None


def locate(source: str | os.PathLike[str]) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise ProblemError(f"load needs a catalogue name or a path, not a {type(source).__name__}.")
    shipped = _shipped()
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    path = user_path(source)
    if not os.path.exists(path):
        nearby = [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
        advice = suggest(source, [*shipped, *nearby], f"The catalogue has {', '.join(shipped)}.")
        raise ProblemError(f'"{source}" is neither a file nor in the catalogue. {advice}')
    return path


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # pasted text often has spaces that TOML does not count as such
        return tomllib.loads(text.replace("\u00a0", " "))


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_CATALOGUE.glob("*.toml"), key=lambda path: path.stem)}


def _check_placement(keys: dict[str, Any]) -> None:
    """TOML puts a key typed at the end of a file into the last table, where it would silently do nothing."""
    misplaced = ("horizon", "discount_factor", "first_period", "reward", "terminal_reward")
    for table, entries in keys.items():
        for key in (*misplaced, "constraints", "terminal_constraints", "signed_states"):
            if isinstance(entries, dict) and key in entries and key not in keys:
                raise ProblemError(
                    f"{key} stands inside [{table}]. Move it above the first [table], or rename it."
                )


def _resolve(name: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, dict):
        return value
    where = f'parameters["{name}"]'
    require_known(value, ("file", "column", "sheet"), f"a key of {where}")
    if "file" not in value:
        raise ProblemError(f'{where} names no file. Write {name} = {{file = "data.csv", column = "{name}"}}.')
    file = fields.text(value["file"], f"The file of {where}")
    column = fields.text(value.get("column", name), f"The column of {where}")
    return read_column(
        folder / file, column, fields.text(value.get("sheet", ""), f"The sheet of {where}") or None
    )
