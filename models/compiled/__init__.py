"""The equations and their derivatives, compiled for all periods at once."""
