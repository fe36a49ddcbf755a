"""Records the errors of a run of unknown length in a fixed number of slots."""

import jax
import numpy as np

from hjax.base import checks
from hjax.base.pytrees import pytree
from hjax.base.types import Array
from hjax.numerics import counts
from hjax.numerics.control import library
from hjax.solver.driver import Progress
from hjax.solver.solution import Trace

_UNUSED = Trace(-1, np.nan, np.nan)  # type: ignore[arg-type]


@pytree
class Recorder:
    """Slot i holds entry i·stride. When the slots are full, every second one is dropped."""

    trace: Trace
    entries: jax.Array
    stride: jax.Array

    @staticmethod
    def empty(slots: int, like: Array) -> "Recorder":
        """In the library and dtype of the array `like`."""
        xp = library(like)
        types = Trace(np.int32, checks.float_dtype(), like.dtype)  # type: ignore[arg-type]
        trace = jax.tree.map(lambda x, kind: xp.full(slots, x, kind), _UNUSED, types)
        return Recorder(trace, xp.int32(0), xp.int32(1))

    def record(self, progress: Progress, error: jax.Array) -> "Recorder":
        """An entry between two strides holds the next slot until a later one replaces it."""
        xp, slots = library(self.entries), len(self.trace.errors)
        full = self.entries > (slots - 1) * self.stride
        stride = self.stride << full
        here = xp.arange(slots) == -(-self.entries // stride)

        def update(column: jax.Array, unused: float, value: jax.Array) -> jax.Array:
            thinned = xp.pad(column[::2], (0, slots // 2), constant_values=unused)
            return xp.where(here, value.astype(column.dtype), xp.where(full, thinned, column))

        entry = Trace(progress.iterations, counts.to_number(progress.queries), error)
        return Recorder(jax.tree.map(update, self.trace, _UNUSED, entry), self.entries + 1, stride)
