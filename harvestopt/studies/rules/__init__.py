"""Harvest control rules, written as text with a few numbers in it."""
