"""The loop, its stopping rules and its results."""
