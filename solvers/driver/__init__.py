"""`solve`: it chooses a method, runs it from its starts, and makes a `Solution` of the best result."""
