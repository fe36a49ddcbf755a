"""Total and average reward. They share a folder since, on the host, each needs the other."""
