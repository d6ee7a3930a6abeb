"""Labels are matched to members and years, however R, pandas or Excel wrote them, or are refused by name."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from examples import stock

import harvestopt as ho

SETS = {"age": [1, 2, 3], "reef": ["a", "b"], "site": ["Baía", "north bay", "#1"], "box": [1, 2]}
BY_YEAR = {"w[1]": (10, 11, 12), "w[2]": (20, 21, 22), "w[3]": (30, 31, 32)}
BY_AGE = {"w[1]": 10, "w[2]": 20, "w[3]": 30}
LINKS = {"w[a,a]": 1, "w[a,b]": 2, "w[b,a]": 3, "w[b,b]": 4}
BOXES = {"w[1,1]": 1, "w[1,2]": 2, "w[2,1]": 3, "w[2,2]": 4}
SITES = {"w[Baía]": 1, "w[north bay]": 2, "w[#1]": 3}
PRICES = {"w": (1, 2, 3)}


@pytest.fixture
def written(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text.replace(" / ", "\n") + "\n", "utf-8")
        return path

    return write


def read(key, table):
    return dict(stock(sets=SETS, parameters={key: table}, horizon=3, first_period=2026).parameters)


# These can also be read by pandas first.
TABLES = [
    ("w[age]", '"","age","w" / "1",0,5 / "2",1,10 / "3",2,20 / "4",3,30', BY_AGE),
    ("w[age]", '"","w" / "3",30 / "1",10 / "2",20', BY_AGE),
    ("w[age]", ",class,w / 0,3,30 / 1,2,20 / 2,1,10", BY_AGE),
    ("w[age]", "class,w / 1,10 / 2,20 / 3,30 / 4,40", BY_AGE),
    ("w[age]", '"","length","w" / "1",12.5,10 / "2",20,20 / "3",31,30', BY_AGE),
    ("w[age]", "class,w / age 2,20 / age 1,10 / age 3+,30", BY_AGE),
    ("w[age]", "age,w / 1,10 / 2,20 / 3,30 / 4,", BY_AGE),
    ("w[age]", "X3,X2,X1 / 30,20,10", BY_AGE),
    (
        "w[age, t]",
        '"age","X2025","X2026","X2027","X2028" / 1,9,10,11,12 / 2,9,20,21,22 / 3,,30,31,32',
        BY_YEAR,
    ),
    ("w[age, t]", '"","2028","2027","2026" / "1",12,11,10 / "2",22,21,20 / "3",32,31,30', BY_YEAR),
    (
        "w[age, t]",
        '"","age","2026","2027","2028" / "1",3,30,31,32 / "2",2,20,21,22 / "3",1,10,11,12',
        BY_YEAR,
    ),
    ("w[age, t]", "year,age1,age2,age3 / 2028,12,22,32 / 2026,10,20,30 / 2027,11,21,31 / 2029,,,", BY_YEAR),
    ("w[age, t]", '"","X1","X2","X3." / "2028",12,22,32 / "2026",10,20,30 / "2027",11,21,31', BY_YEAR),
    ("w[age, t]", "age,0,1,2 / 1,10,11,12 / 2,20,21,22 / 3,30,31,32", BY_YEAR),
    ("w[reef, reef]", "to_reef,from_reef,w / b,a,2 / a,b,3 / a,a,1 / b,b,4", LINKS),
    ("w[reef, reef]", "to,from,w / b,a,2 / a,b,3 / a,a,1 / b,b,4", LINKS),
    ("w[reef, reef]", "reef,source,w / b,a,2 / a,b,3 / a,a,1 / b,b,4", LINKS),
    ("w[reef, reef]", ",b,a / a,2,1 / b,4,3", LINKS),
    ("w[box, box]", '"","To","From","w" / "1",2,1,2 / "2",1,2,3 / "3",1,1,1 / "4",2,2,4', BOXES),
    ("w[box, box]", '"","X1","X2" / "2",3,4 / "1",1,2', BOXES),
    ("w[reef]", "reef,w / a,1 / b,2 / c,", {"w[a]": 1, "w[b]": 2}),
    ("w[site]", unicodedata.normalize("NFD", "site,w / #1,3 / Baía,1 / north bay,2"), SITES),
    ("w[site]", "X.1,north.bay,Baía / 3,2,1", SITES),
]
FILES = [
    ("w[reef, reef]", '"a" "b" / "a" 1 2 / "b" 3 4', LINKS),
    ("w[reef, reef]", "from,to,w / a,a,1 / ,b,2 / b,a,3 / ,b,4", LINKS),
    ("w[reef, reef]", "b a / a 2 1 / b 4 3", LINKS),
    ("w[age]", '"age"\t"w" / "1"\t3\t30 / "2"\t2\t20 / "3"\t1\t10', BY_AGE),
    ("w[age]", "age,w / 1,10 / 2,20 / #3,99 / 3,30", BY_AGE),
    ("w[t]", '"","w" / "2028",3 / "2027",2 / "2026",1', PRICES),
    ("w[t]", "fy,w / FY2028,3 / FY2027,2 / FY2026,1 / FY2025,", PRICES),
    ("w[t]", "season,year,w / dry,2028,3 / dry,2027,2 / dry,2026,1", PRICES),
    ("w[t]", "year,w / ,$/t / 2028,3 / 2027,2 / 2026,1", PRICES),
    ("w[t]", "month,w / 2026-10,3 / 2026-9,2 / 2026-8,1", PRICES),
]


@pytest.mark.parametrize(("key", "text", "expected"), TABLES + FILES)
def test_a_file_is_matched_by_its_labels(written, key, text, expected):
    assert read(key, written(text)) == expected


@pytest.mark.parametrize(("key", "text", "expected"), TABLES)
def test_a_dataframe_is_matched_as_its_file_is(written, key, text, expected):
    assert read(key, pd.read_csv(written(text))) == expected


@pytest.mark.parametrize(
    ("key", "text", "named"),
    [
        (
            "w[age]",
            '"","class","w" / "1",0,5 / "2",1,10 / "3",2,20 / "4",3,30',
            'row numbers .* column "class"',
        ),
        ("w[age]", "class,w / 4,10 / 5,20 / 6,30", '"4", "5", "6" under "class"'),
        ("w[age]", "stage,w / old,30 / young,10 / adult,20", '"old", "young", "adult"'),
        ("w[age]", "age,w / 1,10 / 2, / 3,30", 'line 3: "w" is empty'),
        ("w[age]", "age,w / 1,10 / 2+,20 / 3,30", 'nothing for "2"'),
        ("w[age]", "age,w / 1,0,5 / 2,1,5 / 3,2,5", "3 cells under 2 headings"),
        (
            "w[age, t]",
            '"age","X2025","X2026","X2027" / 1,9,10,11 / 2,9,10,11 / 3,9,10,11',
            "no value for 2028",
        ),
        ("w[t]", "year,w / 2027,2 / 2026,1 / later,3", '"later"'),
        ("w[t]", "month,w / Jan 2027,3 / Dec 2026,2 / Nov 2026,1", "not in order"),
        (
            "w[age, t]",
            "Cod, catch weights / 1 3 / 2026 2028 / 1 3 / 1 / 1 2 3 / 1 2 3 / 1 2 3",
            "Lowestoft.*csv",
        ),
        (
            "w[age, t]",
            "3 # maxage / #Yr Seas Sex Bio_Pattern BirthSeas Fleet 1 2 3 / 2026 1 1 1 1 1 1 2 3",
            "wtatage",
        ),
    ],
)
def test_labels_that_cannot_be_used_are_named(written, key, text, named):
    with pytest.raises(ho.ProblemError, match=named):
        read(key, written(text))


def test_a_problem_file_dates_a_column_by_its_row_names(written, tmp_path):
    written('"","p" / "2028",3 / "2027",2 / "2026",1')
    text = str(stock(parameters={"p": 1}, horizon=3, first_period=2026))
    (tmp_path / "p.toml").write_text(text.replace("p = 1.0", 'p = {file = "table.csv"}'))
    assert ho.load(tmp_path / "p.toml").parameters["p"] == (1, 2, 3)


def test_a_frames_own_index_is_not_displaced_by_a_quantity():
    assert read("w[age]", pd.DataFrame({"spawnings": [1, 2, 2], "w": [10, 20, 30]}, [1, 2, 3])) == BY_AGE


def test_the_levels_of_a_series_are_matched_by_name():
    index = pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["j", "i"])
    problem = stock(sets={"i": [1, 2], "j": [1, 2]}, parameters={"w[i, j]": pd.Series([1, 3, 2, 4], index)})
    assert dict(problem.parameters) == BOXES
    frame = pd.DataFrame({"w": [1, 3, 2, 4]}, index)
    assert dict(problem.replace(parameters={"w[i, j]": frame}).parameters) == BOXES


@pytest.mark.parametrize(
    ("text", "members"),
    [
        (",a,b,c / a,1,0,0 / b,0,1,0 / c,0,0,1", ("a", "b", "c")),
        ('"a" "b" / "a" 1 2 / "b" 3 4', ("a", "b")),
        ('"","reef","K" / "1","a",5 / "2","b",7', ("a", "b")),
        ("``` / ,a,b, / a,1,0, / b,0,1, / ```", ("a", "b")),
        ("pen,K / #1,5 / #2,7", ("#1", "#2")),
        (",K / 3,5 / 4,7", (3, 4)),
    ],
)
def test_a_set_is_read_from_the_labels(written, text, members):
    assert stock(sets={"place": {"file": written(text)}}).sets["place"] == members


def test_a_set_that_could_be_either_of_two_columns_is_refused(written):
    with pytest.raises(ho.ProblemError, match=r'row names.*"class"'):
        stock(sets={"place": {"file": written('"","class" / "1",0 / "2",1')}})


GROWING = stock(
    "x + r*x*(1 - x) - h*x", "h*x*w[2] - h^2", sets=SETS, parameters={"r": 0.5, "w[age]": 1}, horizon=3
)


@pytest.mark.parametrize("reader", [str, pd.read_csv])
def test_scenarios_keep_their_row_names(written, reader):
    table = ho.scenarios(GROWING, reader(written('"","r","w.2." / "poor",0.4,2 / "good",0.8,3')))
    assert table[["r", "w[2]"]].to_dict("index") == {
        "poor": {"r": 0.4, "w[2]": 2},
        "good": {"r": 0.8, "w[2]": 3},
    }


def test_rs_row_numbers_are_not_taken_for_a_state(written):
    with pytest.raises(ho.ProblemError, match="row numbers"):
        ho.scenarios(GROWING, written('"X","r" / 1,0.4 / 2,0.8'))


def test_a_samplers_draws_are_read_and_what_is_left_out_is_listed(written):
    path = written(
        "# model = growth / #     r = 1 (Default) / lp__,accept_stat__,r,w.2,sigma / # Adaptation terminated / "
        "# 0.5, 0.6, 0.7, 0.8, 0.9 / -7.1,0.9,0.4,2,inf / -7.3,1,0.8,3,nan / # Elapsed Time: 0.1 seconds"
    )
    result = ho.evaluate(GROWING, 0.2, draws=path, runs=2)
    assert result.rewards.equals(
        ho.evaluate(GROWING, 0.2, draws={"r": [0.4, 0.8], "w[2]": [2, 3]}, runs=2).rewards
    )
    assert '"lp__", "accept_stat__", "sigma"' in result.summary()


def surveyed(dates):
    years = np.arange(2000, 2020)
    return pd.DataFrame(
        {"year": years, "catch": 9.0, "year.index1": years + dates, "index1": 0.97 ** (years - 2000)}
    )


def test_a_surveys_dates_are_no_index():
    assert 'Not used: "year.index1"' in ho.fit(surveyed(0.5), draws=0).summary()


def test_an_index_in_another_row_than_its_dates_is_refused():
    with pytest.raises(ho.ProblemError, match=r"2001\.5 in the row for 2000"):
        ho.fit(surveyed(1.5))
