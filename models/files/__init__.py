"""Text files and sheets, and the one reader of tables."""
