"""Records the errors of a run of unknown length in a fixed number of slots."""

import jax
import jax.numpy as jnp

from hjax.base import counts
from hjax.base.pytrees import pytree
from hjax.solver.solution import Trace


@pytree
class Recorder:
    """Slot i holds iteration i·stride. When the slots are full, every second one is dropped."""

    errors: jax.Array
    stride: jax.Array

    @staticmethod
    def empty(slots: int, dtype: jnp.dtype) -> "Recorder":
        return Recorder(jnp.full(slots, jnp.nan, dtype), jnp.int32(1))

    def record(self, iteration: jax.Array, error: jax.Array) -> "Recorder":
        """An iteration between two strides holds the next slot until a later one replaces it."""
        slots = len(self.errors)
        full = iteration > (slots - 1) * self.stride
        kept = self.errors[::2]
        thinned = jnp.pad(kept, (0, slots - len(kept)), constant_values=jnp.nan)
        errors, stride = jnp.where(full, thinned, self.errors), self.stride << full
        here = jnp.arange(slots) == -(-iteration // stride)
        return Recorder(jnp.where(here, error, errors), stride)

    def trace(self, last: jax.Array, queries_each: jax.Array) -> Trace:
        planned = jnp.arange(len(self.errors), dtype=jnp.int32) * self.stride
        used = planned - self.stride < last
        iterations = jnp.where(used, jnp.minimum(planned, last), -1)
        queries = iterations * counts.to_number(queries_each).astype(float)
        return Trace(iterations, jnp.where(used, queries, jnp.nan), self.errors)
