"""What a problem is: its equations, their compiled derivatives, simulation and problem files."""
