"""The chain of a policy on the host. Its linear solves go from cheap methods to sure ones."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hjax.host import backend
from hjax.models.chain import Chain
from hjax.models.listing import Matrix
from hjax.models.rows import Rows
from hjax.numerics import linear
from hjax.numerics.vectors import extremes, norm

_PATIENCE = 40  # Products. A series that needs more costs more than BiCGSTAB and its factors.
_FIRST_TURN = 256  # The products that one method gets before the next is tried.
_LUMPED = 0.9
_DIRECT_AFTER = 2  # Failures of BiCGSTAB.
_SHORT = 16  # Entries in a row.
_RESOLUTION = 4 * np.finfo(float).eps


def narrowed(indices: np.ndarray | None) -> np.ndarray | None:
    """In int32. An index that does not fit stays out of range."""
    if indices is None or indices.dtype == np.int32:
        return indices
    return np.where((indices >= 0) & (indices < 2**31), indices, -1).astype(np.int32)


class Transitions(NamedTuple):
    """A matrix, and the same as the kernels take it."""

    matrix: Matrix
    checked: object

    @staticmethod
    def of(matrix: Matrix) -> "Transitions":
        offsets, columns, chances, width = matrix
        matrix = Matrix(offsets.astype(np.int64, copy=False), narrowed(columns), chances, width)
        return Transitions(matrix, backend.core().checked_rows(*matrix))

    def times(self, which: np.ndarray | None, v: np.ndarray) -> np.ndarray:
        v = np.ascontiguousarray(v, np.promote_types(v.dtype, self.matrix.chances.dtype))
        out = np.empty(self.matrix.height if which is None else len(which), v.dtype)
        backend.core().product(self.checked, which, v, out)
        return out


@dataclasses.dataclass
class Experience:
    """What earlier evaluations in the same solve have shown."""

    slow: bool = False  # Whether the series was too slow.
    failures: int = 0  # The turns in which BiCGSTAB got nowhere near its aim.


class HostChain(Chain):
    def __init__(
        self,
        discount: np.floating,
        rows: Rows,
        rewards: np.ndarray,
        transitions: Transitions,
        which: np.ndarray,
        past: Experience,
    ) -> None:
        """State s moves by row `which[s]`."""
        super().__init__(discount, rows, rewards, lambda v: transitions.times(which, v))
        self.transitions, self.which, self.past = transitions, which, past

    @property
    def is_slow(self) -> bool:
        return self.past.slow

    def solve(self, b: np.ndarray, rate: np.floating, atol: float, budget: int) -> linear.Solved:
        """Methods take turns that double in length. One is the series, which always converges."""
        past, turn = self.past, _FIRST_TURN + 4 * math.isqrt(len(b))
        work = _Work(self, b, float(rate), float(atol), int(budget))
        # Long rows mix well, and so go to BiCGSTAB soon, without their costly factors.
        matrix, lumped = self.transitions.matrix, _LUMPED
        long = len(matrix.chances) > _SHORT * matrix.height
        if not past.slow:
            work.series(turn, _PATIENCE / 4 if long else _PATIENCE)
        while work.goes_on():
            past.slow = True
            if past.failures >= _DIRECT_AFTER:
                work.directly(past.failures * turn)
            work.krylov(turn, None if long and not past.failures else lumped)
            if work.goes_on() and work.size > 4 * work.target:
                past.failures += 1
                if not lumped:
                    work.series(turn, np.inf)
                    turn *= 2
                lumped = 0.0
            else:
                work.series(turn, np.inf)
        x, size = (work.x + work.residual).astype(b.dtype, copy=False), b.dtype.type(work.size)
        return linear.Solved(x, np.int32(work.used), size, np.bool_(not work.size > work.target))


class _Work:
    """A solution of x = b + rate·P x in progress, in float64. A finished one is left as it is."""

    def __init__(
        self, chain: HostChain, b: np.ndarray, rate: float, atol: float, budget: int
    ) -> None:
        self.core, self.chain = backend.core(), chain
        self.b, self.rate, self.budget = b, rate, budget
        self.closed = rate < 1 and not chain.can_end
        rows = chain.transitions.checked
        self.system = self.core.checked_chain(rows, chain.which, rate, self.closed)
        self.x, self.residual, self.size = np.zeros(len(b)), b.astype(float), float(norm(b))
        self.target, self.used = max(atol, 4 * float(np.finfo(b.dtype).eps) * self.size), 0

    def goes_on(self) -> bool:
        return self.size > self.target and self.used < self.budget

    def series(self, turn: int, patience: float) -> None:
        if self.goes_on():
            limits = self.target, min(turn, self.budget - self.used), patience
            made, self.size = self.core.series(self.system, self.x, self.residual, *limits)
            self.used += made

    def krylov(self, turn: int, lumped: float | None) -> None:
        if self.goes_on():
            step, limits = np.empty(len(self.b)), (self.target, min(turn, self.budget - self.used))
            self.used += 1 + self.core.krylov(self.system, step, self.residual, *limits, lumped)
            self.keep_if_better(self.x + step)

    def directly(self, products: int) -> None:
        from hjax.host import direct

        rows = self.chain.transitions.matrix.sparse()[self.chain.which]
        if (step := direct.solve(rows, self.rate, self.residual, products)) is not None:
            self.keep_if_better(self.x + step)

    def keep_if_better(self, x: np.ndarray) -> None:
        residual = self.b + self.rate * self.chain.expect(x) - x
        low, high = extremes(residual)
        if (high / 2 - low / 2 if self.closed else max(high, -low)) < self.size:
            self.x, self.residual = x, residual
            # With no products, the series only sums the residual's constant part.
            self.size = self.core.series(self.system, x, residual, 0.0, 0, 0.0)[1]
            self.target = max(self.target, _RESOLUTION * float(norm(x)))
