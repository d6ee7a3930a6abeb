"""Problem -> Pyomo model -> the sparse, scaled nonlinear program that IPOPT sees."""
