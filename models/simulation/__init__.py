"""Following given controls, and the `Run` that results."""
