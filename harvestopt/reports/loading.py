"""`load`: a problem by name or from its file, or a saved result."""

import os
from typing import Any

from harvestopt.models.files.text_files import read_text
from harvestopt.models.problem.problem_files import load_problem, locate


def load(source: str | os.PathLike[str]) -> Any:
    """Read a problem, or a saved result.

    Parameters
    ----------
    source : str or path
        A name in the `catalogue`, a TOML problem file, or a JSON file that `save` wrote.

    Returns
    -------
    Problem, or the result that was saved

    Raises
    ------
    ProblemError
        If there is no such problem or file, or the file cannot be read. The message names the place.

    Examples
    --------
    >>> import harvestopt as ho
    >>> ho.load("ricker").horizon
    79
    """
    path = locate(source)
    if path.suffix.lower() != ".json":
        return load_problem(path)
    from harvestopt.reports.archive import from_json

    return from_json(read_text(path, limit=None), f'"{path}"')
