"""What users' programs rely on. Names and arguments may be added here, never changed or removed."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import harvestopt as ho

TYPES = ["Comparison", "InfeasibleError", "Problem", "ProblemError", "Run", "Solution", "SolveError"]
VERBS = {
    "bifurcation": "problem name values controls * steps",
    "catalogue": "",
    "compare": "problem constants * methods starts time_limit",
    "evaluate": "problem policies * runs seed periods limit catch progress",
    "feedback": "problem * points ranges nodes time_limit",
    "fit": "data model initial * indices year catch index sheet draws seed",
    "fixed_points": "problem controls * algebra_seconds",
    "load": "source",
    "optimality_conditions": "problem",
    "phase_portrait": "problem controls * states orbits steps",
    "plot": "result",
    "receding_horizon": "problem lookahead",
    "reference_points": "problem catch",
    "report": "subject path * catch",
    "reproduce": "paper",
    "save": "result path",
    "scenarios": "problem changes * paths executor time_limit progress",
    "sensitivity": "solution",
    "simulate": "problem controls",
    "solve": "problem method * starts guess time_limit check options",
    "stability": "problem controls * at",
    "to_pyomo": "problem",
}


def test_the_public_names():
    assert sorted(ho.__all__) == sorted([*TYPES, *VERBS])
    assert all(inspect.isclass(getattr(ho, name)) for name in TYPES)


def test_the_arguments():
    for name, arguments in VERBS.items():
        positional, _, keywords = map(str.split, arguments.partition("*"))
        parameters = inspect.signature(getattr(ho, name)).parameters.values()
        assert [p.name for p in parameters if p.kind != p.KEYWORD_ONLY] == positional
        assert [p.name for p in parameters if p.kind == p.KEYWORD_ONLY] == keywords


def test_the_citation_has_this_version():
    assert f"\nversion: {ho.__version__}\n" in (Path(__file__).parents[1] / "CITATION.cff").read_text()


@pytest.mark.slow
def test_without_ipopt_the_error_gives_the_command_and_newton_works(tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise ImportError('no library')")
    command = [
        sys.executable,
        "-m",
        "harvestopt",
        "compare",
        "ricker",
        "--method",
        "ipopt",
        "--method",
        "newton",
    ]
    output = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "pip install cyipopt" in output
    assert "Only newton found an optimum" in output
