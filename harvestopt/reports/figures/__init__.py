"""A matplotlib figure for each kind of result."""
