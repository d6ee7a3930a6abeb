"""Newton's method on the optimality conditions, at a cost linear in the horizon."""
