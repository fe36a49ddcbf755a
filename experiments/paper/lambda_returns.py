"""The noiseless and the noisy comparison, for hλ-PI and NC-hλ-PI."""

import hjax
from experiments.harness import Finding, launch, save_sweep, sized, sweep
from experiments.paper import comparisons


def experiment() -> list[Finding]:
    h = sized([1, 2, 3, 5, 7, 10], [1, 3])
    lam = sized([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95], [0, 0.9])
    exact = hjax.summarize(sweep(48, h=h, lam=lam))
    noise = {"evaluation_noise": 0.3, "max_queries": sized(4e6, 2e4)}
    noisy = hjax.summarize(sweep(96, h=h, lam=lam, **noise))
    without = comparisons.noiseless(exact, "lam", save_sweep("lambda_noiseless", exact))
    under = comparisons.noisy(noisy, "lam", save_sweep("lambda_noisy", noisy))
    return [
        comparisons.extended("The noiseless claims hold with λ for m", without, slice(1, 3)),
        comparisons.extended("The noisy claims hold with λ for m", under, slice(2, 4)),
    ]


if __name__ == "__main__":
    launch(experiment)
