"""Experiments, examples and benchmarks. Run them from the checkout with `python -m`."""
