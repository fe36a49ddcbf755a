"""The chain of a policy on the host. Its linear solves go from cheap methods to sure ones."""

import dataclasses
from typing import NamedTuple

import numpy as np

from hjax.host import backend
from hjax.models.chain import Chain
from hjax.models.listing import Matrix
from hjax.models.rows import Rows
from hjax.numerics import linear
from hjax.numerics.vectors import extremes, norm

_PATIENCE = 40  # Products. A series that needs more costs more than BiCGSTAB and its factors.
_FIRST_TURN = 512  # The products that one method gets before the next is tried.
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

    slow: bool = False  # Whether the series was too slow,
    failed: int = 0  # and the products that BiCGSTAB has spent without reaching its aim.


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

    def solve(self, b: np.ndarray, rate: np.floating, atol: float, budget: int) -> linear.Solved:
        """The series always converges. Another method's answer is kept only if it is better."""
        core, past, closed = backend.core(), self.past, bool(rate < 1 and not self.can_end)
        system = self.transitions.checked, self.which, float(rate), closed
        x, residual, size = np.zeros(len(b)), b.astype(float), float(norm(b))
        target = max(float(atol), 4 * float(np.finfo(b.dtype).eps) * size)
        used, turn, budget, patience = 0, _FIRST_TURN, int(budget), _PATIENCE

        def attempt(step: np.ndarray | None) -> None:
            nonlocal x, residual, size, target
            if step is None:
                return
            tried = x + step
            left = b + float(rate) * self.expect(tried) - tried
            low, high = extremes(left)
            if (high / 2 - low / 2 if closed else max(high, -low)) < size:
                x, residual = tried, left
                size = core.series(*system, x, residual, np.inf, 0, 0)[1]
                target = max(target, _RESOLUTION * float(norm(x)))

        def allowed() -> int:
            return min(turn, budget - used) if size > target else 0

        while allowed() > 0:
            if not past.slow or used:
                made, size = core.series(*system, x, residual, target, allowed(), patience)
                used += made
            if allowed() > 0 and past.failed >= _FIRST_TURN:
                from hjax.host import direct

                chain = self.transitions.matrix.sparse()[self.which]
                attempt(direct.solve(chain, float(rate), residual, past.failed))
            if allowed() > 0:
                step, past.slow = np.empty(len(b)), True
                made = core.krylov(*system, step, residual, target, allowed())
                attempt(step)
                used += made + 1
                past.failed += made * (size > 4 * target)
            turn, patience = 2 * turn, 2 * turn
        x += residual
        return linear.Solved(
            x.astype(b.dtype, copy=False),
            np.int32(used),
            b.dtype.type(size),
            np.bool_(not size > target),
        )
