"""Chooses the engine that solves a model, from the arguments and the device alone."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from hjax.base import checks
from hjax.base.types import Flag, Function, PyTree
from hjax.engines.batching import Batched, map_members
from hjax.engines.loops import Loop
from hjax.host import backend
from hjax.host.model import HostMDP
from hjax.models.mdp import MDP, model_argument

ENGINES = ("auto", "host", "compiled")
USUAL_ITERATIONS = 12

# Rough costs in seconds. Only their ratios matter.
_COMPILING = 1.0  # Less than it takes, since it is paid once and the host's costs at every call.
_HOST_ITERATION = 5e-4  # Python's share.
_HOST_SWEEP = 1e-5
_HOST_NUMBER = 1e-9


def takes_host(
    engine: str, mdp: MDP, arguments: dict[str, Batched], iterations: float, sweeps: float
) -> bool:
    """Whether to work on the host, for about so many `iterations` and `sweeps` in all."""
    checks.one_of("engine", engine, ENGINES)
    traced = checks.is_staged((mdp.discount if mdp.listed else mdp, arguments))
    if engine == "host" and traced:
        raise ValueError('engine="host" cannot run under jit, vmap or grad: leave engine out')
    if engine != "auto" or traced:
        return engine == "host"
    shapes = {name: argument.shape for name, argument in arguments.items()}
    members = math.prod(checks.common_batch(mdp=mdp.batch_shape, **shapes))
    # What the host would take longer than a compiled program.
    python = iterations * _HOST_ITERATION + sweeps * _HOST_SWEEP
    return members * (python + sweeps * _HOST_NUMBER * mdp.host_handicap()) <= _COMPILING


def dispatch(
    function: Function,
    engine: str,
    mdp: MDP,
    *,
    iterations: float = USUAL_ITERATIONS,
    sweeps: float = 8 * USUAL_ITERATIONS,
    block_size: int | None = None,
    redo: Callable[[PyTree], Flag] | None = None,
    **arguments: Batched,
) -> PyTree:
    """`function(mdp, **arguments)` for each member. Its result must have a method `on_device`.

    If `redo` is true of a concrete result of the compiled engine, the host does the work again.
    """
    model = model_argument(mdp)
    if block_size is not None:
        block_size = checks.size("block_size", block_size)
    if not takes_host(engine, mdp, arguments, iterations, sweeps):
        result = map_members(function, block_size=block_size, mdp=model, **arguments)
        if redo is None or checks.is_traced((result, mdp, arguments)) or not redo(result):
            return result
    return _on_host(function, mdp, arguments).on_device()


def _on_host(function: Function, mdp: MDP, arguments: dict[str, Batched]) -> PyTree:
    """Runs the members one after another. The results are NumPy's."""
    shapes = {name: argument.shape for name, argument in arguments.items()}
    shape, began = checks.common_batch(mdp=mdp.batch_shape, **shapes), time.monotonic()
    if math.prod(shape) == 0:
        raise ValueError(f"the batch is empty: its shape is {shape}")
    trees = {name: argument.tree for name, argument in arguments.items()}
    trees = jax.tree.map(lambda x: np.asarray(x)[()], trees)
    models = jax.tree.map(np.asarray, mdp) if mdp.batch_shape else mdp

    def apply(index: checks.Shape) -> PyTree:
        member = {name: _member(trees[name], shapes[name], index) for name in trees}
        try:
            model = HostMDP(_member(models, mdp.batch_shape, index))
            with np.errstate(all="ignore"):  # As in JAX, overflow shows in the results.
                result = function(mdp=model, **member)
                result = result.result() if isinstance(result, Loop) else result
        except ValueError as error:
            if not index:
                raise
            raise ValueError(f"{checks.place('mdp', index)}: {error}") from None
        backend.advise_if_long(began)
        return result

    if not shape:
        return apply(())
    results = map(apply, np.ndindex(shape))
    return jax.tree.map(lambda *x: np.stack(x).reshape(shape + np.shape(x[0])), *results)


def _member(tree: PyTree, shape: checks.Shape, index: checks.Shape) -> PyTree:
    if not shape:
        return tree
    own = tuple(i % n for i, n in zip(index[len(index) - len(shape) :], shape, strict=True))
    return jax.tree.map(lambda leaf: leaf[own], tree)
