"""The equation language: text to trees, and the evaluators that fold a tree."""
