"""Sizes past which input is refused. docs/failures.md states them."""

VARIABLES = 1_000_000  # (periods + 1) × (states + controls)
STATES_AND_CONTROLS = 300
EQUATION_LENGTH = 20_000  # characters
TOTAL_LENGTH = 300_000  # characters in all equations together
NESTING = 60  # brackets, signs and powers inside one another
EXPANDED_DEPTH = 300  # operations inside one another, once definitions and the scheme are written out
EXPANDED_SIZE = 2_000_000  # operations in all, likewise
SCENARIOS = 5_000_000  # in a grid
RUNS = 10_000_000  # in one evaluation
FILE_SIZE = 5_000_000  # bytes
