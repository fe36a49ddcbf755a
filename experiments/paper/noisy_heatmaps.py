"""The policy's error after 4·10^6 queries under evaluation noise, and its standard error."""

import hjax
from experiments.harness import Finding, launch, save_sweep, sized, sweep
from experiments.paper import comparisons


def experiment() -> list[Finding]:
    both = sized(range(1, 11), [1, 3])
    runs = sweep(128, h=both, m=both, evaluation_noise=0.3, max_queries=sized(4e6, 2e4))
    summary = hjax.summarize(runs)
    save_sweep("noisy_standard_errors", summary, "policy_error_sem")
    return comparisons.noisy(summary, "m", save_sweep("noisy_heatmaps", summary))


if __name__ == "__main__":
    launch(experiment)
