"""Builds a model from a transition array and a reward array."""

from typing import Any

import numpy as np

from hjax.base import checks
from hjax.models.dense import dense_model
from hjax.models.mdp import MDP, broadcast_batch, checked_discount, checked_rewards
from hjax.models.probabilities import check_rows

LAYOUTS = ("state_first", "action_first")


def from_arrays(P: Any, R: Any, discount: Any, *, layout: str | None = None) -> MDP:
    """A model from transition probabilities and rewards.

    Args:
        P: `[..., S, A, S]` ("state_first") or `[..., A, S, S]` ("action_first").
        R: `[..., S, A]`; −inf marks an action as not allowed, and its row of `P` is then ignored.
        discount: `[...]`, at least 0 and below 1.
        layout: Needed only when S = A, where the shape of `P` does not tell.
    """
    P, R = checks.real_array("P", P), checks.real_array("R", R)
    action_first = _layout(P.shape, layout) == "action_first"
    pairs = P.shape[-3:-1][::-1] if action_first else P.shape[-3:-1]
    if R.shape[-2:] != pairs:
        raise ValueError(f"R must have a shape that ends in [S, A] = {pairs}, got {R.shape}")
    dtype = checks.float_dtype(P, R)
    P, R, discount = broadcast_batch(
        P=(P, 3),
        R=(checked_rewards("R", R, dtype), 2),
        discount=(checked_discount(discount, dtype), 0),
    )
    allowed = -np.inf < R
    check_rows("P", P, allowed.swapaxes(-2, -1) if action_first else allowed)
    P = P.swapaxes(-3, -2) if action_first else P
    return dense_model(P.astype(dtype, copy=False), R, discount)


def _layout(shape: checks.Shape, layout: str | None) -> str:
    if layout is not None:
        checks.one_of("layout", layout, LAYOUTS)
    fitting = [
        name
        for name, axis in zip(LAYOUTS, (-3, -2), strict=True)
        if len(shape) >= 3 and shape[axis] == shape[-1] and layout in (None, name)
    ]
    if not fitting:
        wanted = {None: "[S, A, S] or [A, S, S]", LAYOUTS[0]: "[S, A, S]", LAYOUTS[1]: "[A, S, S]"}
        raise ValueError(f"P must have shape {wanted[layout]}, got {shape}")
    if len(fitting) > 1 and shape[-1] > 1:
        raise ValueError(
            f"P has shape {shape}, which does not tell states from actions: pass "
            'layout="state_first" for P[s, a, s\'] or layout="action_first" for P[a, s, s\']'
        )
    return fitting[0]
