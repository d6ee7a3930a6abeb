"""A problem as a sparse nonlinear program, whichever evaluator supplies its numbers."""
