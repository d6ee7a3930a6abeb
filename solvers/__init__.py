"""The methods, the solution they all return, and the certificate that judges it."""
