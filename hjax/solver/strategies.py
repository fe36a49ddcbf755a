"""How `solve` searches and evaluates: as an algorithm says, or as the residuals suggest.

A strategy cannot affect what is certified. It only proposes the values from which the next search
starts, and it returns itself, updated, for the next iteration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hjax.algorithms.algorithm import Algorithm, Chance, unseeded_key
from hjax.algorithms.multistep import Multistep
from hjax.models.chain import Chain
from hjax.models.kernel import Kernel
from hjax.numerics import counts, linear
from hjax.numerics.control import library
from hjax.numerics.vectors import norm
from hjax.operators import Lookahead

_FIRST_BUDGET = 8
_LEAST_BUDGET = 3
_DEEPEST = 32
_FORCING = 0.02  # An evaluation aims at this share of the residual, or less if that falls fast.
_CAUTIOUS_AFTER = 256  # Iterations without progress.


class Situation(NamedTuple):
    residual: Any  # As in `Certificate`.
    enough: Any  # A residual below which an evaluation need not go.
    idle: Any  # As in `Progress`.
    bonus: Any  # What the criterion has added to every reward.
    most: int = linear.MAX_PRODUCTS  # The products that an evaluation may use.


class Fixed(NamedTuple):
    algorithm: Multistep

    @property
    def h(self) -> Any:
        return self.algorithm.h

    @staticmethod
    def skips_myopic_policy(kernel: Kernel) -> bool:
        return False

    def shallow(self) -> "Fixed":
        return self

    def queries(self, kernel: Kernel) -> Any:
        return self.algorithm.queries(kernel)

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: Any, ahead: Lookahead, now: Situation
    ) -> tuple[Any, Any, "Fixed"]:
        return *self.algorithm.evaluate(chain, v, ahead), self


class Proposing(NamedTuple):
    """Any other algorithm. It proposes values, and a sweep of the solver's own certifies them."""

    algorithm: Algorithm
    memory: Any
    made: Any  # Its iterations so far,
    cost: Any  # and the queries of the last.

    @property
    def h(self) -> int:
        return 1

    @staticmethod
    def start(kernel: Kernel, algorithm: Algorithm, v0: Any) -> "Proposing":
        memory, xp = algorithm.first_memory(kernel, v0), kernel.xp
        return Proposing(algorithm, memory, xp.int32(0), xp.asarray(counts.ZERO))

    @staticmethod
    def skips_myopic_policy(kernel: Kernel) -> bool:
        return False

    def shallow(self) -> "Proposing":
        return self

    def queries(self, kernel: Kernel) -> Any:
        return counts.add(kernel.queries(1, 0), self.cost)

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: Any, ahead: Lookahead, now: Situation
    ) -> tuple[Any, Any, "Proposing"]:
        algorithm = self.algorithm
        chance = Chance(key=unseeded_key(self.made) if algorithm.is_random else None)
        latest = algorithm.iterate(kernel, v, self.memory, chance)
        cost = kernel.xp.asarray(latest.charged(algorithm.queries(kernel)))
        # Values that overflow would take with them what has been proved so far.
        usable = latest.finished & (norm(latest.values) < np.finfo(v.dtype).max ** 0.9)
        return latest.values, usable, Proposing(algorithm, latest.memory, self.made + 1, cost)

    def policies(self, newest: Any) -> Any:
        """The periodic policy, if there is one, that begins with the solver's own."""
        older = self.algorithm.policies(self.memory)
        if older is None:
            return None
        return library(older).concatenate([newest[None], older[:-1]])


class Adaptive(NamedTuple):
    """hm-PI as an inexact Newton method: it spends its effort on whatever limits progress.

    If a search finds about the residual that the last evaluation left, the policy has settled, and
    evaluations get a larger budget. If it finds much more, the policy is still changing, and they
    get less, unless the last one reached its aim. If the residual then falls slowly too, news has
    far to travel, and searches go deeper. Should all this get nowhere, it turns into exact policy
    iteration, which always ends.
    """

    h: Any
    budget: Any  # The products with P^π that an evaluation may use.
    used: Any  # Those that the last one used,
    left: Any  # the residual that it left,
    before: Any  # and the one that it started from. NaN at first, which decides nothing.

    @staticmethod
    def start(kernel: Kernel) -> "Adaptive":
        xp = kernel.xp
        unknown = xp.full_like(kernel.discount, xp.nan)
        h, budget, used = map(xp.int32, (kernel.depth, _FIRST_BUDGET, 0))
        return Adaptive(h, budget, used, unknown, unknown)

    @staticmethod
    def skips_myopic_policy(kernel: Kernel) -> bool:
        """With few actions, a search costs less than evaluating a policy that looks nowhere."""
        return kernel.sizes[1] <= _FIRST_BUDGET

    def shallow(self) -> "Adaptive":
        """For values that are nearly right: no deep search, and nothing known of the residuals."""
        return self._replace(h=self.h * 0 + 1, left=self.left * np.nan, before=self.left * np.nan)

    def queries(self, kernel: Kernel) -> Any:
        return kernel.queries(self.h, self.used)

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: Any, ahead: Lookahead, now: Situation
    ) -> tuple[Any, Any, "Adaptive"]:
        xp = kernel.xp
        settled, changing = now.residual <= 2 * self.left, now.residual > 2 * self.left
        rate, cautious = now.residual / self.before, now.idle >= _CAUTIOUS_AFTER
        wasted = changing & (self.left > _FORCING * self.before)
        budget = xp.where(settled, 3 * self.budget, xp.where(wasted, self.budget // 2, self.budget))
        budget = xp.minimum(xp.maximum(budget, _LEAST_BUDGET), now.most)
        aim = xp.where(cautious, 0, xp.fmin(_FORCING, rate**2)) * now.residual
        solved = chain.solve(
            ahead.root - ahead.children,
            chain.rate,
            xp.maximum(aim, now.enough),
            xp.where(cautious, now.most, budget),
        )
        deepen = (rate > 0.5) & (changing | (self.used == 0))
        h = xp.minimum(xp.where(deepen, 4 * self.h, self.h), max(_DEEPEST, kernel.depth))
        learned = Adaptive(h, budget, solved.products, solved.residual, now.residual)
        return ahead.children + solved.x, xp.bool_(True), learned


class InPlace(NamedTuple):
    """`Adaptive` for the host, where a linear solve is cheap beside the rest of an iteration.

    Every policy is evaluated well. If the residual still falls slowly, news has far to travel, and
    sweeps in place carry it.
    """

    sweeps: int = 0
    used: int = 0
    before: float = np.inf

    @property
    def h(self) -> int:
        return 1

    @staticmethod
    def skips_myopic_policy(kernel: Kernel) -> bool:
        return kernel.relaxes

    def shallow(self) -> "InPlace":
        return InPlace()

    def queries(self, kernel: Kernel) -> Any:
        return kernel.queries(1 + self.sweeps, self.used)

    def evaluate(
        self, kernel: Kernel, chain: Chain, v: Any, ahead: Lookahead, now: Situation
    ) -> tuple[Any, Any, "InPlace"]:
        cautious, rate = now.idle >= _CAUTIOUS_AFTER, now.residual / self.before
        aim = 0 if cautious else min(T["forcing"], rate**2 or 1) * now.residual
        budget = now.most if cautious else T["budget"] if rate else T["first"]
        solved = chain.solve(ahead.root - ahead.children, chain.rate, max(aim, now.enough), budget)
        values, sweeps = ahead.children + solved.x, 0
        if kernel.relaxes and rate > T["slow"] and not cautious:
            sweeps = min(max(T["least"], 2 * self.sweeps), T["most"])
            values = kernel.relaxed(values, now.bonus, sweeps)
        return values, np.True_, InPlace(sweeps, int(solved.products), now.residual)


T = dict(forcing=0.05, budget=400, first=8, slow=0.25, least=4, most=16)
Strategy = Fixed | Proposing | Adaptive | InPlace


def default_strategy(kernel: Kernel) -> Strategy:
    return Adaptive.start(kernel) if kernel.xp is jnp else InPlace()
