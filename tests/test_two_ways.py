"""A slice of benchmarks/two_ways.py: each way of writing a problem meets each verb."""

import pytest
import two_ways
from two_ways import QUICK, SLOW, WAYS, Writing, fishery_of, verdicts

SEEDS = range(len(WAYS) * len(SLOW))
QUICK_SEEDS = (12, 17, 18, 19)  # one for each way


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s not in QUICK_SEEDS)) for s in SEEDS]
)
def test_two_ways_give_one_answer(seed):
    found = verdicts(seed)
    assert set(found.values()) <= {"same", "refused"}
    assert found["simulate"] == found["evaluate"] == "same"


def test_another_problem_is_told_apart(monkeypatch):
    def in_other_units(fishery, way=""):
        writing = Writing(fishery, way)
        if way:
            writing.problem = writing.problem.replace(parameters={"K": 1.1 * writing.unit})
        return writing

    monkeypatch.setattr(two_ways, "Writing", in_other_units)
    seed = next(s for s in SEEDS if fishery_of(s).features["jump"] == "" and fishery_of(s).way == "units")
    assert all("against" in verdict for verdict in verdicts(seed, QUICK).values())
