"""Sets, indexed keys, sums and tables in equations."""

import tomllib
from contextlib import suppress

import numpy as np
import pytest
from examples import REEFS, ages, share_of_examples, stock
from hypothesis import given
from hypothesis import strategies as st

import harvestopt as ho
from harvestopt.models.problem import parsing as trees
from harvestopt.models.problem.problem import equations_of

SIZES = {"size[reef]": [10, 20, 40], "m[reef, reef]": [[0, 1, 0], [2, 0, 3], [0, 0, 5]]}


def value_of(text, **keys):
    """In the first period, with N = 3, 2, 1 and w = 1, 2, 4."""
    problem = ages(definitions={"y": text}, parameters=SIZES | keys.pop("parameters", {}), **keys)
    return ho.simulate(problem).to_frame()["y"].iloc[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(w[a]*N[a] for a in age)", 11),
        ("sum(w[a]*N[a] for a in age if a >= 2)", 8),
        ("sum(a*N[a] for a in age)", 10),
        ("sum(N[age] for age in age)", 6),
        ("sum(N[a] for a in age if a > 5) + prod(N[a] for a in age if a > 5)", 1),
        ("sum(N[a] for a in age if w[a] > 1)", 3),
        ("sum(w[a] for a in age if N[a] >= 2)", 3),
        ("prod(w[a] + 1 for a in age)", 30),
        ("prod(w[a] for a in age if N[a] < 3)", 8),
        ("max(w[a]*N[a] for a in age) + min(N[a] for a in age if a != 3)", 6),
        ("sum(N[a]*w[b] for a in age for b in age if b < a)", 5),
        ("sum(sum(N[b] for b in age if b <= a) for a in age)", 14),
        ("sum(N[4 - a]*w[a] for a in age)", 17),
        ("sum(N[a - 1] if a > 1 else 100 for a in age)", 105),
        ("sum(size[i] for i in reef if i != cape)", 50),
        ("sum(size[i] for i in reef if i == 'bay' or i == north)", 50),
        ("sum(size[i - 1] for i in reef if i > north)", 30),
        ("sum(size[j] for i in reef for j in reef if j == i + 1)", 60),
        ("sum(m[i, bay]*size[i] for i in reef)", 260),
        ("sum(m[cape, j]*size[j] for j in reef)", 140),
        ("sum(m[i, j] for i in reef for j in reef)", 11),
        ("sum(m[i, i] + 1 for i in reef)", 8),
        ("sum(m[i, cape]*size[i] - m[cape, i] for i in reef)", 5),
        ("sum(size[i] for i in reef if m[i, bay] > 0)", 60),
        ("sum(size[i] for i in reef if m[i, bay] <= 0)", 10),
        ("sum(exp(m[i, north]) for i in reef)", 2 + np.exp(2)),
        ("prod(m[i, bay] for i in reef) + m[north, north]", 0),
        ("N[2, t] + N[3][t]", 3),
    ],
)
def test_a_sum_and_its_relatives(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@given(st.lists(st.sampled_from([0, 0, 0, 1.5, -2]), min_size=9, max_size=9), st.permutations(REEFS))
@share_of_examples(0.2)
def test_leaving_out_the_zeros_changes_no_sum(entries, order):
    matrix, sizes = np.reshape(entries, (3, 3)), np.array([10.0, 20, 40])
    by_label = {i: {j: matrix[REEFS.index(i), REEFS.index(j)] for j in order} for i in order}
    text = "sum(size[j]*(m[i, j]/size[i] - 2*m[j, i]) for i in reef for j in reef)"
    expected = (sizes * (matrix / sizes[:, None] - 2 * matrix.T)).sum()
    assert value_of(text, parameters={"m[reef, reef]": by_label}) == pytest.approx(expected, abs=1e-12)


def test_the_member_before_is_by_position():
    keys = {"sets": {"length": [10, 20, 40]}, "parameters": {"n[length]": [1, 2, 3]}}
    assert value_of("sum(k*n[k - 1] for k in length if k > 10)", **keys) == 20 + 80


@pytest.mark.parametrize("order", [1, -1])
def test_the_more_specific_key_wins_whatever_the_order(order):
    keys = [("c[age, reef]", 1), ("c[old, reef]", 2), ("c[3, reef]", [3, 4, 5]), ("c[3, bay]", 6)]
    problem = ages(sets={"old": [2, 3]}, parameters=dict(keys[::order]))
    assert [value for name, value in problem.parameters.items() if name[0] == "c"] == [
        1,
        1,
        1,
        2,
        2,
        2,
        3,
        4,
        6,
    ]
    assert list(problem.parameters)[-1] == "c[3,bay]"


def test_members_keep_the_order_of_their_set():
    problem = ages(sets={"old": [2, 3]}, definitions={"y[old]": "N[old - 1]", "y[1]": "0"})
    assert ho.simulate(problem).by_member("y").iloc[0].to_dict() == {1: 0, 2: 3, 3: 2}


@pytest.mark.parametrize(("x", "expected"), [(-5, 1), (0, 1), (0.5, 2), (1, 3), (2, 2), (3, 1), (1e6, 1)])
def test_interp_is_straight_between_its_knots_and_level_beyond(x, expected):
    table = {
        "at": x,
        "xs[age]": [0, 1, 3],
        "ys[age]": [1, 3, 1],
        "each[reef, age]": [[0] * 3, [2, 6, 2], [0] * 3],
    }
    assert value_of("interp(at, xs, ys)", parameters=table) == pytest.approx(expected)
    assert value_of("interp(at, xs, each[cape, age])", parameters=table) == pytest.approx(2 * expected)


def test_the_knots_must_increase_after_a_change_too():
    problem = ages(reward="interp(F, w, w)")
    with pytest.raises(ho.ProblemError, match=r"w\[1\] is 1 and w\[2\] is 0.5"):
        problem.replace(parameters={"w[2]": 0.5})


def test_the_new_words_are_still_free_as_names():
    names = dict.fromkeys(["sum", "prod", "if", "in", "for", "interp", "history", "sets"], 2)
    assert (
        value_of(
            "sum*sum(in*for*if for i in reef if if > 1)/interp + prod + history + sets", parameters=names
        )
        == 30
    )
    assert ho.simulate(stock(reward=" + ".join(names), parameters=names, horizon=1)).objective == 16


def test_any_label_can_be_written():
    labels = ["North Sea", "=1+1", "4a", "007", "7", "IV-b", "Skagerrak–Kattegat"]
    text = "k[North Sea] + k[=1+1] + k[4a] + k[007] + k[7] + k['IV-b'] + k[Skagerrak–Kattegat]"
    assert value_of(text, sets={"area": labels}, parameters={"k[area]": 2 ** np.arange(7)}) == 127


def test_a_free_set_gives_a_constraint_for_each_member():
    problem = ages(constraints=["N[age] >= 0.1*w[age]", "N[age] <= 9*N[age - 1] if age > 2 and t >= 2"])
    assert [relation.text for relation in equations_of(problem).relations] == [
        *(f"N[{a}] >= 0.1*w[{a}]" for a in (1, 2, 3)),
        "N[age] <= 9*N[age - 1] if age > 2 and t >= 2, for age = 3",
    ]


def test_an_indexed_equation_is_parsed_once(monkeypatch):
    texts, parse = [], trees.parse_expression
    monkeypatch.setattr(
        trees, "parse_expression", lambda text, where: texts.append(text) or parse(text, where)
    )
    ages(sets={"age": range(1, 201)}, states={"N[age]": 1}, parameters={"w[age]": 1})
    assert texts.count("N[age - 1]*exp(-F)") == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dynamics": {"N[1]": "N[0]"}}, '"0" is not a member of age. It runs from 1 to 3'),
        ({"dynamics": {"N[age]": "N[age + 1]"}}, r"for N\[3\], uses N\[age \+ 1\], which is N\[4\]"),
        ({"definitions": {"y[reef]": "y[reef - 1]"}}, r'for y\[north\].*reef has no member before "north"'),
        ({"states": {"x[reef]": 1}, "dynamics": {"x[north]": "1"}}, r'The state "x\[cape\]" has no equation'),
        ({"dynamics": {"N[bay]": "1"}}, '"bay" is not a member of age'),
        ({"parameters": {"v[ages]": 1}}, 'Did you mean "age"'),
        ({"parameters": {"v[1]": 1}, "reward": "v[2]"}, r"v\[2\], which is not given"),
        ({"parameters": {"c[1, reef]": 1, "c[age, bay]": 2}}, r'Add the key "c\[1,bay\]"'),
        ({"parameters": {"w": 1}}, "the same number of indices"),
        ({"parameters": {"N[reef]": 1}}, "both a state and a parameter"),
        ({"parameters": {"age": 1}}, "both a set and a parameter"),
        ({"reward": "N"}, r"without an index.*sum\(N\[i\] for i in age\)"),
        ({"reward": "N[age]"}, 'uses the set "age", but not for one member'),
        ({"reward": "N[1, 2]"}, r"indexed as N\[age\]"),
        ({"reward": "F[1]"}, "has no index"),
        ({"reward": "sum(N)"}, "sum runs over a set"),
        ({"reward": "sum(N[a] for a in ages)"}, 'not a set. Did you mean "age"'),
        ({"reward": "sum(i for i in reef)"}, 'it is the label "north"'),
        ({"reward": "sum(F for i in reef if i == kape)"}, 'Did you mean "cape"'),
        ({"reward": "max(N[a] for a in age if a > 5)"}, "over no members"),
        ({"reward": "max(N[a] for a in age if w[a] > 1)"}, "chosen by a parameter or a state"),
        ({"reward": "sum(N[a + k] for a in age)", "parameters": {"k": 0}}, 'cannot depend on "k"'),
        ({"reward": "interp(F, w, N)"}, "two indexed parameters"),
        ({"constraints": ["F <= 0.2 if t >= 2031"], "first_period": 2030}, "t counts from 0. Write 1"),
        ({"sets": {"age": []}}, "has no members"),
        ({"sets": {"age": [1, 2, 2]}}, '"2" twice'),
        ({"sets": {"age": {1, 2, 3}}}, "no order"),
        ({"sets": {"age": {"from": 1}}}, 'has only "from"'),
        ({"sets": {"reef": ["a,b"]}}, "commas"),
        ({"sets": {"reef": [0.5]}}, "whole numbers, or labels"),
    ],
)
def test_an_error_speaks_the_users_terms(keys, message):
    with pytest.raises(ho.ProblemError, match=message):
        ages(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sets": {"age": range(10**30)}}, "more than 100,000"),
        ({"sets": {"age": range(2001)}}, "is 2,001; the limit is 2,000"),
        ({"parameters": {"m[big, big, big]": 0}}, "limit is 10,000,000"),
        ({"definitions": {"y[big, big]": "F"}}, "limit is 200,000"),
        ({"reward": "sum(F for i in big for j in big for k in big)"}, "With its sums written out"),
        ({"definitions": {"y[big]": "sum(sum(F for i in big) for j in big)"}}, "With its sums written out"),
    ],
)
def test_too_large_a_set_is_refused_before_it_is_written_out(keys, message, monkeypatch):
    monkeypatch.setattr("harvestopt.models.indexed.expansion.Expansion._over", None)
    with pytest.raises(ho.ProblemError, match=message):
        ages(**keys | {"sets": {"big": range(1000)} | keys.get("sets", {})})


WORDS = "N w m F a i age reef north t 1 2 0.5 - + * ( ) [ ] , sum( prod( max( interp( for in if else == < and 'bay'"
PHRASES = [
    "N[a]",
    "N[age]",
    "m[i, bay]",
    "N[a - 1]",
    "F[t-1]",
    "for a in age",
    "for i in reef",
    "if a > 1",
    "1)",
]


@given(st.lists(st.sampled_from([*WORDS.split(), *PHRASES * 2]), min_size=1, max_size=9), st.booleans())
def test_any_indexed_text_is_read_or_refused(words, as_constraint):
    text = " ".join(words)
    keys = {"constraints": [f"F <= {text}"]} if as_constraint else {"definitions": {"y[age]": text}}
    with suppress(ho.ProblemError):
        problem = ages(parameters=SIZES, history={"F": 0}, **keys)
        assert ho.Problem(**tomllib.loads(str(problem))) == problem
