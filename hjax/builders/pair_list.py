"""A model as a list of state-action pairs on the host: the form in which models are exchanged.

Readers build one from a list of transitions, and `layouts` turns it into a model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hjax.base import checks
from hjax.models import rows
from hjax.models.host import matrices
from hjax.models.host.sharing import shared_rows
from hjax.models.mdp import REWARD_RULE

# Names a pair, or with a successor one of its transitions, as the user knows it.
Namer = Callable[..., str]
_FEW_ROWS = 2  # For each state. A chain computes all shared rows, so they must be few.
_EPS = np.finfo(np.float64).eps


class Pairs(NamedTuple):
    """L distinct pairs, in any order."""

    states: np.ndarray
    actions: np.ndarray
    num_actions: int
    rewards: Any  # `[..., L]`; may be traced.
    matrix: scipy.sparse.csr_array  # `[U, S + 1]`. The last column ends the episode.
    merged: int = 0  # The most entries that were added to others in one row.
    reward_error: Any = None
    row: Any = None  # `[L]`, each pair's row. None if pair i has row i.
    ordered: bool = False  # Whether `in_order` is known to hold.

    @property
    def num_states(self) -> int:
        return self.matrix.shape[1] - 1

    def select(self, which: np.ndarray) -> "Pairs":
        return self._replace(
            states=self.states[which],
            actions=self.actions[which],
            rewards=self.rewards[..., which],
            **{"matrix": self.matrix[which]} if self.row is None else {"row": self.row[which]},
        )

    def unshared(self) -> "Pairs":
        if self.row is None:
            return self
        return self._replace(matrix=matrices.picker(self.matrix)(self.row), row=None)


def row_totals(row: np.ndarray, count: int) -> rows.Reduce:
    index = row.astype(np.intp, copy=False)  # Or every call would convert it.
    return lambda entries: np.bincount(index, entries, count) if entries.any() else np.zeros(count)


def merge(matrix: scipy.sparse.csr_array) -> int:
    """Adds up repeated successors and drops zeros, in place. Returns `Pairs.merged`."""
    matrix.eliminate_zeros()
    before = np.diff(matrix.indptr)
    matrix.sum_duplicates()
    return int((before - np.diff(matrix.indptr)).max(initial=0))


def from_transitions(
    states: np.ndarray,
    actions: np.ndarray,
    sizes: tuple[int, int],
    transitions: tuple[np.ndarray, np.ndarray, np.ndarray],
    name: Namer,
    *,
    pair_rewards: Any = None,
    transition_rewards: Any = None,
    forbidding: Any = False,
) -> Pairs:
    """Pairs from the (pair, successor, probability) of each transition; successor S is the end.

    Either kind of reward is given. A pair without transitions is not allowed if it is `forbidding`.
    """
    pair, successor, probability = transitions
    error = rows.RewardError()
    if pair_rewards is None:
        total = row_totals(pair, len(states))
        pair_rewards, errors = rows.mean_rewards(
            probability, transition_rewards, total, lambda x: x[pair]
        )
        if np.any(forbidding):
            pair_rewards[forbidding & (total(probability) == 0)] = -np.inf
        if errors.any():
            best = np.full(sizes[0], -np.inf)
            np.fmax.at(best, states, pair_rewards)
            error = rows.RewardError.of(errors, pair_rewards, best[states])
    probability = probability.astype(np.float64, copy=False)
    ok = (probability >= 0) & (probability < np.inf)
    if not ok.all():
        bad = checks.first_false(ok | ~_ever_allowed(pair_rewards, True)[pair])
        if bad is not None:
            place = name(pair[bad], successor[bad])
            raise ValueError(f"{place} is {probability[bad]}, not a probability")
        probability = np.where(ok, probability, 0)
    matrix = scipy.sparse.csr_array((probability, (pair, successor)), (len(states), sizes[0] + 1))
    listed = np.bincount(pair[probability > 0], minlength=len(states))
    merge(matrix)
    merged = int((listed - np.diff(matrix.indptr)).max(initial=0))
    return Pairs(states, actions, sizes[1], pair_rewards, matrix, merged, error)


def _ever_allowed(rewards: Any, guess: Any) -> np.ndarray:
    """Whether some member allows each pair; `guess` if that is traced."""
    if checks.is_traced(rewards):
        return np.broadcast_to(guess, rewards.shape[-1:])
    return (rewards != -np.inf).reshape(-1, rewards.shape[-1]).any(0)


def in_order(states: np.ndarray, actions: np.ndarray) -> bool:
    """Whether pairs are sorted and distinct."""
    later = (actions[1:] > actions[:-1]) | (states[1:] != states[:-1])
    return bool(later.all() and (states[1:] >= states[:-1]).all())


def checked(pairs: Pairs, name: Namer, dtype: np.dtype) -> tuple[Pairs, Any]:
    """The allowed pairs in order, with distinct rows that sum to 1; and their `Rows.defect`.

    It changes none of the arrays, which may be the user's.
    """
    rewards, traced = pairs.rewards, checks.is_traced(pairs.rewards)
    finite = not traced and np.isfinite(rewards).all()
    used: Any = np.True_ if finite else _ever_allowed(rewards, np.diff(pairs.matrix.indptr) > 0)
    kept: Any = None
    if not used.all() or not (pairs.ordered or in_order(pairs.states, pairs.actions)):
        order = np.argsort(pairs.states.astype(np.int64) << 32 | pairs.actions, kind="stable")
        kept = order if used.all() else order[used[order]]
        pairs = pairs.select(kept)
    matrix, row = shared_rows(pairs.matrix, _FEW_ROWS * pairs.num_states)

    def row_name(index: int, *successor: int) -> str:
        pair = index if row is None else np.argmax(row == index)
        return name(pair if kept is None else kept[pair], *successor)

    matrix, merged, defect = _normalised(matrix, row_name, dtype)
    pairs = pairs._replace(matrix=matrix, row=row, merged=pairs.merged + merged)
    bad = None if finite else checks.first_false(rewards < np.inf)
    if bad is not None:
        raise ValueError(f"the reward of {name(bad[-1])} {REWARD_RULE}, got {rewards[bad]}")
    require_every_state(pairs.states, pairs.num_states)
    defect += pairs.merged * _EPS / 2
    if traced:
        sound = (rewards[..., ~used] == -np.inf).all(-1)
        defect = checks.namespace(sound).where(sound, defect, np.nan)
    return pairs, defect


def require_every_state(ascending: np.ndarray, count: int) -> None:
    if len(ascending) and np.count_nonzero(ascending[1:] != ascending[:-1]) + 1 == count:
        return
    firsts = ascending.searchsorted(np.arange(count + 1, dtype=ascending.dtype))
    idle = checks.first_false(np.diff(firsts) > 0)
    if idle is not None:
        raise ValueError(f"state {idle[0]} has no allowed action")


def _normalised(matrix: Any, name: Namer, dtype: np.dtype) -> tuple[Any, int, float]:
    """The rows in float64, with sums of 1; `Pairs.merged`; and what the sums still miss 1 by."""
    least, merged = matrix.data.min(initial=1), 0
    if not (least >= 0 and (most := matrix.data.max(initial=0)) < np.inf):
        entry = np.argmin((matrix.data >= 0) & (matrix.data < np.inf))
        place = name(matrix.indptr.searchsorted(entry, "right") - 1, matrix.indices[entry])
        raise ValueError(f"{place} is {matrix.data[entry]}, not a probability")
    if least == 1 and most == 1 and matrices.common_length(matrix) == 1:
        return matrix, 0, 0.0
    if least == 0 or matrix.dtype != np.float64 or not matrix.has_canonical_format:
        arrays = matrix.data.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy()
        matrix = matrices.csr(*arrays, matrix.shape[1])
        merged = merge(matrix)
    lengths = np.diff(matrix.indptr)
    exactly = len(matrix.data) <= rows.FEW_ENTRIES

    def sums(entries: np.ndarray) -> tuple[np.ndarray, float]:
        return rows.sums(entries, lengths.max(initial=0), _totals(matrix), exactly=exactly)

    off, error = sums(matrix.data)
    bad = checks.first_false(np.abs(off) <= rows.TOLERANCE)
    if bad is not None:
        raise rows.not_a_distribution(name(*bad), 1 + off[bad])
    scaled = np.abs(off) > rows.ROUNDED_EPSILONS * np.finfo(dtype).eps + error
    if scaled.any():
        entries = matrix.data / np.repeat(np.where(scaled, 1 + off, 1), lengths)
        matrix = matrices.csr(entries, matrix.indices, matrix.indptr, matrix.shape[1])
        off, _ = sums(entries)
    return matrix, merged, np.abs(off).max(initial=0) + error


def _totals(matrix: Any) -> rows.Reduce:
    ones, columns = np.ones(matrix.shape[1]), matrix.shape[1]
    return lambda x: matrices.product(matrices.csr(x, matrix.indices, matrix.indptr, columns))(ones)
