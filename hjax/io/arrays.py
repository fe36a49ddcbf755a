"""Builds a model from a transition array and a reward array."""

from typing import Any

import numpy as np

from hjax.base import checks
from hjax.base.checks import Shape
from hjax.models.dense import dense_model
from hjax.models.mdp import MDP, REWARD_RULE, broadcast_batch, checked_discount, checked_rewards
from hjax.models.rows import check_rows, mean_rewards
from hjax.models.sparse import from_successors, with_reward_error

LAYOUTS = ("state_first", "action_first")
# A sparse kernel pays about this many times as much for an entry as a dense one.
SPARSE_COST = 8
_FEWEST_SPARSE_STATES = 32


def from_arrays(P: Any, R: Any, discount: Any, *, layout: str | None = None) -> MDP:
    """A model from transition probabilities and rewards.

    Rows that miss 1 by rounding are normalised. Sparse input stays sparse, and dense input that is
    mostly zeros becomes so.

    Args:
        P: `[..., S, A, S]` ("state_first"), `[..., A, S, S]` ("action_first"), or a list with one
            SciPy sparse matrix `[S, S]` for each action.
        R: For each state `[S]`, each pair `[..., S, A]`, or each transition (laid out like `P`,
            dense or sparse). −inf marks an action as not allowed; its row of `P` is then ignored.
        discount: `[...]`, at least 0 and below 1.
        layout: Needed only when S = A, where the shape of a dense `P` does not tell.
    """
    if layout is not None:
        checks.one_of("layout", layout, LAYOUTS)
    if holds_sparse(P):
        from hjax.io.matrices import from_matrices

        return from_matrices(P, R, discount, layout)
    P, R = dense_array("P", P), dense_array("R", R)
    action_first = is_action_first(P.shape, layout)
    dtype, error = checks.float_dtype(P, R), np.zeros(())
    kind = reward_kind(R.shape, P.shape, action_first)
    if kind == "transition":
        checks.require("R", R, R < np.inf, REWARD_RULE)
        P, R = broadcast_batch(P=(P, 3), R=(R, 3))
        wide = dtype if checks.is_traced((P, R)) else np.float64
        R, errors = mean_rewards(P.astype(wide, copy=False), R.astype(wide, copy=False))
        R, error = R.swapaxes(-2, -1) if action_first else R, errors.max((-2, -1))
        # A row that is not a distribution spoils its mean, and is the fault to report.
        check_rows("P", P, (R.swapaxes(-2, -1) if action_first else R) != -np.inf)
    elif kind == "state":
        R = per_state(R, P.shape[-3 if action_first else -2])
    P, R, discount = broadcast_batch(
        P=(P, 3),
        R=(checked_rewards("R", R, dtype), 2),
        discount=(checked_discount(discount, dtype), 0),
    )
    allowed = -np.inf < R
    check_rows("P", P, allowed.swapaxes(-2, -1) if action_first else allowed)
    P = P.swapaxes(-3, -2) if action_first else P
    if checks.is_traced(P) or not is_mostly_zeros(P):
        return dense_model(P.astype(dtype, copy=False), R, discount, error)
    return with_reward_error(_sparse(P, R, discount, dtype), error)


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocoo")  # Asking SciPy would import it.


def _is_list(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return objects or isinstance(value, list | tuple)


def holds_sparse(value: Any) -> bool:
    return is_sparse(value) or (_is_list(value) and any(map(is_sparse, value)))


def dense_array(name: str, value: Any) -> Any:
    if is_sparse(value):
        value = value.toarray()
    elif _is_list(value):
        value = [x.toarray() if is_sparse(x) else x for x in value]
    return checks.real_array(name, value)


def is_mostly_zeros(P: np.ndarray) -> bool:
    return P.shape[-1] >= _FEWEST_SPARSE_STATES and SPARSE_COST * int(np.count_nonzero(P)) <= P.size


def is_action_first(shape: Shape, layout: str | None) -> bool:
    fitting = [
        name
        for name, axis in zip(LAYOUTS, (-3, -2), strict=True)
        if len(shape) >= 3 and shape[axis] == shape[-1] and layout in (None, name)
    ]
    if not fitting or 0 in shape[-3:]:
        wanted = {None: "[S, A, S] or [A, S, S]", LAYOUTS[0]: "[S, A, S]", LAYOUTS[1]: "[A, S, S]"}
        hint = ": for a row per state-action pair, use hjax.from_pairs" * (len(shape) == 2)
        raise ValueError(f"P must have shape {wanted[layout]}, got {shape}{hint}")
    if len(fitting) > 1 and shape[-1] > 1:
        raise ValueError(
            f"P has shape {shape}, which does not tell states from actions: pass "
            'layout="state_first" for P[s, a, s\'] or layout="action_first" for P[a, s, s\']'
        )
    return fitting[0] == "action_first"


def reward_kind(shape: Shape, like: Shape, action_first: bool) -> str:
    """Whether rewards of `shape` are for each "state", "pair" or "transition" of a P `like`."""
    pairs = (like[-1], like[-3 if action_first else -2])
    if shape[-3:] == like[-3:] and (len(shape) == len(like) or shape[-2:] != pairs):
        return "transition"
    if shape[-2:] == pairs:
        return "pair"
    if shape in (like[-1:], like[:-3] + like[-1:]):
        return "state"
    raise ValueError(
        f"R must have the shape [S] = {pairs[:1]}, [S, A] = {pairs} or that of P, {like[-3:]}, "
        f"got {shape}"
    )


def per_state(R: Any, actions: int) -> Any:
    checks.require("R", R, checks.namespace(R).isfinite(R), "must be finite")
    return checks.namespace(R).repeat(R[..., None], actions, axis=-1)


def _sparse(P: np.ndarray, R: Any, discount: Any, dtype: np.dtype) -> MDP:
    """The sparse model of a checked, concrete `P` `[..., S, A, S]`."""
    if P.ndim == 3:
        from hjax.io.matrices import from_entries

        entries = np.nonzero(P)
        return from_entries(entries, P[entries], R, None, discount, dtype)
    possible = P != 0  # The members of a batch share one width.
    order = np.argsort(~possible, axis=-1, kind="stable")[..., : possible.sum(-1).max()]
    return from_successors(order, np.take_along_axis(P, order, -1).astype(dtype), R, discount)
