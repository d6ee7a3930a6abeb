"""Whether a point is a local maximum, judged from the equations and the numbers alone."""
