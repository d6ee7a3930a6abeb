"""The methods. The files here are what they all build on: a start, an attempt, and how one is judged."""
