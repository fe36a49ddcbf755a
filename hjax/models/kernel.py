"""The computations on one model, which operators and algorithms are written against.

A kind of model supplies `Kernel.expect` and `Kernel.chain`. The rest has defaults, which it
overrides where its structure allows something faster.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from hjax.base import linear
from hjax.base.vectors import take


class Rows(NamedTuple):
    """What the certificate must know about the rows of P."""

    terms: Any  # The most additions through which a term of P·v passes.
    defect: Any = 0.0  # The most by which a row misses 1 through rounding; NaN if one is invalid.
    ending: Any = 0.0  # The largest probability that a step ends the episode.


class Chain:
    """A model under a fixed policy: rewards r^π `[S]` and the product v ↦ P^π v."""

    def __init__(
        self, kernel: "Kernel", rewards: jax.Array, expect: Callable[[jax.Array], jax.Array]
    ) -> None:
        self.discount = kernel.discount
        self.can_end = kernel.rows.ending > 0
        self.rewards = rewards
        self.expect = expect

    def with_rewards(self, rewards: jax.Array) -> Self:
        changed = copy.copy(self)
        changed.rewards = rewards
        return changed

    def bellman(self, v: jax.Array) -> jax.Array:
        return self.rewards + self.discount * self.expect(v)

    def sweeps(self, v: jax.Array, count: jax.Array) -> jax.Array:
        """(T^π)^count v."""
        return lax.fori_loop(0, count, lambda _, v: self.bellman(v), v)

    def solve(self, b: jax.Array, rate: jax.Array, atol: Any, budget: Any) -> linear.Solved:
        """(I − rate·P^π)⁻¹ b, up to a residual of `atol` or `budget` products."""
        # Where rows sum to 1, constants decay slowest of all. Working relative to the first state
        # removes that mode, and it is added back in closed form.
        anchor = jnp.where(self.can_end, 0, rate)
        solved = linear.solve(
            lambda y: rate * self.expect(y) - anchor * y[0],
            b,
            atol,
            budget,
            self.shortcut(rate, anchor),
        )
        return solved._replace(x=solved.x + anchor / (1 - rate) * solved.x[0])

    def shortcut(self, rate: jax.Array, anchor: jax.Array) -> linear.Shortcut | None:
        """A better way than BiCGSTAB to solve y = b + rate·P^π y − anchor·y[0], if there is one."""
        return None


class DeterministicChain(Chain):
    """A chain that moves to `successors` `[S]`, with probability `weights` if it can end."""

    def __init__(
        self,
        kernel: "Kernel",
        rewards: jax.Array,
        successors: jax.Array,
        weights: jax.Array | None = None,
    ) -> None:
        scale = 1 if weights is None else weights
        super().__init__(kernel, rewards, lambda v: scale * take(v, successors))
        self.successors = successors
        self.weights = weights

    def solve(self, b: jax.Array, rate: jax.Array, atol: Any, budget: Any) -> linear.Solved:
        return linear.solve_by_doubling(self.successors, b, rate, self.weights)


class Kernel(abc.ABC):
    """One model, without batch axes. Values are `[S]`; a policy is `[S]` of any integer type."""

    policy_dtype: Any = jnp.int32

    def __init__(self, rewards: jax.Array, discount: jax.Array, rows: Rows) -> None:
        self.rewards = rewards
        self.discount = discount
        self.rows = rows

    @abc.abstractmethod
    def expect(self, v: jax.Array) -> jax.Array:
        """The expected next value of each state and action, `[S, A]`."""

    @abc.abstractmethod
    def chain(self, policy: jax.Array) -> Chain:
        """The chain of a deterministic policy. Its reward is −inf where that is not allowed."""

    def mixed_chain(self, weights: jax.Array) -> Chain:
        """The chain of a stochastic policy `[S, A]`."""
        return Chain(self, self.mixed_rewards(weights), lambda v: (weights * self.expect(v)).sum(1))

    def mixed_rewards(self, weights: jax.Array) -> jax.Array:
        barred = self.rewards == -jnp.inf
        mean = (weights * jnp.where(barred, 0, self.rewards)).sum(1)
        return jnp.where((barred & (weights > 0)).any(1), -jnp.inf, mean)

    def pairs(self) -> Any:
        """The number of allowed state-action pairs."""
        return (self.rewards > -jnp.inf).sum(dtype=jnp.uint32)

    def rewards_are_valid(self) -> jax.Array:
        return (self.rewards < jnp.inf).all() & (self.rewards > -jnp.inf).any(1).all()

    def is_valid(self) -> jax.Array:
        """False if the model was made of traced values that a constructor would have refused."""
        discounts = (self.discount >= 0) & (self.discount < 1)
        return discounts & jnp.isfinite(self.rows.defect) & self.rewards_are_valid()

    def action_values(self, v: jax.Array) -> jax.Array:
        return self.rewards + self.discount * self.expect(v)

    def bellman(self, v: jax.Array) -> jax.Array:
        return self.action_values(v).max(1)

    def sweeps(self, v: jax.Array, count: jax.Array) -> jax.Array:
        """T^count v."""
        return lax.fori_loop(0, count, lambda _, v: self.bellman(v), v)

    def greedy(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The greedy policy, with ties to the lowest action, and T v."""
        return best_actions(self.action_values(v))

    def near_greedy(
        self, v: jax.Array, delta: jax.Array, draws: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """A policy π within `delta` of greedy, and T^π v. See `near_best_actions`."""
        policy, values = near_best_actions(self.action_values(v), delta, draws)
        return policy.astype(self.policy_dtype), values


def chosen(table: jax.Array, policy: jax.Array) -> jax.Array:
    """`table[s, policy[s]]` for every state s of a table `[S, A, ...]`."""
    states, actions = table.shape[:2]
    pairs = jnp.arange(states, dtype=jnp.int32) * actions + policy
    return take(table.reshape(states * actions, *table.shape[2:]), pairs)


def best_actions(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first best action of each row of `q`, and its value."""
    policy = lax.argmax(q, 1, jnp.int32)
    return policy, chosen(q, policy)


def near_best_actions(
    q: jax.Array, delta: jax.Array, draws: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """An action within `delta` of the best in each row of `q`, and its value.

    Uniform `draws` `[S]` pick among those actions with equal chances; without them the worst is
    taken. A `delta` of 0 is the exact greedy choice.
    """
    best, value = best_actions(q)
    near = q >= (value - delta)[:, None]
    if draws is None:
        scores = jnp.where(near, -q, -jnp.inf)
    else:
        rank = near.cumsum(1)
        scores = near & (
            rank >= jnp.minimum(jnp.floor(draws * rank[:, -1]) + 1, rank[:, -1])[:, None]
        )
    policy = jnp.where(delta > 0, lax.argmax(scores, 1, jnp.int32), best)
    return policy, chosen(q, policy)
