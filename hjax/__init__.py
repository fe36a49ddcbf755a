"""Batched MDP solvers in JAX, built on multi-step lookahead policy iteration.

The names listed here are the whole public surface. Submodules are internal.
"""

from hjax.algorithms import Algorithm, h_pi, hlambda_pi, hm_pi
from hjax.models.arrays import from_arrays
from hjax.models.generators import garnet, gridworld
from hjax.models.grid import GridMDP
from hjax.models.mdp import MDP
from hjax.models.sparse import from_successors
from hjax.models.stacking import stack
from hjax.operators import (
    Lookahead,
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

__version__ = "0.1.0"

__all__ = [
    "MDP",
    "Algorithm",
    "GridMDP",
    "Lookahead",
    "Solution",
    "Status",
    "Step",
    "Trace",
    "bellman",
    "bellman_policy",
    "evaluate",
    "from_arrays",
    "from_successors",
    "garnet",
    "gridworld",
    "h_pi",
    "hlambda_pi",
    "hm_pi",
    "lambda_return",
    "lookahead",
    "m_return",
    "run",
    "solve",
    "stack",
    "step",
]
