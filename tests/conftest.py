import os

# The tests run in parallel already, and BLAS threads on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
