"""Fixed points, stability tests, bifurcations and phase portraits."""

import math

import numpy as np
import pytest
import sympy
from examples import case, stock

import harvestopt as ho
from harvestopt.analysis.criteria import gershgorin_bounds, jury_conditions

TABLE_1 = {"parameters": {"d1": 0.16, "d2": 0.42, "a2": 0.73, "a1": 0.79, "s": 0.5}}
LOGISTIC = stock("r*x*(1 - x)", parameters={"r": 3}, x=0.3)


def numeric(problem, controls=None):
    return ho.fixed_points(problem, controls, algebra_seconds=0)


@pytest.mark.parametrize(
    ("name", "changes", "controls", "count", "point", "radius"),
    [
        (
            "stage-structured",
            {"parameters": {"b": 0.45, "f": 0.45}},
            {"h": 0.1},
            3,
            (1.214204, 0.383085, 0.574627),
            0.975906,
        ),
        ("ricker", {}, {}, 3, (0.454545, 0.327906), 0.843580),
        ("fractional", TABLE_1, {"h": 0.18}, 3, (1.852007, 0.447529, 0.128461), 0.998229),
        ("food-chain", {}, {"e1": 0.1, "e2": 0.1}, 4, (5.799998, 0.21, 1.139), 0.999715),
    ],
)
def test_the_papers_stable_points(name, changes, controls, count, point, radius):
    table = numeric(ho.load(name).replace(**changes), controls)
    (sink,) = table[table["kind"] == "sink"].itertuples(index=False)
    assert len(table) == count
    assert (*sink[: len(point)], sink.spectral_radius) == pytest.approx((*point, radius), abs=1e-6)


def test_a_second_interior_point_far_from_the_start():
    far = numeric(ho.load("fractional").replace(**TABLE_1), {"h": 0.18}).iloc[-1]
    assert (far["x1"], far["x2"], far["x3"]) == pytest.approx((32.2144, 7.784457, 2.234493), abs=1e-6)
    assert far["kind"] == "saddle"


@pytest.mark.parametrize(("capacity", "start"), [(1, 0.22), (3e9, 1e9), (1e-8, 1e-8), (1e7, 1), (1e4, 0)])
def test_every_point_in_any_units(capacity, start):
    table = numeric(stock("x + 0.3*x*(x/(0.2*K) - 1)*(1 - x/K)", parameters={"K": capacity}, x=start))
    assert (table["x"] / capacity).tolist() == pytest.approx([0, 0.2, 1])
    assert table["kind"].tolist() == ["sink", "source", "sink"]


def test_a_continuum_is_one_row_and_a_fold_is_not_one():
    table = numeric(ho.load("ricker").replace(parameters={"c": 1}))
    (line,) = table[table["continuum"]].itertuples()
    assert (line.x, line.kind, len(table)) == (0, "non-hyperbolic", 3)
    fold = numeric(stock("x + x*(1 - x) - h"), {"h": 0.25})
    assert (fold["x"].tolist(), fold["continuum"].tolist()) == ([pytest.approx(0.5)], [False])
    assert fold["kind"][0] == "non-hyperbolic"


def test_no_point_signed_points_kinks_and_edges():
    assert numeric(stock("x + x*(1 - x) - h"), {"h": 0.3}).empty
    assert numeric(stock("x^3", signed_states=["x"]))["x"].tolist() == pytest.approx([-1, 0, 1])
    assert numeric(stock("0.7*x + min(0.6*x, 0.24)"))["x"].tolist() == pytest.approx([0, 0.8])
    assert numeric(stock("x + 0.4*x*log(2/x)"))["x"].tolist() == pytest.approx([0, 2])
    assert numeric(stock("x/(1 + x)"))["x"].tolist() == [0]


def test_closed_forms():
    formulas = ho.fixed_points(ho.load("ricker-single"), {"E": 0.1}, algebra_seconds=60)["closed_form"]
    names = {name: sympy.Symbol(name, positive=True) for name in "raqE"}
    found, known = (
        sympy.sympify(text, names) for text in (formulas[1].removeprefix("x = "), "log(r/(1 + q*E))/a")
    )
    assert sympy.simplify(found - known) == 0


def test_the_points_do_not_wait_for_the_algebra():
    table = ho.fixed_points(ho.load("ricker"), algebra_seconds=1e-9)
    assert table["closed_form"].tolist() == ["", "", ""]


def test_time_dependence_is_refused():
    with pytest.raises(ho.ProblemError, match='change with time, through "t"'):
        ho.fixed_points(case("awkward-names"))


def test_jury_and_gershgorin_agree_with_the_eigenvalues():
    random, outcomes = np.random.default_rng(0), []
    for _ in range(300):
        size = random.integers(1, 9)
        matrix = random.normal(size=(size, size)) * random.uniform(0.3, 1.4) / np.sqrt(size)
        radius, polynomial = np.abs(np.linalg.eigvals(matrix)).max(), np.poly(matrix)
        assert jury_conditions(polynomial)["holds"].all() == (radius < 1)
        bounds = gershgorin_bounds(matrix, polynomial)["value"]
        assert radius * (1 - 1e-9) <= bounds.min() < 1.1 * max(radius, 0.07)
        outcomes.append(radius < 1)
    assert 50 < sum(outcomes) < 250


def test_stability_by_hand():
    x = math.log(1.6) / 0.7
    result = ho.stability(ho.load("ricker"), at={"x": 0.671, "y": 0})
    a, d = 1 - math.log(1.6), 0.5 + 1.1 * x
    np.testing.assert_allclose(result.jacobian, [[a, -0.5 * x], [0, d]])
    assert result.polynomial == pytest.approx((1, -a - d, a * d))
    assert (result.kind, result.jury["holds"].tolist()) == ("saddle", [False, True, True])
    assert ho.stability(ho.load("ricker")).kind == "sink"
    with pytest.raises(ho.ProblemError, match="not within 1%"):
        ho.stability(ho.load("ricker"), at={"x": 0.5, "y": 0.5})


@pytest.mark.parametrize("count", [15, 1000])
def test_the_logistic_map(count):
    result = ho.bifurcation(LOGISTIC, "r", np.linspace(0.5, 4, count))
    first = result.points[:3]
    assert first["r"].tolist() == pytest.approx([1, 3, 1 + math.sqrt(6)], abs=1e-7)
    assert (first["kind"].tolist(), first["period"].tolist()) == (
        ["transcritical", "flip", "flip"],
        [1, 1, 2],
    )
    assert result.lyapunov[4] == pytest.approx(math.log(2), abs=5e-3)
    assert result.lyapunov[0.5] == pytest.approx(math.log(0.5))


def test_ricker_single_flips_at_its_closed_form():
    points = ho.bifurcation(ho.load("ricker-single"), "r", np.linspace(2, 8, 40), {"E": 0.3}).points
    assert (points["r"][0], points["kind"][0]) == (pytest.approx(1.3 * math.exp(2 / 1.3), abs=1e-7), "flip")


def test_neimark_sacker_in_the_delayed_logistic_map():
    delayed = stock(states={"x": 0.3, "y": 0.3}, dynamics={"x": "r*x*(1 - y)", "y": "x"}, parameters={"r": 2})
    points = ho.bifurcation(delayed, "r", np.linspace(1.5, 2.1, 30)).points
    assert (points["r"].tolist(), points["kind"].tolist()) == (
        [pytest.approx(2, abs=1e-7)],
        ["Neimark-Sacker"],
    )


def test_a_quota_ends_in_a_fold_at_the_maximum_sustainable_yield():
    result = ho.bifurcation(stock("x + 0.5*x*(1 - x) - h", x=0.9), "h", np.linspace(0, 0.2, 21))
    assert (result.points["h"].tolist(), result.points["kind"].tolist()) == (
        [pytest.approx(0.125, abs=1e-7)],
        ["fold"],
    )
    assert result.lyapunov.isna().tolist() == [False] * 13 + [True] * 8


def test_a_bifurcation_in_the_fractional_order():
    # The step weight W = s^q/Γ(q + 1) flips the logistic point when W r = 2.
    problem = stock(
        dynamics=None, rates={"x": "1.9*x*(1 - x)"}, scheme="caputo", order="q", parameters={"q": 0.9}
    )
    (order,) = ho.bifurcation(problem, "q", np.linspace(0.6, 1, 20)).points["q"]
    assert 1.9 / math.gamma(order + 1) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "values", "message"), [("R", [1, 2], 'Did you mean "r"'), ("r", [1], "from two")]
)
def test_bad_bifurcation_arguments(name, values, message):
    with pytest.raises(ho.ProblemError, match=message):
        ho.bifurcation(LOGISTIC, name, values)


@pytest.mark.parametrize(
    ("states", "projection"), [(["x"], "rectilinear"), (["z", "x"], "rectilinear"), (None, "3d")]
)
def test_phase_portraits(states, projection):
    problem = ho.load("stage-structured")
    portrait = ho.phase_portrait(problem, {"h": 0.1}, states=states, steps=79)
    assert portrait.orbits.query("orbit == 0")["x"].tolist() == pytest.approx(
        ho.simulate(problem, {"h": 0.1}).states["x"].tolist()
    )
    assert ho.plot(portrait).axes[0].name == projection
