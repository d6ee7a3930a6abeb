"""The four papers, computed again: a file for each."""
