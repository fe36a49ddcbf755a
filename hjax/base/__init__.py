"""Plumbing that knows nothing about MDPs: pytrees, checks, batches and numerics."""
