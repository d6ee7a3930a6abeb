"""Many solves or many runs of one problem."""
