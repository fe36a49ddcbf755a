"""Builds a model from a transition array and a reward array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hjax.base import checks
from hjax.base.buffers import own_copy
from hjax.builders.conventions import (
    LAYOUTS,
    dense_array,
    holds_sparse,
    is_action_first,
    is_mostly_zeros,
    per_state,
    reward_kind,
)
from hjax.builders.stored_rows import stored_rows
from hjax.builders.successors import from_successors
from hjax.models.kinds.dense import DenseMDP
from hjax.models.kinds.sparse import with_reward_error
from hjax.models.mdp import (
    MDP,
    REWARD_RULE,
    broadcast_batch,
    checked_discount,
    checked_rewards,
    placed,
)
from hjax.models.rows import RewardError, Rows, check_rows, mean_rewards, normalised


def from_arrays(P: Any, R: Any, discount: Any, *, layout: str | None = None) -> MDP:
    """A model from transition probabilities and rewards.

    Rows that miss 1 by rounding are normalised. Sparse input stays sparse, and dense input that is
    mostly zeros becomes so.

    Args:
        P: `[..., S, A, S]` ("state_first"), `[..., A, S, S]` ("action_first"), or a list with one
            SciPy sparse matrix `[S, S]` for each action.
        R: For each state `[S]`, each pair `[..., S, A]`, or each transition (laid out like `P`,
            dense or sparse). −inf marks an action as not allowed; its row of `P` is then ignored.
        discount: `[...]`, from 0 to 1.
        layout: Needed only when S = A, where the shape of a dense `P` does not tell.
    """
    if layout is not None:
        checks.one_of("layout", layout, LAYOUTS)
    if holds_sparse(P):
        from hjax.builders.matrices import from_matrices

        return from_matrices(P, R, discount, layout)
    P, R = dense_array("P", P), dense_array("R", R)
    action_first = is_action_first(P.shape, layout)
    dtype, error = checks.float_dtype(P, R), RewardError()
    kind = reward_kind(R.shape, P.shape, action_first)
    if kind == "transition":
        checks.require("R", R, R < np.inf, REWARD_RULE)
        P, R = broadcast_batch(P=(P, 3), R=(R, 3))
        traced = checks.is_traced((P, R))
        R, errors = mean_rewards(*(x.astype(dtype) if traced else x for x in (P, R)))
        R, errors = (x.swapaxes(-2, -1) if action_first else x for x in (R, errors))
        error = RewardError.of_table(errors, R)
        # A row that is not a distribution spoils its mean, and is the fault to report.
        check_rows("P", P, (R.swapaxes(-2, -1) if action_first else R) != -np.inf)
    elif kind == "state":
        R = per_state(R, P.shape[-3 if action_first else -2])
    P, R, discount = broadcast_batch(
        P=(P, 3),
        R=(checked_rewards("R", R, dtype), 2),
        discount=(checked_discount(discount, dtype), 0),
    )
    given, allowed = P, R > -np.inf
    P = P.swapaxes(-3, -2) if action_first else P

    def find_fault() -> None:
        check_rows("P", given, allowed.swapaxes(-2, -1) if action_first else allowed)

    if not checks.is_traced(P) and is_mostly_zeros(given):
        find_fault()
        return with_reward_error(_sparse(P, R, discount, dtype), error)
    if checks.is_traced((P, R, discount)):
        find_fault()
        return placed(_dense(P.astype(dtype, copy=False), R, discount, error), discount)
    stored, defect, terms, sound = stored_rows(P, allowed, dtype)
    if not sound:
        find_fault()
    rows = Rows(terms, defect, 0, error).like(discount)
    return placed(DenseMDP(own_copy(discount), stored, own_copy(R), rows))


def _sparse(P: np.ndarray, R: Any, discount: Any, dtype: np.dtype) -> MDP:
    """The sparse model of a checked, concrete `P` `[..., S, A, S]`."""
    if P.ndim == 3:
        from hjax.builders.matrices import from_entries

        entries = np.unravel_index(np.flatnonzero(P != 0), P.shape)
        return from_entries(entries, P[entries], R, None, discount, dtype)
    possible = P != 0  # The members of a batch share one width.
    order = np.argsort(~possible, axis=-1, kind="stable")[..., : possible.sum(-1).max()]
    return from_successors(order, np.take_along_axis(P, order, -1).astype(dtype), R, discount)


@jax.jit
def _dense(probabilities: Any, rewards: Any, discount: Any, reward_error: Any) -> DenseMDP:
    """The model of traced arrays that have one dtype and one batch shape."""
    probabilities, defect = normalised(probabilities, rewards > -jnp.inf)
    terms = (probabilities > 0).sum(-1, dtype=jnp.int32)  # Adding a zero never rounds.
    rows = Rows(terms.max((-2, -1)), defect.max((-2, -1)), 0, reward_error)
    return DenseMDP(discount, probabilities, rewards, rows.like(discount))
