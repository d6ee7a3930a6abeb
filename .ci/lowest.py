"""Print each dependency in pyproject.toml at the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"]:
    versions, semicolon, marker = requirement.partition(";")
    print(versions.replace(">=", "==") + semicolon + marker)
