"""Queries until ‖v* − v‖ ≤ 1e-7, for hm-PI and NC-hm-PI over h and m."""

import hjax
from experiments.harness import Finding, launch, save_sweep, sized, sweep
from experiments.paper import comparisons


def experiment() -> list[Finding]:
    both = sized(range(1, 11), [1, 3])
    summary = hjax.summarize(sweep(64, h=both, m=both))
    return comparisons.noiseless(summary, "m", save_sweep("noiseless_heatmaps", summary))


if __name__ == "__main__":
    launch(experiment)
