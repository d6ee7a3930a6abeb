import os

from hypothesis import settings

# The tests run in parallel already, and BLAS threads on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# Seeded, so that a run is repeatable. `--hypothesis-profile long` searches afresh, for far longer.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=100)
settings.register_profile("long", database=None, deadline=None, max_examples=10_000)
settings.load_profile("seeded")
