"""Dynamic programming on a grid: a feedback policy, and a global check on the local methods."""
