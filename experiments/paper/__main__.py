"""Runs every experiment on the paper: python -m experiments.paper [--quick]"""

from experiments.harness import launch
from experiments.paper import (
    best_m,
    counterexample,
    greedy_error,
    lambda_returns,
    noiseless_curves,
    noiseless_heatmaps,
    noisy_curves,
    noisy_heatmaps,
    performance_bound,
)

if __name__ == "__main__":
    launch(
        noiseless_heatmaps.experiment,
        noiseless_curves.experiment,
        noisy_heatmaps.experiment,
        noisy_curves.experiment,
        counterexample.experiment,
        lambda_returns.experiment,
        greedy_error.experiment,
        performance_bound.experiment,
        best_m.experiment,
    )
