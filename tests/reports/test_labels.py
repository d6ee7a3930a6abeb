"""Whatever labels the scenarios have, every format keeps them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from examples import logistic

import harvestopt as ho

LABELS = {
    "dates": pd.to_datetime(["2030-01-01", "2031-06-30"]),
    "zoned": pd.to_datetime(["2030-01-01", "2031-06-30"]).tz_localize("UTC"),
    "days": [datetime.date(2030, 1, 1), datetime.date(2031, 1, 1)],
    "periods": pd.period_range("2030", periods=2, freq="Y"),
    "durations": pd.to_timedelta([1, 2], "D"),
    "missing": pd.Index(["a", pd.NA], dtype=object),
    "missing number": pd.Index([1, pd.NA], dtype="Int64"),
    "mixed": ["a", 1],
    "categories": pd.CategoricalIndex(["=a", "b"]),
    "levels": pd.MultiIndex.from_tuples([("a", 1), ("a", "b")]),
    "named levels": pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["site", "run"]),
    "errors": ["#N/A", "#DIV/0!"],
}


def scenarios(index, paths=False):
    return ho.scenarios(logistic(horizon=2), pd.DataFrame({"x": [0.4, 0.5]}, index), paths=paths)


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("paths", [False, True])
def test_every_format_takes_them(tmp_path, kind, paths):
    table = scenarios(LABELS[kind], paths)
    for ending in ("json", "parquet", "xlsx", "csv", "tex"):
        ho.save(table, tmp_path / f"t.{ending}")
    back = ho.load(tmp_path / "t.json")
    labels = [each["scenario"] if paths else each.index for each in (table, back)]
    assert repr(labels[1].tolist()) == repr(labels[0].tolist())
    assert back.index.names == table.index.names
    for frame in (back, pd.read_parquet(tmp_path / "t.parquet"), pd.read_excel(tmp_path / "t.xlsx")):
        np.testing.assert_allclose(frame["objective"], table["objective"])


def test_labels_of_two_types_are_text_in_parquet(tmp_path):
    ho.save(scenarios(LABELS["mixed"]), tmp_path / "t.parquet")
    assert pd.read_parquet(tmp_path / "t.parquet").index.tolist() == ["a", "1"]


def test_a_workbook_keeps_text_as_text_and_every_level(tmp_path):
    ho.save(scenarios(LABELS["errors"]), tmp_path / "t.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("#N/A", "s")
    ho.save(scenarios(LABELS["named levels"]), tmp_path / "t.xlsx")
    assert pd.read_excel(tmp_path / "t.xlsx")["site"].tolist() == ["a", "a"]


def test_too_many_rows_for_a_workbook(tmp_path):
    with pytest.raises(ho.ProblemError, match=r"limit is 1,048,576\. Save it as \.csv"):
        ho.save(pd.DataFrame({"x": np.zeros(1_048_576)}), tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_name_that_starts_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ho.save(pd.DataFrame({"x": [0.4]}).rename_axis("scenario"), "~draft.csv")
    ho.save(logistic(), "~draft.toml")
    assert ho.scenarios(ho.load("~draft.toml"), "~draft.csv")["x"].tolist() == [0.4]
