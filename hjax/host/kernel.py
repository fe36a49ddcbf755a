"""The kernel of a `Listing`."""

import functools
from typing import Any

import numpy as np

from hjax.base.types import ArrayLike
from hjax.host import backend
from hjax.host.chain import Experience, HostChain, Transitions, narrowed
from hjax.models.chain import Chain
from hjax.models.kernel import Choice, Kernel
from hjax.models.listing import Listing, Matrix
from hjax.numerics import scalars

_SMALL_CHAIN = 2**15  # Entries.
_FEW_ENTRIES = 64  # For each state. With more, a sweep in place costs more than it brings.


class HostKernel(Kernel):
    xp = scalars.xp

    def __init__(self, listing: Listing, discount: np.floating) -> None:
        """It checks every index, since a model may have been rebuilt from any leaves."""
        dtypes = listing.rewards.dtype, listing.matrix.chances.dtype, discount.dtype
        if len(set(dtypes)) > 1 or discount.dtype.char not in "fd":
            raise ValueError(f"the model must be all float32 or all float64, got {dtypes}")
        self.core, self.transitions = backend.core(), Transitions.of(listing.matrix)
        matrix, row = self.transitions.matrix, narrowed(listing.row)
        self.listing, rewards = listing._replace(matrix=matrix, row=row), listing.rewards
        pairs = listing.starts, row, rewards
        self.checked = self.core.checked_pairs(self.transitions.checked, *pairs)
        super().__init__(listing.sizes, discount, listing.rows)
        self.experience = Experience()
        self.found: tuple[Any, Any] = None, None  # The last greedy policy, and its pairs.
        self.entries = len(rewards) * max(1, len(matrix.chances) // matrix.height)
        self.relaxes = self.entries <= _FEW_ENTRIES * listing.sizes[0]
        # Whether to solve one exactly costs less than Python's share of another iteration.
        self.has_small_chains = self.entries * listing.sizes[0] <= _SMALL_CHAIN * len(rewards)

    def best_pairs(self, v: np.ndarray, discount: float) -> tuple[np.ndarray, np.ndarray]:
        pairs, best = np.empty(self.sizes[0], np.int64), np.empty(self.sizes[0], self.dtype)
        self.core.greedy(self.checked, np.ascontiguousarray(v, self.dtype), discount, pairs, best)
        return pairs, best

    def choice(self, pairs: np.ndarray, best: np.ndarray) -> Choice:
        self.found = self.listing.actions.take(pairs), pairs
        return self.found[0], best

    def bellman(self, v: np.ndarray) -> np.ndarray:
        return self.best_pairs(v, float(self.discount))[1]

    def greedy(self, v: np.ndarray) -> Choice:
        return self.choice(*self.best_pairs(v, float(self.discount)))

    @functools.cached_property
    def by_rewards(self) -> tuple[np.ndarray, np.ndarray]:
        return self.best_pairs(np.zeros(self.sizes[0], self.dtype), 0.0)

    def myopic(self) -> Choice:
        return self.choice(*self.by_rewards)

    def best_rewards(self) -> np.ndarray:
        return self.by_rewards[1]

    def relaxed(self, v: np.ndarray, bonus: ArrayLike, sweeps: int) -> np.ndarray:
        """`v` after optimal sweeps in place, with one `bonus` for all rewards or by state."""
        v, bonuses = v.astype(self.dtype), np.full(len(v), bonus, self.dtype)
        self.core.relax(self.checked, v, float(self.discount), bonuses, sweeps)
        return v

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """Each pair's place in a table `[S, A]`."""
        return self.listing.states() * np.int64(self.sizes[1]) + self.listing.actions

    def chain(self, policy: np.ndarray) -> Chain:
        listing, pairs = self.listing, self.found[1]
        if policy is self.found[0]:
            rewards = listing.rewards.take(pairs)
        else:
            wanted = np.arange(self.sizes[0]) * self.sizes[1] + np.asarray(policy)
            pairs = np.minimum(self.slots.searchsorted(wanted), len(self.slots) - 1)
            rewards = np.where(self.slots[pairs] == wanted, listing.rewards[pairs], -np.inf)
        own = self.transitions, listing.row_of(pairs), self.experience
        return HostChain(self.discount, self.rows, rewards, *own)

    def mixed_chain(self, weights: np.ndarray) -> Chain:
        listing, matrix, weights = self.listing, self.listing.matrix, np.asarray(weights)
        own = np.where(listing.rewards > -np.inf, weights.ravel()[self.slots], 0)
        pairs = np.flatnonzero(own)
        starts = pairs.searchsorted(listing.starts)
        mixing = Matrix(starts, listing.row_of(pairs), own[pairs], matrix.height).sparse()
        dense = matrix.columns is None
        mixed = mixing @ (matrix.chances.reshape(-1, matrix.width) if dense else matrix.sparse())
        states, earned = self.slots[pairs] // self.sizes[1], own[pairs] * listing.rewards[pairs]
        allowed = np.diff(starts) == np.count_nonzero(weights, 1)
        rewards = np.where(allowed, np.bincount(states, earned, self.sizes[0]), -np.inf)
        moves = Transitions.of(Matrix.of(mixed)), np.arange(self.sizes[0]), self.experience
        return HostChain(self.discount, self.rows, rewards.astype(self.dtype), *moves)

    def action_values(self, v: np.ndarray) -> np.ndarray:
        listing, table = self.listing, np.full(self.sizes, -np.inf, self.dtype)
        ahead = self.discount * self.transitions.times(None, v)
        ahead = ahead if listing.row is None else ahead[listing.row]
        table.ravel()[self.slots] = listing.rewards + ahead
        return table

    @functools.cached_property
    def allowed(self) -> int:
        return int(np.count_nonzero(self.listing.rewards > -np.inf))

    def pairs(self) -> int:
        return self.allowed

    def rewards_are_valid(self) -> np.bool_:
        """They can be otherwise only in a model that was made under jit."""
        return self.listing.rewards.max() < np.inf
