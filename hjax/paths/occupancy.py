"""`occupancy`: how much of its time a policy spends in each state."""

import jax
import jax.numpy as jnp
from jax import lax

from hjax.base.types import PolicyLike, PyTree, StartLike
from hjax.engines.batching import map_members
from hjax.models.mdp import MDP, discounted_argument
from hjax.numerics import linear
from hjax.numerics.implicit import fixed_point
from hjax.operators.policies import Outcome, checked_outcome, outcome, policy_argument, policy_chain
from hjax.paths.starts import start_argument, start_chances


def occupancy(mdp: MDP, policy: PolicyLike, start: StartLike) -> jax.Array:
    """`[..., S]`, the expected discounted number of visits to each state, to working precision.

    It sums to 1/(1 − γ), less what is lost to episodes that end. It can be differentiated.

    Args:
        mdp: The model, with a discount below 1.
        policy: Integers `[..., S]`, or probabilities `[..., S, A]`.
        start: Labels as text, or integer states `[...]`, which count from 0. Or probabilities:
            floats `[..., S]`, or a dict or Series by label.
    """
    model = discounted_argument(mdp, "occupancy")
    arguments = {"policy": policy_argument(policy, mdp), "start": start_argument(start, mdp)}
    return checked_outcome(map_members(_occupancy, block_size=None, mdp=model, **arguments))


def _equation(inputs: PyTree, visits: jax.Array) -> jax.Array:
    """x = start + γ Pᵀ x. Transposing the chain's product serves every kind of model."""
    mdp, policy, start = inputs
    onwards = jax.vjp(policy_chain(mdp.kernel(), policy).chain.expect, visits)[1]
    return start + mdp.discount * onwards(visits)[0]


def _occupancy(mdp: MDP, policy: jax.Array, start: jax.Array) -> Outcome:
    chances, valid = start_chances(start, mdp)
    inputs = mdp, policy, chances
    mdp, policy, chances = lax.stop_gradient(inputs)
    kernel = mdp.kernel()
    followed = policy_chain(kernel, policy)
    valid &= kernel.contracts()
    onwards = jax.vjp(followed.chain.expect, chances)[1]
    rate = jnp.where(valid & followed.valid, mdp.discount, 0)
    solved = linear.solve(lambda x: rate * onwards(x)[0], chances, 0, linear.MAX_PRODUCTS)
    visits = fixed_point(_equation, inputs, jnp.maximum(solved.x, 0))
    return outcome(followed, visits, valid, solved.finished)
