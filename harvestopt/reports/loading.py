"""`load`: a problem by name or from its file, or a saved result."""

import os
from typing import Any

from harvestopt.models.files.problem_files import load_problem, locate
from harvestopt.models.files.text_files import read_text


def load(source: str | os.PathLike[str]) -> Any:
    """The problem with this catalogue name or in this TOML file, or the result that `save` wrote as JSON."""
    path = locate(source)
    if path.suffix.lower() != ".json":
        return load_problem(path)
    from harvestopt.reports.archive import from_json

    return from_json(read_text(path, limit=None), f'"{path}"')
