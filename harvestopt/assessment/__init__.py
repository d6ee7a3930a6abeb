"""From catches and abundance indices to a production model."""
