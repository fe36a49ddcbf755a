"""hm-PI against NS-AMPI and κ-PI at equal queries, without noise and with it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hjax
from experiments.harness import Finding, launch, save, sized, sweep

NOISE = 0.3
# A search of 50 steps crosses the whole grid, so deep ones are a family of their own.
SHALLOW, DEEP = "hm-PI (h ≤ 8)", "hm-PI (h > 8)"
FAMILIES = (SHALLOW, DEEP, "NS-AMPI", "κ-PI")


def entrants() -> dict[str, hjax.Algorithm]:
    """By "family, first parameter, second". Both h and the period 1 are modified PI."""
    depths, ms = sized((1, 2, 4, 8, 16, 32, 64), (4, 16)), sized((1, 2, 4, 16, 64), (2,))
    kappas = sized((0, 0.5, 0.75, 0.9, 0.97), (0.5,))
    named = {
        f"{SHALLOW if h <= 8 else DEEP}, h = {h}, m = {m}": hjax.hm_pi(h, m)
        for h in depths
        for m in ms
    }
    named |= {f"NS-AMPI, ℓ = {x}, m = {m}": hjax.ns_ampi(x, m) for x in depths for m in ms}
    for kappa in kappas:
        for lam in sorted({kappa, max(kappa, 0.97), 1}):
            named[f"κ-PI, κ = {kappa}, λ = {lam}"] = hjax.kappa_pi(kappa, lam)
    return named


def contest(measure: str, **settings: Any) -> pd.DataFrame:
    """A row for each family, budget and world. Other worlds have chosen each family's setting."""
    runs = sweep(96, algorithms=entrants(), **settings)
    runs = runs.assign(
        family=runs.algorithm.str.partition(",")[0],
        budget=runs.max_queries.fillna(0),
        result=runs[measure].where(runs.converged | (measure != "queries"), np.inf),
    )
    choosing = runs.world < runs.world.nunique() // 3
    means = runs[choosing].groupby(["budget", "family", "algorithm"], as_index=False).result.mean()
    best = means.sort_values("result", kind="stable").drop_duplicates(["budget", "family"])
    return runs[~choosing].merge(best[["budget", "algorithm"]])


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    grouped = runs.groupby(["budget", "family", "algorithm"], as_index=False)
    return grouped.result.agg(["mean", "sem"])


def lead(runs: pd.DataFrame, rival: str) -> tuple[float, float]:
    """By how much hm-PI's result is lower on the same world, and twice its standard error."""
    by_world = runs.pivot(index="world", columns="family", values="result")
    difference = by_world[rival] - by_world[SHALLOW]
    return difference.mean(), 2 * difference.sem()


def draw(exact: pd.DataFrame, noisy: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1))
    for index, family in enumerate(FAMILIES):
        bar, line = exact[exact.family == family].iloc[0], noisy[noisy.family == family]
        name, colour = bar.algorithm.replace(", ", "\n"), f"C{index}"
        left.bar(name, bar["mean"] / 1e6, yerr=2 * bar["sem"] / 1e6, color=colour, capsize=4)
        spread = {"yerr": 2 * line["sem"], "capsize": 3, "marker": "o"}
        right.errorbar(line.budget, line["mean"], color=colour, label=family, **spread)
    left.set(title="without noise", ylabel="million queries to converge")
    right.set(title=f"with noise ε = {NOISE}", xlabel="query budget", xscale="log")
    right.set_yscale("symlog", linthresh=0.1)
    right.set_ylim(-0.01, 2 * noisy["mean"].max())
    right.set_ylabel(r"policy error $\|v^* - v^\pi\|_\infty$")
    right.legend(frameon=False)
    right.grid(alpha=0.3)
    figure.suptitle(
        "Each family at the setting that was best on other worlds, ± 2 standard errors",
        fontsize="medium",
    )
    return figure


def experiment() -> list[Finding]:
    budgets = sized([1e5, 3e5, 1e6, 4e6], [3e3, 1e4])
    exact = contest("queries")
    noisy = contest("policy_error", evaluation_noise=NOISE, max_queries=budgets)
    tables = summary(exact), summary(noisy)
    figure, findings = save("race", draw(*tables), pd.concat(tables)), []
    for rival in FAMILIES[2:]:
        gap, doubt = lead(exact, rival)
        claim = f"Without noise, {SHALLOW} needs fewer queries than {rival}"
        measured = f"it saves {gap / 1e3:,.0f} ± {doubt / 1e3:,.0f} thousand"
        findings.append(Finding(claim, figure, measured, gap > doubt, extension=True))
        leads = {x: lead(own, rival) for x, own in noisy.groupby("budget")}
        claim = f"With noise, {SHALLOW} loses less than {rival} at the paper's budget"
        measured = "; ".join("by {1:.2f} ± {2:.2f} at {0:.0e}".format(x, *leads[x]) for x in leads)
        gap, doubt = leads[budgets[-1]]
        findings.append(Finding(claim, figure, measured, gap > doubt, extension=True))
    return findings


if __name__ == "__main__":
    launch(experiment)
