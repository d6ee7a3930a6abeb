"""What the import rules in pyproject.toml cannot say."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_no_file_imports_itself_by_any_route():
    imports = grimp.build_graph(
        "harvestopt", cache_dir=None
    )  # with those inside functions and for types alone
    graph = {module: imports.find_modules_directly_imported_by(module) for module in imports.modules}
    assert "harvestopt.models.problem.problem" in graph["harvestopt.solvers.driver.solve"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))
