"""Algebra for people to read, in SymPy."""
