"""How `solve` searches and evaluates: as an algorithm says, or as the residuals suggest.

A strategy cannot affect what is certified. It only proposes the values from which the next search
starts, and it returns itself, updated, for the next iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hjax.algorithms import Algorithm
from hjax.base import counts, linear
from hjax.base.vectors import norm
from hjax.models.chain import Chain
from hjax.models.kernel import Kernel
from hjax.operators import Lookahead

FIRST_BUDGET = 8
LEAST_BUDGET = 4
FORCING = 0.02
GROW = 3
SHRINK = 2
BOUND = 2.0
MAXH = 8
_CAUTIOUS_AFTER = 256


class Situation(NamedTuple):
    residual: jax.Array  # As in `Certificate`.
    enough: jax.Array  # A residual that would meet the tolerance.
    idle: jax.Array  # As in `Progress`.


class Fixed(NamedTuple):
    algorithm: Algorithm

    @property
    def h(self) -> jax.Array:
        return self.algorithm.h

    def queries(self, kernel: Kernel, states: int) -> jax.Array:
        return self.algorithm.queries(kernel, states)

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: jax.Array, ahead: Lookahead, now: Situation
    ) -> tuple[jax.Array, Any, "Fixed"]:
        return *self.algorithm.evaluate(chain, v, ahead), self


class Adaptive(NamedTuple):
    h: jax.Array
    budget: jax.Array  # The products with P^π that an evaluation may use.
    used: jax.Array  # Those that the last one used,
    left: jax.Array  # the residual that it left,
    before: jax.Array  # and the one that it started from.

    @staticmethod
    def start(kernel: Kernel) -> "Adaptive":
        unknown = jnp.full_like(kernel.discount, jnp.nan)
        return Adaptive(*map(jnp.int32, (kernel.depth, FIRST_BUDGET, 0)), unknown, unknown)

    def queries(self, kernel: Kernel, states: int) -> jax.Array:
        return counts.add(counts.product(self.h, kernel.pairs()), counts.product(self.used, states))

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: jax.Array, ahead: Lookahead, now: Situation
    ) -> tuple[jax.Array, Any, "Adaptive"]:
        settled = now.residual <= BOUND * self.left
        changing = now.residual > BOUND * self.left
        budget = jnp.where(
            settled, GROW * self.budget, jnp.where(changing, self.budget // SHRINK, self.budget)
        )
        budget = jnp.clip(budget, LEAST_BUDGET, linear.MAX_PRODUCTS)
        rate = now.residual / self.before
        forcing = jnp.fmin(FORCING, rate**2)
        cautious = now.idle >= _CAUTIOUS_AFTER
        atol = jnp.maximum(jnp.where(cautious, 0, forcing) * now.residual, now.enough / 2)
        atol = jnp.maximum(atol, jnp.finfo(v.dtype).eps / 2 * norm(ahead.root))
        solved = chain.solve(
            ahead.root - ahead.children,
            chain.discount,
            atol,
            jnp.where(cautious, linear.MAX_PRODUCTS, budget),
        )
        h = jnp.where(
            changing & (rate > 0.5),
            jnp.minimum(self.h + 1, max(MAXH, kernel.depth)),
            jnp.maximum(self.h // 2, kernel.depth),
        )
        return (
            ahead.children + solved.x,
            True,
            Adaptive(h, budget, solved.products, solved.residual, now.residual),
        )
