"""`solve_average`: the best reward per step in the long run."""

import functools

import jax.numpy as jnp
from jax import lax

from hjax.base.pytrees import replace
from hjax.base.types import ArrayLike, Scalar
from hjax.engines.loops import Loop
from hjax.host.dispatch import dispatch
from hjax.models.mdp import MDP
from hjax.solver import driver
from hjax.solver.iteration import iteration
from hjax.solver.solution import AverageSolution, fell_short
from hjax.solver.strategies import Adaptive
from hjax.solver.undiscounted.gain import Average


def solve_average(
    mdp: MDP, *, tol: ArrayLike | None = None, engine: str = "auto"
) -> AverageSolution:
    """Finds the best gain from each state, a bias and a policy, with a proven bound on the gain.

    Among the actions that keep the best gain, the policy takes those that are best for the bias.
    The discount plays no part, and an episode that has ended has the gain 0. Under `jit` and
    `vmap`, a member whose gain differs between states gets the status `NEEDS_GRAPH`. There are no
    gradients.

    Args:
        mdp: The model. It may be periodic, and have several chains.
        tol: The bound to reach; by default as in `solve`.
        engine: As in `solve`.
    """
    redo = functools.partial(fell_short, demanded=tol is not None)
    return dispatch(_average, engine, mdp, redo=redo, tol=driver.tol_argument(tol))


def _average(mdp: MDP, tol: Scalar | None) -> Loop | AverageSolution:
    tol = None if tol is None else tol.astype(mdp.dtype)
    if mdp.on_host:
        from hjax.solver.undiscounted import average_by_graph

        return average_by_graph.solve(mdp, tol)
    mdp, tol = lax.stop_gradient((mdp, tol))
    kernel = replace(mdp, discount=jnp.ones_like(mdp.discount)).kernel()
    criterion, v0 = Average(kernel, tol), jnp.zeros(mdp.num_states, mdp.dtype)
    valid = kernel.is_valid() & (tol is None or tol >= 0)
    return iteration(criterion, Adaptive.start(kernel), v0, valid).then(criterion.solution)
