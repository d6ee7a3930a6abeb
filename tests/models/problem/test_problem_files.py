import pytest
from examples import CASES, case

import harvestopt as ho

TEXT = (CASES / "allee.toml").read_text()


def with_prices(folder, content):
    (folder / "prices.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    text = (
        TEXT.replace("horizon = 60", "horizon = 2")
        + '[parameters]\nprice = {file = "prices.csv", column = "price"}'
    )
    (folder / "problem.toml").write_text(text)
    return ho.load(folder / "problem.toml")


def test_the_catalogue_cites_sources_and_marks_assumptions():
    table = ho.catalogue()
    assert len(table) == 12
    assert table["source"].str.contains("Assumed").all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_problem_file_survives_windows(tmp_path, encoding):
    (tmp_path / "allee.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert ho.load(tmp_path / "allee.toml") == case("allee")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"horizon = 3\nreward = h*x", "line 2"),
        (b'name = "caf\xe9"', "line 1, is not UTF-8"),
        (b"horizon = 3\0\0", "not plain text"),
        (b"#" * 6_000_000, "larger than the limit"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (
            TEXT.replace("discount_factor = 0.97", "").encode() + b"[parameters]\ndiscount_factor = 0.9",
            "Move it above",
        ),
        (TEXT.replace("reward", "rewards").encode(), r'bad\.toml: "rewards" .* Did you mean "reward"'),
    ],
    ids=range(7),
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(ho.ProblemError, match=message):
        ho.load(tmp_path / "bad.toml")


def test_a_misspelt_catalogue_name_gets_a_suggestion():
    with pytest.raises(ho.ProblemError, match='Did you mean "ricker"'):
        ho.load("rickr")


@pytest.mark.parametrize(
    "content",
    [
        "year,price\n1,1.5\n2,2\n",
        "price\n1.5\n2",
        "Prices\n\nYear; Price \r\n1;1,5\r\n;\r\n2;2\r\n".encode("utf-16"),
        "année\tprice\n1\t1.5\n2\t2\n".encode("cp1252"),
        'year,price,note\n1,"1,5","a, b"\n2,2,\n',
    ],
)
def test_a_parameter_from_a_csv_column(tmp_path, content):
    assert with_prices(tmp_path, content).parameters["price"] == (1.5, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,prices\n1,1\n2,2", 'Did you mean "prices"'),
        ("year,price\n1,1\n2,", "line 3: .* is empty"),
        ("year,price\n1,NA\n2,2", "line 2: .* 'NA'"),
        ("year,price\n1,1,5\n2,2", "line 2, has 3 cells"),
        ("year;price\n1;1,500\n2;2", "thousands separator"),
        ("year,price\n1,1\nTotal,1", "line 3, is a"),
        ("price,Price\n1,1\n2,2", "2 columns named"),
    ],
)
def test_a_doubtful_column_is_refused(tmp_path, content, message):
    with pytest.raises(ho.ProblemError, match=message):
        with_prices(tmp_path, content)
