"""What the import rules in pyproject.toml cannot say."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp
import pytest

import harvestopt as ho

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for folder in ("models", "transcribe", "solvers", "harvestopt")
    for path in (ROOT / folder).rglob("*.py")
]


@pytest.fixture(scope="module")
def imports():
    """By module, with those inside functions and for types alone."""
    graph = grimp.build_graph("harvestopt", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


@pytest.fixture(scope="module")
def nodes():
    return [
        (path, node) for path in SOURCES for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def require_no_cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_no_file_imports_itself_by_any_route(imports):
    assert "harvestopt.models.problem.problem" in imports["harvestopt.solvers.driver.solve"]
    require_no_cycle(imports)


def test_imports_run_one_way_between_folders(imports):
    """The files at the top are layers of their own."""
    packages = {module.rpartition(".")[0] for module in imports}

    def folder(module):
        return module if module in packages or module.count(".") == 1 else module.rpartition(".")[0]

    graph = {folder(module): set() for module in imports}
    for module, imported in imports.items():
        graph[folder(module)] |= set(map(folder, imported)) - {folder(module), "harvestopt"}
    assert "harvestopt.solvers.search" in graph["harvestopt.solvers.driver"]
    require_no_cycle(graph)


def test_no_folder_has_more_than_fourteen_files():
    folder, count = Counter(path.parent for path in SOURCES).most_common(1)[0]
    assert count <= 14, folder


def test_no_two_classes_share_a_name(nodes):
    name, count = Counter(node.name for _, node in nodes if isinstance(node, ast.ClassDef)).most_common(1)[0]
    assert count == 1, name


def test_only_its_own_folder_reads_the_private_fields_of_a_problem(nodes):
    private = {name for name in vars(ho.load("ricker")) if name.startswith("_")}
    readers = {
        path.parent
        for path, node in nodes
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self"
    }
    assert readers == {ROOT / "models" / "problem"}
