"""Changed copies of a problem, its possible futures, and a policy followed through them."""
