"""Checks and normalises rows of probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.base import checks

# Accepts float32 and six printed decimals; refuses 0.9999.
TOLERANCE = 5e-5


def check_rows(name: str, rows: Any, used: Any = np.True_) -> None:
    """Raises unless each `used` row along the last axis is a distribution."""
    if checks.is_traced((rows, used)):
        return
    with np.errstate(invalid="ignore", over="ignore"):
        totals = rows.sum(-1, dtype=np.float64)
    sums_to_one = np.abs(totals - 1) <= TOLERANCE
    index = checks.first_false(~used | (sums_to_one & (rows.min(-1) >= 0)))
    if index is None:
        return
    row = rows[index]
    entry = checks.first_false((row >= 0) & (row < np.inf))
    if entry is not None:
        raise ValueError(f"{checks.place(name, index + entry)} is {row[entry]}, not a probability")
    raise ValueError(
        f"{checks.place(name, index)} is not a distribution: it sums to {totals[index]:.8g}, not 1"
    )


def _excess(rows: jax.Array) -> jax.Array:
    """Each row's sum minus 1, free of the rounding error that a long sum would have.

    The entries' leading bits are multiples of one power of two, so they add up exactly in any
    order, and what remains is too small for its rounding to matter.
    """
    unit = 2.0 ** (1 - jnp.finfo(rows.dtype).nmant)
    leading = jnp.floor(rows / unit) * unit
    return (leading.sum(-1) - 1) + (rows - leading).sum(-1)


@jax.jit
def normalised(rows: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows `[..., S, A, K]` scaled to sum to 1, with zeros where they are not `used`.

    Also returns each model's `Rows.defect`. Rows that were off by no more than rounding count
    towards it, so the error bound holds for them as given, too.
    """
    rows = jnp.where(used[..., None], rows, 0)
    before = jnp.where(used, _excess(rows), 0)
    valid = (jnp.abs(before) <= 2 * TOLERANCE) & (rows >= 0).all(-1)
    # `_excess` rounds down, which hides most of each entry from differentiation.
    total = rows.sum(-1)
    rows = rows / (lax.stop_gradient(1 + before) + (total - lax.stop_gradient(total)))[..., None]
    eps = jnp.finfo(rows.dtype).eps
    given = jnp.where(jnp.abs(before) <= 4 * eps, jnp.abs(before), 0)
    defect = jnp.maximum(given, jnp.where(used, jnp.abs(_excess(rows)), 0))
    defect += 2 * (rows.shape[-1] * eps) ** 2  # The rounding of the remainders in `_excess`.
    return rows, lax.stop_gradient(jnp.where(valid, defect, jnp.nan).max((-2, -1)))
