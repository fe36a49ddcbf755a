"""Builds a model from a transition array and a reward array."""

from typing import Any

import numpy as np

from hjax.base import checks
from hjax.base.types import Array, ArrayLike, MatrixLike
from hjax.builders import batches, conventions
from hjax.builders.layouts import to_model
from hjax.builders.matrices import Flat, translated
from hjax.builders.successors import from_successors
from hjax.models.kinds.stored import StoredMDP
from hjax.models.mdp import REWARD_RULE, broadcast_batch, checked_discount, checked_rewards
from hjax.models.rows import RewardError, check_rows, mean_rewards


def from_arrays(
    P: MatrixLike, R: MatrixLike, discount: ArrayLike, *, layout: str | None = None
) -> StoredMDP:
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
        checks.one_of("layout", layout, conventions.LAYOUTS)
    if not conventions.holds_sparse(P):
        P, R = conventions.dense_array("P", P), conventions.dense_array("R", R)
        action_first = conventions.is_action_first(P.shape, layout)
        discount = checked_discount(discount, checks.float_dtype(P, R))
        kind = conventions.reward_kind(R.shape, P.shape, action_first)
        batched = P.ndim > 3 or R.ndim > (3 if kind == "transition" else 2) or discount.shape
        # A sparse matrix stays a list of pairs, whatever its rewards and its discount are.
        listed = P.ndim == 3 and kind != "transition" and not checks.is_traced(P)
        tabular = batched or checks.is_traced((P, R, discount))
        if tabular and not (listed and conventions.is_mostly_zeros(P)):
            return _as_tables(P, R, discount, action_first, kind)
        return _as_pairs(Flat.of("P", P), R, discount, action_first)
    flat = Flat.of("P", P)
    # A list of square matrices has one for each action, as in pymdptoolbox.
    usual = not conventions.is_sparse(P) and flat.shape[-2:] == flat.shape[-1:] * 2
    layout = layout or ("action_first" if usual else None)
    action_first, shape = conventions.is_action_first(flat.shape, layout), flat.shape
    if len(shape) > 3:
        raise ValueError(f"a sparse P cannot have batch axes, got shape {shape}: use hjax.stack")
    return _as_pairs(flat, R, discount, action_first)


def _as_pairs(P: Flat, R: Array, discount: Array, action_first: bool) -> StoredMDP:
    if conventions.holds_sparse(R) and not (conventions.is_sparse(R) and R.ndim < 3):
        R = Flat.of("R", R)
    else:
        R = conventions.dense_array("R", R)
    dtype = checks.float_dtype(P.rows, R.rows if isinstance(R, Flat) else R)
    kind, order = conventions.reward_kind(R.shape, P.shape, action_first), -1 if action_first else 1
    sizes = P.shape[action_first], P.shape[not action_first]
    states, actions = np.divmod(np.arange(sizes[0] * sizes[1]), P.shape[1])[::order]
    if kind != "transition":
        R = conventions.per_state(R, sizes[1]) if kind == "state" else R
        R = checked_rewards("R", R, dtype)
        R = (R.swapaxes(-2, -1) if action_first else R).reshape(*R.shape[:-2], -1)
    elif len(R.shape) > 3:
        raise ValueError(f"R must have the shape of the sparse P, {P.shape}, got {R.shape}")
    elif not isinstance(R, Flat):
        R = Flat.of("R", R)
    dense = isinstance(P.rows, np.ndarray) and not conventions.is_mostly_zeros(P.rows)
    pairs = translated(states, actions, sizes, P, R, P.place, dense=dense)
    return to_model(pairs, P.place, discount, dtype)


def _as_tables(P: Array, R: Array, discount: Array, action_first: bool, kind: str) -> StoredMDP:
    dtype, error = discount.dtype, RewardError()

    def turned(x: Array) -> Any:
        return x.swapaxes(-2, -1) if action_first else x

    if kind == "transition":
        checks.require("R", R, R < np.inf, REWARD_RULE)
        P, R = broadcast_batch(P=(P, 3), R=(R, 3))
        traced = checks.is_traced((P, R))
        R, errors = map(turned, mean_rewards(*(x.astype(dtype) if traced else x for x in (P, R))))
        error = RewardError.of_table(errors, R)
        # A row that is not a distribution spoils its mean, and is the fault to report.
        check_rows("P", P, turned(R) != -np.inf)
    elif kind == "state":
        R = conventions.per_state(R, P.shape[-3 if action_first else -2])
    given, R, discount = broadcast_batch(
        P=(P, 3), R=(checked_rewards("R", R, dtype), 2), discount=(discount, 0)
    )
    P = given.swapaxes(-3, -2) if action_first else given
    sparse = not checks.is_traced(P) and conventions.is_mostly_zeros(given)
    mdp = None if sparse else batches.from_tables(None, P, R, discount)
    if mdp is None or not batches.is_sound(mdp):
        check_rows("P", given, turned(R > -np.inf))
    if mdp is None:
        possible = P != 0  # The members of a batch share one width.
        order = np.argsort(~possible, axis=-1, kind="stable")[..., : possible.sum(-1).max()]
        mdp = from_successors(order, np.take_along_axis(P, order, -1).astype(dtype), R, discount)
    return mdp.with_reward_error(error) if kind == "transition" else mdp
