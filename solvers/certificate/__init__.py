"""Whether a point is a local maximum, judged from the equations and the numbers alone.

Nothing here may import `models.compiled` or SymEngine, even indirectly: a fault in the code that a method solves
with must not be able to confirm itself.
"""
