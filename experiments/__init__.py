"""Experiments, examples and benchmarks. Run them from the checkout with `python -m`.

A launcher in `paper` or `beyond` also answers to its short name, such as `experiments.race`.
"""

from pathlib import Path

__path__ += [str(Path(__file__).with_name(group)) for group in ("paper", "beyond")]
