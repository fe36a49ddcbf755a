"""Batched MDP solvers in JAX, built on multi-step lookahead policy iteration.

The names listed here are the whole public surface. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hjax.algorithms import Algorithm, h_pi, hlambda_pi, hm_pi
from hjax.io.arrays import from_arrays
from hjax.io.code import from_function
from hjax.io.maps import from_map
from hjax.models.generators import garnet, gridworld
from hjax.models.grid import GridMDP
from hjax.models.mdp import MDP
from hjax.models.sharded import shard
from hjax.models.sparse import from_successors
from hjax.models.stacking import stack
from hjax.operators import (
    Lookahead,
    action_values,
    bellman,
    bellman_policy,
    evaluate,
    lambda_return,
    lookahead,
    m_return,
)
from hjax.solver.run import run
from hjax.solver.solution import Solution, Status, Trace
from hjax.solver.solve import solve
from hjax.solver.step import Step, step

if TYPE_CHECKING:
    from hjax.io.environments import from_gymnasium
    from hjax.io.matrices import from_pairs
    from hjax.sweeps.figures import plot_sweep
    from hjax.sweeps.launch import load_sweep, sweep
    from hjax.sweeps.summary import summarize

__version__ = "0.1.0"

# These need pandas, Matplotlib or SciPy, so they are imported on first use.
_LAZY = {
    "from_gymnasium": "io.environments",
    "from_pairs": "io.matrices",
    "load_sweep": "sweeps.launch",
    "plot_sweep": "sweeps.figures",
    "summarize": "sweeps.summary",
    "sweep": "sweeps.launch",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'hjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hjax.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


__all__ = [
    "MDP",
    "Algorithm",
    "GridMDP",
    "Lookahead",
    "Solution",
    "Status",
    "Step",
    "Trace",
    "action_values",
    "bellman",
    "bellman_policy",
    "evaluate",
    "from_arrays",
    "from_function",
    "from_gymnasium",
    "from_map",
    "from_pairs",
    "from_successors",
    "garnet",
    "gridworld",
    "h_pi",
    "hlambda_pi",
    "hm_pi",
    "lambda_return",
    "load_sweep",
    "lookahead",
    "m_return",
    "plot_sweep",
    "run",
    "shard",
    "solve",
    "stack",
    "step",
    "summarize",
    "sweep",
]
