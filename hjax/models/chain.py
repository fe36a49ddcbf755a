"""The computations on one model under one policy."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from hjax.base import linear, tridiagonal
from hjax.base.vectors import take
from hjax.models.rows import Rows

# Outside these sizes, a check for a banded chain is not worth compiling.
_FEWEST_BANDED_STATES = 128
_MOST_BANDED_SUCCESSORS = 4


class Chain:
    """A model under a fixed policy: rewards r^π `[S]` and the product v ↦ P^π v."""

    def __init__(
        self,
        discount: jax.Array,
        rows: Rows,
        rewards: jax.Array,
        expect: Callable[[jax.Array], jax.Array],
    ) -> None:
        self.discount = discount
        self.can_end = rows.ending > 0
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
        shortcut = self.shortcut(rate, anchor)
        solved = linear.solve(self.anchored(rate, anchor), b, atol, budget, shortcut)
        return solved._replace(x=solved.x + anchor / (1 - rate) * solved.x[0])

    def anchored(self, rate: jax.Array, anchor: jax.Array) -> linear.Map:
        return lambda y: rate * self.expect(y) - anchor * y[0]

    def shortcut(self, rate: jax.Array, anchor: jax.Array) -> linear.Shortcut | None:
        """A better way than BiCGSTAB to solve y = b + rate·P^π y − anchor·y[0], if there is one."""
        return None


class ListedChain(Chain):
    """A chain with rows `[S, K]` of successors, which are all of it if `complete`.

    Where they only ever lead to neighbours, as in a queue, iterative methods are at their slowest
    and a direct one is at its cheapest.
    """

    def __init__(
        self,
        discount: jax.Array,
        rows: Rows,
        rewards: jax.Array,
        expect: Callable[[jax.Array], jax.Array],
        successors: jax.Array,
        probabilities: jax.Array,
        complete: Any = True,
    ) -> None:
        super().__init__(discount, rows, rewards, expect)
        self.successors = successors
        self.probabilities = probabilities
        self.complete = complete

    def shortcut(self, rate: jax.Array, anchor: jax.Array) -> linear.Shortcut | None:
        states, width = self.successors.shape
        if states < _FEWEST_BANDED_STATES or width > _MOST_BANDED_SUCCESSORS:
            return None

        def moves(offset: int) -> jax.Array:
            return (
                self.successors == jnp.roll(jnp.arange(states, dtype=jnp.int32), -offset)[:, None]
            )

        def directly(b: jax.Array, *_: Any) -> tuple[jax.Array, jax.Array]:
            down, up = (rate * (self.probabilities * moves(x)).sum(1) for x in (-1, 1))
            leak = (1 - rate) + rate * jnp.maximum(1 - self.probabilities.sum(1), 0)
            x = tridiagonal.solve(down, up, leak, b)
            return x - anchor * x[0], jnp.int32(tridiagonal.COST)

        def shortcut(b: jax.Array, target: jax.Array, allowed: jax.Array) -> Any:
            banded = (moves(-1) | moves(0) | moves(1) | (self.probabilities == 0)).all()
            otherwise = functools.partial(linear.bicgstab, self.anchored(rate, anchor))
            return lax.cond(banded & self.complete, directly, otherwise, b, target, allowed)

        return shortcut


class DeterministicChain(Chain):
    """A chain that moves to `successors` `[S]`, with probability `weights` if it can end."""

    def __init__(
        self,
        discount: jax.Array,
        rows: Rows,
        rewards: jax.Array,
        successors: jax.Array,
        weights: jax.Array | None = None,
    ) -> None:
        scale = 1 if weights is None else weights
        super().__init__(discount, rows, rewards, lambda v: scale * take(v, successors))
        self.successors = successors
        self.weights = weights

    def solve(self, b: jax.Array, rate: jax.Array, atol: Any, budget: Any) -> linear.Solved:
        return linear.solve_by_doubling(self.successors, b, rate, budget, self.weights)
