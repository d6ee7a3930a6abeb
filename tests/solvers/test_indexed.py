"""Indexed problems in every verb, and at sizes that no one would write out."""

import indexed_problems
import numpy as np
import openpyxl
import pyomo.environ as pyo
import pytest
from examples import CASES, ages, case, solved
from scipy import sparse
from typer.testing import CliRunner

import harvestopt as ho
from harvestopt.cli import app
from harvestopt.models.compiled import kernel
from harvestopt.models.compiled.horizon import Horizon
from harvestopt.models.expressions.interpreter import Interpreter
from harvestopt.models.problem.problem import model_of
from harvestopt.solvers.certificate.cholesky import Triangle, are_positive_definite, with_long_rows_split
from harvestopt.solvers.certificate.curvature import DEGENERATE, SADDLE, STRICT
from harvestopt.solvers.given import follow


def patches(count, **keys):
    return ho.Problem(
        **indexed_problems.patches(count, neighbours=keys.pop("neighbours", 1), periods=6) | keys
    )


@pytest.mark.parametrize(
    ("name", "objective"),
    [("ages", 34358114.07), ("coast", 8.631713025), ("last-quota", 1245.157446), ("rebuilding", 0.736407818)],
)
def test_the_known_answers(name, objective):
    assert solved(f"cases/indexed/{name}").objective == pytest.approx(objective, rel=1e-8)


def test_the_known_paths():
    efforts = solved("cases/indexed/coast").by_member("h").loc[10]
    assert efforts.tolist() == pytest.approx([0.156862, 0, 0.384616, 0.172691], abs=1e-6)
    assert solved("cases/indexed/rebuilding").states["x"][[6, 7]].tolist() == pytest.approx([0.6, 0.6])
    indexed, plain = solved("cases/indexed/ages"), solved("age-structured")
    assert np.allclose(indexed.by_member("costate_N"), plain.costates, rtol=1e-6)


def test_one_name_as_a_table():
    run = ho.simulate(ages(definitions={"y[age, reef]": "age*N[1]"}, first_period=2030))
    assert run.by_member("N").loc[2030].to_dict() == {1: 3, 2: 2, 3: 1}
    assert run.by_member("N").columns.name == "age"
    assert run.by_member("y")[2, "bay"].equals(run.to_frame()["y[2,bay]"])
    with pytest.raises(ho.ProblemError, match=r'"F" is not an indexed name.*"N", "y"'):
        run.by_member("F")


def test_controls_are_given_as_the_problems_values_are():
    coast, solution = case("indexed/coast"), solved("cases/indexed/coast")
    for controls in (solution.controls, {"h": solution.by_member("h").iloc[:, ::-1]}):
        assert ho.simulate(coast, controls).objective == pytest.approx(solution.objective)
    by_member = ho.simulate(coast, {"h[north]": 0.1, "h[bay]": 0.2, "h[south]": 0.1}).objective
    for controls in ({"h": [0.1, 0, 0.2, 0.1]}, {"h[bay]": 0.2, "h[reef]": 0.1}):  # the reserve stays closed
        assert ho.simulate(coast, controls).objective == by_member
    rivals = {"listed": lambda state: [0.1, 0, 0.2, 0.1], "named": lambda state: {"h": 0.1, "h[bay]": 0.2}}
    table = ho.evaluate(coast, rivals, limit={"x[reef]": 0.1}).to_frame()
    assert table["mean"].tolist() == pytest.approx([by_member] * 2)


def test_scenarios_vary_members_zeros_and_whole_names():
    problem = patches(4, constraints=None)
    for name in ("K[2]", "x[3]", "drift[1,2]", "drift[1, 3]", "K[patch]", "x"):
        table, values = "states" if name[0] == "x" else "parameters", [0.3, 0.5]
        expected = [
            ho.solve(problem.replace(**{table: {name: value}}), "newton").objective for value in values
        ]
        assert ho.scenarios(problem, {name: values})["objective"].tolist() == pytest.approx(
            expected, rel=1e-9
        )
        assert expected[0] != expected[1]
    with pytest.raises(ho.ProblemError, match='"9" is not a member of patch'):
        ho.scenarios(problem, {"K[9]": [1]})


def test_the_pyomo_model_names_members():
    coast = case("indexed/coast")
    model = ho.to_pyomo(coast)
    model.parameter["drift[north,cape]"], model.state["x[bay]", 0] = 0.2, 0.7
    changed = coast.replace(parameters={"drift[north,cape]": 0.2}, states={"x[bay]": 0.7})
    solution = ho.solve(model)
    assert solution.objective == pytest.approx(ho.solve(changed).objective)
    assert str(solution.problem) == str(changed)


def test_the_command_line_names_members(tmp_path):
    settings = [
        "--set=drift[north,cape]=0.2",
        "--set=x=0.7",
        "--set=h[bay]=0:0.1",
        "--set=reef=north,cape,bay",
    ]
    words = ["compare", str(CASES / "indexed/coast.toml"), *settings, "--constant=h[north]=0.01,h[bay]=0.02"]
    assert CliRunner().invoke(app, [*words, f"--out={tmp_path / 'c.json'}"]).exit_code == 0
    comparison = ho.load(tmp_path / "c.json")
    assert comparison.problem.parameters["drift[north,cape]"] == 0.2
    assert list(comparison.problem.controls.values()) == [(0, 0.8), (0, 0), (0, 0.1)]
    assert "h[north]=0.01, h[cape]=0, h[bay]=0.02" in comparison.solutions


@pytest.mark.slow
def test_a_max_min_and_a_switch_for_each_member():
    problem = patches(2, constraints=None).replace(
        states={"least[patch]": 9},
        controls={"open[patch]": {"values": [0, 1]}},
        definitions={"catch[patch]": "open[patch]*h[patch]*x[patch]"},
        dynamics={"least[patch]": "min(least[patch], catch[patch])"},
        reward="0",
        terminal_reward="sum(least[i] for i in patch)",
        horizon=3,
    )
    catches = ho.solve(problem).by_member("catch")[:-1]
    assert np.ptp(catches, axis=0).max() < 1e-7 < catches.min().min()


def test_summaries_and_figures_do_not_list_every_member():
    problem = patches(40, constraints=["x[patch] >= 0.7*K[patch]"], states={"x[patch]": 0.9})
    comparison = ho.compare(problem, [0.1])
    for result in (comparison, comparison.best, ho.simulate(problem, {"h": 0.9})):
        assert repr(result).count("[") < 40
    assert "h[patch]=0.1" in comparison.solutions
    labels = {axes.get_ylabel() for axes in ho.plot(comparison).axes}
    assert {"patch", "state x", "control h"} <= labels
    assert len(labels) < 8


@pytest.mark.slow
def test_a_report_typesets_the_indexed_form(tmp_path):
    ho.report(solved("many-ages"), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<mi>survivors</mi>") == 5
    assert "<mo>∑</mo><mrow><mi>a</mi>" in page


def test_optimality_conditions_are_by_member_or_say_why_not():
    conditions = ho.optimality_conditions(
        ages(reward="F*N[2, t-1] - F^2", history={"N": 1}, controls={"F": (0, "w[1]")})
    )
    assert "λ_N[2,t] = λ_(N[2,t-1])[t+1] + λ_N[3,t+1]*exp(-F[t])" in conditions.summary()
    assert "F[t] = w[1] if" in conditions.summary()
    assert "N_{2,t-1}" in conditions.to_latex()
    with pytest.raises(ho.ProblemError, match="not given in indexed form, since"):
        ho.optimality_conditions(patches(20))


@pytest.mark.slow
def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "<b>bay</b>", "$\\frac$", "007", "a_b%", "x:y/z", "ok"]
    keys = {
        "states": {"x[reef]": 1},
        "controls": {"h[reef]": (0, 1)},
        "dynamics": {"x[reef]": "1 - h[reef]/2"},
    }
    problem = ho.Problem(
        sets={"reef": labels}, reward="sum(h[i]*x[i] - h[i]^2 for i in reef)", horizon=2, **keys
    )
    for each in (problem, problem.replace(sets={"reef": labels[:3]})):
        comparison = ho.compare(each, [{"h[=1+1]": 0.1}])
        ho.plot(comparison).savefig(tmp_path / "figure.png", dpi=30)
        ho.save(comparison, tmp_path / "comparison.xlsx")
    ho.report(comparison, tmp_path / "report.html")
    assert "<b>bay" not in (tmp_path / "report.html").read_text("utf-8")
    assert r"\text{\$\textbackslash{}frac\$}" in ho.optimality_conditions(each).to_latex()
    table = ho.solve(problem).by_member("x")
    for ending in ("xlsx", "csv", "json"):
        ho.save(table, tmp_path / f"table.{ending}")
    assert [
        (c.value, c.data_type) for c in openpyxl.load_workbook(tmp_path / "table.xlsx").active[1][1:]
    ] == [(label, "s") for label in labels]
    assert (tmp_path / "table.csv").read_text().startswith("period,'=1+1,")
    assert list(ho.load(tmp_path / "table.json")) == labels


@pytest.mark.parametrize("neighbours", [1, None])
def test_a_repeated_equation_is_differentiated_once_and_rightly(neighbours, monkeypatch):
    reward = "sum((2 + min(catch[i], 0.2))^K[i] - cost[i]*h[i]^2 for i in patch) - 3*sqrt(x[1]*x[2]) - t"
    problem, scales, hessian_of = patches(15, neighbours=neighbours, reward=reward), [], kernel.hessian_of
    monkeypatch.setattr(
        kernel, "hessian_of", lambda graph: scales.append(len(graph.outputs)) or hessian_of(graph)
    )
    step = Horizon(model_of(problem), 6).step
    for name, extra in (("jacobian", 0), ("hessian", 16)):
        rows, matrices = (
            np.random.default_rng(0).uniform(0.1, 1, (3, 31 + step.kinks + extra)),
            np.zeros((2, 3, 31, 31)),
        )
        for matrix, evaluator in zip(matrices, (step, Interpreter(step.graph)), strict=True):
            derivative = getattr(evaluator, name)
            matrix[:, derivative.i, derivative.j] = derivative.values(rows)
        assert np.allclose(*matrices, rtol=1e-11, atol=1e-13)
    assert set(scales) == {1}
    assert len(scales) < 8


@pytest.mark.parametrize("shift", [0.02, -0.02])
def test_splitting_long_rows_keeps_the_verdict_on_curvature(shift):
    random, count = np.random.default_rng(0), 300
    rows, diagonal = random.uniform(0.5, 1, (2, count)), np.append([-1, 0.5], random.uniform(1, 2, count - 2))
    basis = np.linalg.svd(rows)[2][2:].T
    diagonal += shift - np.linalg.eigvalsh(basis.T * diagonal @ basis)[0]
    split = with_long_rows_split(sparse.csr_array(rows))
    assert np.diff(split.indptr).max() < 30
    lower = sparse.tril(
        1e6 * split.T @ split + sparse.diags_array(np.pad(diagonal, (0, split.shape[1] - count)))
    )
    triangle = Triangle(lower.data, lower.row, lower.col)
    assert are_positive_definite(triangle, np.array([0, split.shape[1]])).tolist() == [shift > 0]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "neighbours"), [(160, 1), (62, None)])
def test_a_wide_problem_is_certified_and_the_sweep_agrees(count, neighbours):
    problem = patches(count, neighbours=neighbours, horizon=3)
    capped, free = ho.solve(problem), problem.replace(constraints=None)
    assert (capped.certificate.second_order, capped.message) == ("strict local maximum", "")
    assert capped.by_member("catch").sum(axis=1).max() == pytest.approx(0.17 * count)
    assert ho.solve(free).objective == pytest.approx(ho.solve(free, "sweep").objective, rel=1e-9)


@pytest.mark.parametrize(("curvature", "verdict"), [(-1, STRICT), (0, DEGENERATE), (1, SADDLE)])
@np.errstate(all="ignore")
def test_curvature_is_judged_in_a_wide_period(curvature, verdict):
    reward = f"sum((h[i] - 0.4)^2*({curvature} if i == 77 else -1) for i in patch)"
    horizon, controls = (
        Horizon(model_of(patches(320, horizon=2, reward=reward, constraints=None)), 2),
        np.full((2, 320), 0.4),
    )
    assert follow(horizon, controls, [], optimal=True)[0].certificate.second_order == verdict


def test_the_best_constants_of_many_controls():
    problem = patches(
        14,
        controls={"h[patch]": (0, "0.8*open"), "h[3]": (0, 0)},
        parameters=indexed_problems.patches(14)["parameters"] | {"open": [1, 1, 0, 1, 1, 1]},
    )
    model = ho.to_pyomo(problem)
    model.same = pyo.ConstraintList()
    for name in problem.controls:
        for t in (1, 3, 4, 5) if name != "h[3]" else ():
            model.same.add(model.control[name, t] == model.control[name, 0])
    assert ho.solve(problem, "constant").objective == pytest.approx(ho.solve(model).objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "neighbours", "objective"), [(500, 1, 1385.042075), (100, None, 276.8848193)]
)
def test_the_largest_solve_by_default(count, neighbours, objective):
    solution = ho.solve(patches(count, neighbours=neighbours, horizon=40))
    assert solution.objective == pytest.approx(objective, rel=1e-8)
    assert ho.simulate(solution.problem, solution.controls).objective == pytest.approx(objective, rel=1e-8)


@pytest.mark.slow
def test_thresholds_in_many_patches_are_each_searched():
    keys = {
        "controls": {"h[p]": (0, 0.7)},
        "dynamics": {"x[p]": "x[p] + (0.8 if x[p] >= 0.5 else 0.2)*x[p]*(1 - x[p]) - h[p]*x[p]"},
        "reward": "sum(h[i]*x[i] - 0.1*h[i]^2 for i in p)",
        "horizon": 8,
    }
    alone = [ho.solve(ho.Problem(sets={"p": [0]}, states={"x[p]": x}, **keys)).objective for x in (0.2, 0.4)]
    together = ho.solve(ho.Problem(sets={"p": range(14)}, states={"x[p]": [0.2, 0.4] * 7}, **keys))
    assert together.objective == pytest.approx(7 * sum(alone), rel=1e-6)
