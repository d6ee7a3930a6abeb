"""Shocks that enter through a condition, and the simulation that checks a policy."""

import math
from dataclasses import replace

import pytest
from scipy import stats

import harvestopt as ho
from harvestopt.solvers.dp import solving
from harvestopt.solvers.dp.earnings import with_earnings_checked

UNIFORM, NORMAL = stats.uniform(0, 1), stats.norm(0, 1)
GROWTH = "s*(1 + 0.8*(1 - s))"


def fishery(following=GROWTH, reward="h", horizon=math.inf, **shocks):
    return ho.Problem(
        states={"x": 1},
        controls={"h": (0, 1.5)},
        shocks=shocks,
        definitions={"s": "x - h"},
        dynamics={"x": following},
        reward=reward,
        constraints=["h <= x"],
        horizon=horizon,
        discount_factor=0.95,
    )


@pytest.mark.parametrize(
    ("event", "escapement", "value"),
    [("u < 0.1*(1 - s)", 0.579646, 2.392863), ("u < 0.01", 0.460460, 3.681115)],
)
def test_a_collapse_has_its_closed_form(event, escapement, value):
    policy = ho.feedback(fishery(f"0 if {event} else {GROWTH}", u=UNIFORM), points=1001)
    assert 1 - policy({"x": 1})["h"] == pytest.approx(escapement, abs=1e-3)
    assert policy.value({"x": 1}) == pytest.approx(value, abs=2e-6)
    assert policy.warnings == ()


@pytest.mark.parametrize(
    ("loss", "shocks", "expected"),
    [
        ("1e9 if u < 1e-10*x else 0", {"u": UNIFORM}, 0.1),
        ("1e4 if z^2 > 25*x else 0", {"z": NORMAL}, 2e4 * NORMAL.sf(5)),
        ("100 if abs(z - x) < 1e-3 else 0", {"z": NORMAL}, 100 * (NORMAL.cdf(1.001) - NORMAL.cdf(0.999))),
        ("1e3*max(0, z - 3.5)", {"z": NORMAL}, 1e3 * (NORMAL.pdf(3.5) - 3.5 * NORMAL.sf(3.5))),
        ("z if z > 1.5 else 0", {"z": stats.lognorm(0.4)}, stats.lognorm(0.4).expect(lb=1.5)),
        ("100 if n >= 130*x else 0", {"n": stats.poisson(100)}, 100 * stats.poisson(100).sf(129)),
        ("100 if u < 1e-3*v else 0", {"u": UNIFORM, "v": stats.uniform(0, 2)}, 0.1),
        ("100 if u < 0.1 and v < 0.01 else 0", {"u": UNIFORM, "v": UNIFORM}, 0.1),
    ],
)
def test_an_event_has_its_probability_however_rare(loss, shocks, expected):
    policy = ho.feedback(fishery(reward=f"h - ({loss})", horizon=1, **shocks), points=21)
    assert 1 - policy.value({"x": 1}) == pytest.approx(expected, rel=1e-4)
    assert not any("does not earn" in warning for warning in policy.warnings)


MINE = ho.Problem(
    states={"s": 100},
    controls={"x": {"values": range(101)}},
    dynamics={"s": "s - x"},
    constraints=["x <= s"],
    reward="x - x^2/(1 + s)",
    horizon=math.inf,
    discount_factor=0.9,
)


def test_the_states_that_discrete_controls_reach_are_nodes():
    policy = ho.feedback(MINE)
    assert policy.value({"s": 2}) == pytest.approx(2 / 3 + 0.9 / 2)
    assert policy.warnings == ()


def test_a_grid_that_misses_them_says_so(monkeypatch):
    monkeypatch.setattr(solving, "reachable_states", lambda *_: None)
    assert "does not earn what it claims" in ho.feedback(MINE).summary()


def test_a_policy_that_claims_too_much_is_found_out():
    safe = ho.feedback(fishery(f"0 if u < 0 else {GROWTH}", u=UNIFORM), points=101)
    risky = replace(safe, problem=fishery(f"0 if u < 0.01 else {GROWTH}", u=UNIFORM))
    assert safe.warnings == ()
    assert "its value is 4.31" in with_earnings_checked(risky).warnings[0]


def test_an_equality_that_no_lattice_meets_is_refused():
    level = fishery(horizon=3).replace(reward="h - (0.1 if h != h[t-1] else 0)", history={"h": 0})
    with pytest.raises(ho.ProblemError, match=r'cannot meet "h == h\[t-1\]" exactly'):
        ho.feedback(level)
    closed = fishery(reward="h - (0.1 if h != 0 else 0)", horizon=3)
    assert ho.feedback(closed).value({"x": 1}) == pytest.approx(ho.solve(closed).objective, rel=1e-4)
