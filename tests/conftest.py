import os

import pytest
from hypothesis import settings

# The tests run in parallel already, and BLAS threads on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# Seeded, so that a run is repeatable. `--hypothesis-profile long` searches afresh, for far longer.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=100)
settings.register_profile("long", database=None, deadline=None, max_examples=10_000)
settings.load_profile("seeded")


@pytest.fixture
def as_in_a_verb():
    """For a test of a part on its own: every verb silences NumPy's warnings around its parts."""
    import numpy as np  # only now, so that it sees the setting above

    with np.errstate(all="ignore"):
        yield
