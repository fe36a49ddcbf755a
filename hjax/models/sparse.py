"""Models that list the same number of successors for every state and action."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.base import checks, devices
from hjax.base.pytrees import pytree, replace
from hjax.base.vectors import take
from hjax.models.banded import banded_shortcut
from hjax.models.chain import Chain, DeterministicChain
from hjax.models.kernel import Kernel, TableKernel, chosen
from hjax.models.mdp import MDP, broadcast_batch, checked_discount, checked_rewards
from hjax.models.rows import Rows, check_rows, normalised

_MOST_UNROLLED = 48


@pytree
class SparseMDP(MDP):
    """Made by `from_successors`.

    Attributes:
        successors: `[..., S, A, K]`.
        probabilities: `[..., S, A, K]`. What a row lacks of 1 is the chance that the episode ends.
        rewards: `[..., S, A]`, −inf where an action is not allowed.
    """

    successors: jax.Array
    probabilities: jax.Array
    rewards: jax.Array
    rows: Rows

    @property
    def num_states(self) -> int:
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    def kernel(self) -> Kernel:
        return _SparseKernel(self)


def with_reward_error(mdp: Any, error: Any) -> MDP:
    """A model that stores its `Rows`, after its rewards were averaged over transitions."""
    rows = mdp.rows._replace(
        reward_error=lax.stop_gradient(error) if checks.is_traced(error) else error
    )
    return replace(mdp, rows=jax.device_put(rows.like(mdp.discount)))


def from_successors(successors: Any, probabilities: Any, rewards: Any, discount: Any) -> MDP:
    """A model from K successors for each state and action.

    Args:
        successors: Integers `[..., S, A, K]`. One listed twice gets the sum of its probabilities;
            one with probability 0 is padding, and may be any integer.
        probabilities: `[..., S, A, K]`. The rows of actions that are not allowed are ignored.
        rewards: `[..., S, A]`; −inf marks an action as not allowed.
        discount: `[...]`, at least 0 and below 1.
    """
    successors = checks.real_array("successors", successors)
    probabilities = checks.real_array("probabilities", probabilities)
    rewards = checks.real_array("rewards", rewards)
    core = successors.shape[-3:]
    if len(core) < 3 or 0 in core:
        raise ValueError(f"successors must have shape [..., S, A, K], got {successors.shape}")
    if not jnp.issubdtype(successors.dtype, jnp.integer):
        raise ValueError(f"successors must be integers, got {successors.dtype}")
    for name, array, shape in (
        ("probabilities", probabilities, core),
        ("rewards", rewards, core[:2]),
    ):
        if array.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must have a shape that ends in {shape}, to match successors, "
                f"got {array.shape}"
            )
    dtype = checks.float_dtype(probabilities, rewards)
    successors, probabilities, rewards, discount = broadcast_batch(
        successors=(successors, 3),
        probabilities=(probabilities, 3),
        rewards=(checked_rewards("rewards", rewards, dtype), 2),
        discount=(checked_discount(discount, dtype), 0),
    )
    allowed = rewards > -np.inf
    check_rows("probabilities", probabilities, allowed)
    inside = _inside(successors, probabilities, allowed)
    checks.require("successors", successors, inside, f"must be a state from 0 to {core[0] - 1}")
    return _sparse_model(successors, probabilities.astype(dtype, copy=False), rewards, discount)


def _inside(successors: Any, probabilities: Any, allowed: Any) -> Any:
    in_range = (successors >= 0) & (successors < np.int32(successors.shape[-3]))
    return in_range | (probabilities == 0) | ~allowed[..., None]


@jax.jit
def _sparse_model(successors: Any, probabilities: Any, rewards: Any, discount: Any) -> SparseMDP:
    allowed = rewards > -jnp.inf
    valid = _inside(successors, probabilities, allowed).all((-3, -2, -1))
    probabilities, defect = normalised(probabilities, allowed)
    successors = jnp.clip(successors.astype(jnp.int32), 0, rewards.shape[-2] - 1)
    rows = Rows(successors.shape[-1], jnp.where(valid, defect.max((-2, -1)), jnp.nan))
    return SparseMDP(discount, successors, probabilities, rewards, rows.like(discount))


def expected(successors: jax.Array, probabilities: jax.Array, v: jax.Array) -> jax.Array:
    """The mean of `v` over each row `[..., K]` of successors."""
    width = successors.shape[-1]
    if width > _MOST_UNROLLED or not devices.on_cpu():
        return (probabilities * take(v, successors)).sum(-1)
    # Written out, the sum is one loop with no temporary. The barrier keeps XLA from fusing it
    # into a reduction that follows, which makes it several times slower.
    terms = (probabilities[..., k] * take(v, successors[..., k]) for k in range(width))
    return lax.optimization_barrier(functools.reduce(jnp.add, terms))


class _SparseKernel(TableKernel):
    def __init__(self, mdp: SparseMDP) -> None:
        super().__init__(mdp.rewards, mdp.discount, mdp.rows)
        self.successors = mdp.successors
        self.probabilities = mdp.probabilities

    def expect(self, v: jax.Array) -> jax.Array:
        return expected(self.successors, self.probabilities, v)

    def chain(self, policy: jax.Array) -> Chain:
        rewards = chosen(self.rewards, policy)
        successors = chosen(self.successors, policy)
        probabilities = chosen(self.probabilities, policy)
        if successors.shape[1] == 1:
            only = successors[:, 0], probabilities[:, 0]
            return DeterministicChain(self.discount, self.rows, rewards, *only)
        expect = functools.partial(expected, successors, probabilities)
        return self.chain_of(rewards, expect, banded_shortcut(successors, probabilities))
