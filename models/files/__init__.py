"""Problem files, and the one reader of tables."""
