"""Equilibria, stability, optimality conditions and sensitivities, from the same equations."""
