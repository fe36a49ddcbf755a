"""Batched MDP solvers in JAX, built on multi-step lookahead policy iteration.

The names listed here are the whole public surface. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hjax.algorithms import Algorithm, h_pi, hlambda_pi, hm_pi
from hjax.io.answers import policy_table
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
from hjax.search.mcts import mctx_backup
from hjax.search.targets import lambda_targets, m_step_targets
from hjax.search.tree import SearchResult, sampled_tree_search, tree_search
from hjax.solver.run import run
from hjax.solver.solution import Solution, Status, Trace
from hjax.solver.solve import solve
from hjax.solver.step import Step, step
from hjax.theory.bounds import Counterexample, contraction_factor, counterexample, performance_bound
from hjax.theory.consistency import consistency_shift, is_consistent

if TYPE_CHECKING:
    from hjax.io.archives import save
    from hjax.io.environments import from_gymnasium
    from hjax.io.loading import load
    from hjax.io.matrices import from_pairs
    from hjax.plots import plot_convergence, plot_values
    from hjax.search.fitted import Fit, fitted_pi
    from hjax.sweeps.figures import plot_sweep
    from hjax.sweeps.launch import load_sweep, sweep
    from hjax.sweeps.summary import summarize

__version__ = "0.1.0"

# These need pandas, Matplotlib, SciPy or optax, so they are imported on first use.
_LAZY = {
    "Fit": "search.fitted",
    "fitted_pi": "search.fitted",
    "from_gymnasium": "io.environments",
    "from_pairs": "io.matrices",
    "load": "io.loading",
    "load_sweep": "sweeps.launch",
    "plot_convergence": "plots",
    "plot_sweep": "sweeps.figures",
    "plot_values": "plots",
    "save": "io.archives",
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
    "Counterexample",
    "Fit",
    "GridMDP",
    "Lookahead",
    "SearchResult",
    "Solution",
    "Status",
    "Step",
    "Trace",
    "action_values",
    "bellman",
    "bellman_policy",
    "consistency_shift",
    "contraction_factor",
    "counterexample",
    "evaluate",
    "fitted_pi",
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
    "is_consistent",
    "lambda_return",
    "lambda_targets",
    "load",
    "load_sweep",
    "lookahead",
    "m_return",
    "m_step_targets",
    "mctx_backup",
    "performance_bound",
    "plot_convergence",
    "plot_sweep",
    "plot_values",
    "policy_table",
    "run",
    "sampled_tree_search",
    "save",
    "shard",
    "solve",
    "stack",
    "step",
    "summarize",
    "sweep",
    "tree_search",
]
