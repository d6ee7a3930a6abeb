"""`Problem`, its fields and checks, the horizon, the schemes and the shocks."""
