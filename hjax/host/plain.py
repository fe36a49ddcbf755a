"""The plain twins of the native kernels: what each does, in NumPy and SciPy. They are not tuned.

Arrays are contiguous vectors, and results are written into those that are passed for them. Row i
of a matrix has the entries from `offsets[i]` to `offsets[i + 1]`. `which` picks rows, and None
picks them all.
"""

import collections
from typing import TypeAlias

import numpy as np
import scipy.sparse

from hjax.models import rows as distributions
from hjax.models.listing import Matrix, require_intact
from hjax.numerics import linear

Rows: TypeAlias = np.ndarray | scipy.sparse.csr_array
Which = np.ndarray | None
Pairs = collections.namedtuple("Pairs", "rows starts row rewards")
Chain = collections.namedtuple("Chain", "rows rate closed")


def _lengths(offsets: np.ndarray, entries: int) -> np.ndarray:
    fit = len(offsets) > 0 and offsets[0] == 0 and offsets[-1] <= entries
    require_intact(fit, "the offsets do not fit the entries")
    require_intact((offsets[1:] >= offsets[:-1]).all(), "the offsets fall")
    return np.diff(offsets)


def _check_indices(indices: Which, limit: int) -> None:
    inside = indices is None or (indices.min(initial=0) >= 0 and indices.max(initial=-1) < limit)
    require_intact(inside, "an index is out of range")


def checked_rows(offsets: np.ndarray, columns: Which, chances: np.ndarray, width: int) -> Rows:
    """A matrix that the other kernels can trust. Without `columns`, its rows are dense."""
    lengths = _lengths(offsets, len(chances))
    require_intact(0 < width < 2**31, "the number of states is out of range")
    if columns is None:
        require_intact((lengths == width).all(), "a dense row has the wrong length")
        return chances[: offsets[-1]].reshape(-1, width)
    require_intact(len(columns) == len(chances), "columns and chances differ in size")
    _check_indices(columns, width)
    return Matrix(offsets, columns, chances, width).sparse()


def checked_pairs(rows: Rows, starts: np.ndarray, row: Which, rewards: np.ndarray) -> Pairs:
    """The pairs of state s are those from `starts[s]`. Without `row`, pair i has row i."""
    counts = _lengths(starts, len(rewards))
    require_intact(len(counts) == rows.shape[1], "the pairs do not fit the states")
    paired = len(rewards) == (rows.shape[0] if row is None else len(row))
    require_intact(paired, "the pairs do not fit the rows")
    _check_indices(row, rows.shape[0])
    require_intact(counts.all(), "a state has no action")
    return Pairs(rows, starts, row, rewards)


def product(rows: Rows, which: Which, v: np.ndarray, out: np.ndarray) -> None:
    out[:] = (rows if which is None else rows[which]) @ v


def _pair_values(pairs: Pairs, v: np.ndarray, discount: float) -> np.ndarray:
    ahead = v.dtype.type(discount) * (pairs.rows @ v)
    return (pairs.rewards + (ahead if pairs.row is None else ahead[pairs.row]))[: pairs.starts[-1]]


def greedy(
    pairs: Pairs, v: np.ndarray, discount: float, chosen: np.ndarray, best: np.ndarray
) -> None:
    """Each state's first best pair, and its value r + γ P v."""
    q, firsts = _pair_values(pairs, v, discount), pairs.starts[:-1]
    best[:] = np.maximum.reduceat(q, firsts)
    hits = np.flatnonzero(~(q < best.repeat(np.diff(pairs.starts))))
    chosen[:] = hits[hits.searchsorted(firsts)]


def relax(pairs: Pairs, v: np.ndarray, discount: float, bonus: np.ndarray, sweeps: int) -> None:
    """Optimal sweeps, with a `bonus` on each state's rewards. From below v*, they get so far.

    The native ones get further, since each state uses the new values of those before it.
    """
    for _ in range(sweeps):
        v[:] = np.maximum.reduceat(_pair_values(pairs, v, discount), pairs.starts[:-1]) + bonus


def checked_chain(rows: Rows, which: np.ndarray, rate: float, closed: bool) -> Chain:
    """State s moves by row `which[s]`. The rows of a `closed` chain sum to 1."""
    _check_indices(which, rows.shape[0])
    return Chain(rows[which], rate, closed)


def series(
    chain: Chain, x: np.ndarray, residual: np.ndarray, target: float, budget: int, patience: float
) -> tuple[int, float]:
    """Adds terms to the solution of x = b + rate·P x, and keeps its `residual`.

    It stops at `target`, after `budget` products, or once it would need more than `patience`
    further ones. A closed chain sums a constant at once. Returns the products and the norm.
    """
    (rows, rate, closed), before, products = chain, np.inf, 0
    while True:
        constant = residual.min() / 2 + residual.max() / 2 if closed else 0
        x += constant and constant / (1 - rate)
        residual -= constant
        size = float(abs(residual).max())
        slow = products >= 8 and not size * np.float64(size / before) ** (patience / 4) <= target
        if not size > target or products >= budget or (slow and patience < budget):
            return products, size
        for _ in range(4):
            x += residual
            residual[:] = rate * (rows @ residual)
        before, products = size, products + 4


def krylov(
    chain: Chain, x: np.ndarray, b: np.ndarray, target: float, budget: int, lumped: float | None
) -> int:
    """BiCGSTAB for x = b + rate·P x. It may fail, so the caller checks x. Returns the products.

    The native one needs far fewer with incomplete LU factors, which it makes if it is told the
    share of their fill-in that is to be `lumped` into the diagonal.
    """
    rows, rate, anchor = chain.rows, chain.rate, chain.rate * chain.closed
    y, products = linear.bicgstab(lambda y: rate * (rows @ y) - anchor * y[0], b, target, budget)
    x[:] = y + (anchor and anchor / (1 - rate) * y[0])
    return int(products)


def list_pairs(
    states: np.ndarray, actions: np.ndarray, starts: np.ndarray, copy: np.ndarray
) -> int:
    """Finds where each state's pairs start, and copies the actions. Returns their number; or 0
    unless the pairs are in range, in order and distinct, and every state has one."""
    if not len(states) or states[0] != 0 or states[-1] != len(starts) - 2:
        return 0
    steps = np.diff(states)
    ordered = (steps == 1) | ((steps == 0) & (actions[1:] > actions[:-1]))
    if not ordered.all() or actions.min() < 0 or actions.max() >= 2**31 - 1:
        return 0
    starts[:], copy[:] = states.searchsorted(np.arange(len(starts))), actions
    return int(actions.max()) + 1


def distinct_rows(
    offsets: np.ndarray,
    columns: Which,
    chances: np.ndarray,
    which: Which,
    numbers: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """Gives equal rows equal `numbers`, in order of appearance, and lists the first of each.

    Returns how many are distinct, or 0 if `firsts` cannot hold them.
    """
    count, known = len(_lengths(offsets, len(chances))), dict[bytes, int]()
    _check_indices(which, count)
    cuts, parts = offsets.tolist(), [x.data for x in (columns, chances) if x is not None]
    for index, row in enumerate(range(count) if which is None else which.tolist()):
        content = b"".join([part[cuts[row] : cuts[row + 1]] for part in parts])
        if content not in known:
            if len(known) == len(firsts):
                return 0
            firsts[len(known)], known[content] = row, len(known)
        numbers[index] = known[content]
    return len(known)


def _entries(values: np.ndarray, sources: np.ndarray, places: np.ndarray) -> np.ndarray:
    lengths = _lengths(places, places[-1])
    fit = (sources >= 0) & (sources <= len(values) - lengths)
    require_intact(fit.all(), "the offsets do not fit the entries")
    if np.array_equal(sources, places[:-1]):
        return values[: places[-1]]
    return values[(sources - places[:-1]).repeat(lengths) + np.arange(places[-1])]


def copy_columns(
    columns: np.ndarray, sources: np.ndarray, places: np.ndarray, out: np.ndarray, width: int
) -> bool:
    """Copies rows between two lists of offsets, clipped to be below `width`. False if one was."""
    given = _entries(columns, sources, places)
    out[:] = given.clip(0, width - 1)
    return np.array_equal(out, given)


def copy_chances(
    chances: np.ndarray,
    sources: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    misses: np.ndarray,
    rounded: float,
    tolerance: float,
) -> None:
    """Copies rows likewise, and scales those that miss 1 by more than `rounded`.

    `misses` gets what each then misses 1 by. A row that is no distribution within `tolerance`
    becomes zeros, and gets NaN.
    """
    given, lengths = _entries(chances, sources, places).astype(float), np.diff(places)

    def total(entries: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(lengths))
        sums[lengths > 0] = np.add.reduceat(entries, places[:-1][lengths > 0])
        return sums

    with np.errstate(all="ignore"):
        given[given < 0] = np.nan
        off = distributions.excess(given, total)
        sound = abs(off) <= tolerance
        if (abs(off) > rounded).any():
            given /= np.where(abs(off) > rounded, 1 + off, 1).repeat(lengths)
            off = distributions.excess(given, total)
    out[:] = given if sound.all() else np.where(sound.repeat(lengths), given, 0)
    misses[:] = np.where(sound, abs(off), np.nan)
