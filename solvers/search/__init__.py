"""Starting paths, and the loop over them."""
