"""IPOPT on the Pyomo model, through cyipopt."""
