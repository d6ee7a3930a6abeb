"""Each turns a model into one that is nearer to what the methods solve, and maps a path back."""
