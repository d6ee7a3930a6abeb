"""Constant harvests: the best one, and those that the user names."""
