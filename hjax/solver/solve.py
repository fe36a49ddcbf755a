"""`solve`: iterates until the certificate proves the answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.algorithms import Algorithm, algorithm_argument, h_pi
from hjax.base.batching import map_members
from hjax.models.kernel import Kernel
from hjax.models.mdp import MDP, model_argument, values_argument
from hjax.operators import Lookahead, search
from hjax.solver import driver
from hjax.solver.driver import Progress
from hjax.solver.solution import Solution, Status
from hjax.theory.certificate import Certificate, certify

_PATIENCE_AT_FLOOR = 20


def solve(
    mdp: MDP,
    algorithm: Algorithm | None = None,
    *,
    tol: Any = None,
    v0: Any = None,
    max_iterations: Any = None,
    block_size: int | None = None,
) -> Solution:
    """Finds v* and an optimal policy, with a proven bound on the error.

    The policy loses at most twice `error_bound`. Every argument may have batch axes, which
    broadcast, and each member stops on its own.

    Args:
        mdp: The model.
        algorithm: From `hm_pi`, `hlambda_pi` or `h_pi`. By default a fast one is chosen.
        tol: The error bound to reach. By default 1e-7, or what the dtype can reach if that is more.
        v0: `[..., S]`, the values to start from; zeros by default.
        max_iterations: A million by default. With 0, `v0` itself is returned with its bound.
        block_size: Members to hand to a device at a time. It never changes the results on a CPU.
    """
    model = model_argument(mdp)
    return map_members(
        _solve,
        block_size=block_size,
        mdp=model,
        algorithm=algorithm_argument(h_pi(4) if algorithm is None else algorithm),
        tol=driver.tol_argument(tol),
        v0=values_argument("v0", np.zeros(mdp.num_states, mdp.dtype) if v0 is None else v0, mdp),
        max_iterations=driver.iterations_argument(max_iterations),
    )


class _State(NamedTuple):
    v: jax.Array  # Once the loop has ended, the T v that was certified.
    policy: jax.Array
    certificate: Certificate


def _solve(
    mdp: MDP, algorithm: Algorithm, tol: jax.Array | None, v0: jax.Array, max_iterations: jax.Array
) -> Solution:
    kernel = mdp.kernel()
    queries = algorithm.queries(kernel, len(v0))
    only_certify = max_iterations == 0

    def iterate(state: _State, progress: Progress) -> tuple[_State, Progress]:
        ahead = search(kernel, state.v, jnp.where(only_certify, 1, algorithm.h))
        certificate = certify(kernel, ahead.children, ahead.root)
        progress = progress.after(certificate.bound, queries)
        progress = _judge(kernel, progress, certificate, tol, max_iterations)
        v, finished = lax.cond(
            progress.status == driver.RUNNING,
            lambda: _evaluate(kernel, algorithm, state.v, ahead, certificate),
            lambda: (ahead.root, True),
        )
        state = _State(jnp.where(finished, v, ahead.root), ahead.policy, certificate)
        return state, progress.judged((~finished, Status.STALLED))

    valid = kernel.is_valid() & algorithm.is_valid() & jnp.isfinite(v0).all()
    valid &= (max_iterations >= 0) & (tol is None or tol >= 0)
    blank = Certificate(*[jnp.zeros((), v0.dtype)] * len(Certificate._fields))
    start = driver.begin(v0.dtype).judged((~valid, Status.INVALID_INPUT))
    (stepped, policy, certificate), end = driver.drive(
        iterate, _State(v0, jnp.zeros(len(v0), kernel.policy_dtype), blank), start
    )

    bound = jnp.where(only_certify, certificate.bound_for(v0, stepped), certificate.bound)
    unmoved = start.judged(
        (~valid, Status.INVALID_INPUT),
        (bound <= _target(tol, certificate), Status.CONVERGED),
        (True, Status.MAX_ITERATIONS),
    )
    end = jax.tree.map(lambda a, b: jnp.where(only_certify, a, b), unmoved, end)
    values = jnp.where(only_certify, v0, stepped + certificate.shift)
    return driver.conclude(end, values, policy, bound)


def _evaluate(
    kernel: Kernel, algorithm: Algorithm, v: jax.Array, ahead: Lookahead, certificate: Certificate
) -> tuple[jax.Array, Any]:
    """The algorithm's next values, up to a constant that keeps them near zero.

    Unless episodes can end, a constant changes no policy and no bound, and small values round less.
    """
    drift, centre = (
        jnp.where(kernel.rows.ending > 0, 0, x) for x in (certificate.drift, certificate.centre)
    )
    chain = kernel.chain(ahead.policy)
    chain = chain.with_rewards(chain.rewards - drift)
    ahead = Lookahead(ahead.policy, ahead.children, ahead.root - drift)
    values, finished = algorithm.evaluate(chain, v, ahead)
    return values - centre, finished


def _target(tol: jax.Array | None, certificate: Certificate) -> jax.Array:
    if tol is not None:
        return tol
    reachable = jnp.where(jnp.isfinite(certificate.rounding), 2 * certificate.rounding, 0)
    return jnp.maximum(driver.DEFAULT_TOL, reachable)


def _judge(
    kernel: Kernel,
    progress: Progress,
    certificate: Certificate,
    tol: jax.Array | None,
    max_iterations: jax.Array,
) -> Progress:
    bound, rounding = certificate.bound, certificate.rounding
    target = _target(tol, certificate)
    at_floor = bound <= 2 * rounding
    out_of_reach = at_floor & ((rounding > target) | (progress.idle >= _PATIENCE_AT_FLOOR))
    stalled = progress.idle >= driver.patience(kernel.discount)
    # On a periodic chain, rounding errors pile up for 1/(1 − γ) sweeps and then repeat for ever.
    stuck_in_rounding = stalled & (bound * (1 - kernel.discount) <= 2 * rounding)
    return progress.judged(
        (~jnp.isfinite(certificate.residual), Status.INVALID_INPUT),
        (bound <= target, Status.CONVERGED),
        (out_of_reach, Status.PRECISION_LIMIT),
        (stuck_in_rounding, Status.CONVERGED if tol is None else Status.PRECISION_LIMIT),
        (stalled, Status.STALLED),
        (progress.iterations >= max_iterations, Status.MAX_ITERATIONS),
    )
