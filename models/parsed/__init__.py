"""`Model`, the frozen and parsed form of a problem, and what follows from it without compiling anything."""
