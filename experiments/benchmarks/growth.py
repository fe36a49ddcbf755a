"""Time and memory at ten times the size, and on a very large grid."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import best_time, new_process, peak_megabytes
from experiments.benchmarks.solvers import Task, float64_jax, run_hjax
from experiments.benchmarks.workloads import garnets, grids

_SWEEPS = 40
_SERIES = {
    "grid worlds": (lambda size: grids(size, 25), (1_000, 10_000)),
    "Garnet non-zeros": (lambda size: garnets(1, size // 50, 10), (10**6, 10**7)),
    "side of one grid": (lambda size: grids(1, size), (2000,)),
}


def table(quick: bool) -> pd.DataFrame:
    rows = []
    for name, (_, sizes) in list(_SERIES.items())[: 1 if quick else None]:
        for size in (4,) if quick else sizes:
            with new_process() as process:
                rows.append({"of": name, "size": size} | process.apply(_measure, (name, size)))
    return pd.DataFrame(rows)


def _measure(name: str, size: int) -> dict[str, Any]:
    import hjax

    float64_jax()
    problem = _SERIES[name][0](size)
    mdp = run_hjax(Task(problem, np.zeros(0), None)).build()
    bound = float(hjax.solve(mdp, tol=problem.tol).error_bound.max())
    if bound > problem.tol:
        raise RuntimeError(f"{name} {size} did not converge")
    peak, v = peak_megabytes(), np.zeros(mdp.num_states)
    solve = best_time(lambda: np.asarray(hjax.solve(mdp, tol=problem.tol).values), 0.5)
    sweeps = best_time(lambda: np.asarray(hjax.lookahead(mdp, v, _SWEEPS).root), 0.5)
    return {"solve_s": solve, "sweep_ms": 1e3 * sweeps / _SWEEPS, "peak_mb": peak}
