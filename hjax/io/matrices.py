"""Builds a model from sparse matrices, or from one row for each state-action pair."""

from typing import Any

import numpy as np
import scipy.sparse

from hjax.base import checks
from hjax.base.checks import Shape
from hjax.io import arrays
from hjax.models.layouts import to_model
from hjax.models.mdp import MDP, REWARD_RULE, checked_rewards
from hjax.models.pairs import from_transitions
from hjax.models.rows import check_rows

Entries = tuple[np.ndarray, ...]  # An array of indices for each axis.


def from_pairs(states: Any, actions: Any, P: Any, R: Any, discount: Any) -> MDP:
    """A model from its L allowed state-action pairs, in any order, as QuantEcon takes them.

    Args:
        states: Integers `[L]`. Every state from 0 to S − 1 must occur.
        actions: Integers `[L]`, from 0. A policy holds these numbers.
        P: `[L, S]`, dense or SciPy sparse.
        R: For each pair `[L]`, or each transition `[L, S]`, dense or sparse.
        discount: At least 0 and below 1.
    """
    P = P if arrays.is_sparse(P) else checks.real_array("P", P)
    R = R if arrays.is_sparse(R) and R.shape == P.shape else arrays.dense_array("R", R)
    if P.ndim != 2 or 0 in P.shape:
        raise ValueError(f"P must have shape [L, S], a row for each pair, got {P.shape}")
    if R.shape not in (P.shape[:1], P.shape):
        raise ValueError(f"R must have shape {P.shape[:1]} or {P.shape}, like P, got {R.shape}")
    states, actions = (
        _indices("states", states, P.shape[0]),
        _indices("actions", actions, P.shape[0]),
    )
    sizes = P.shape[1], int(actions.max()) + 1
    checks.require("states", states, states < sizes[0], f"must be a state from 0 to {sizes[0] - 1}")
    _require_distinct(states, actions)
    dtype = checks.float_dtype(P, R)

    def name(pair: int, *successor: int) -> str:
        place = checks.place("P", (pair, *successor))
        return f"{place} (state {states[pair]}, action {actions[pair]})"

    if not arrays.is_sparse(P):
        full = sizes[0] * sizes[1] <= 2 * len(states)
        if checks.is_traced(P) or (full and not arrays.is_mostly_zeros(P)):
            return _dense(states, actions, sizes, P, arrays.dense_array("R", R), discount)
    (pair, successor), probability = _entries("P", P)
    rewards = {"pair_rewards": R}
    if R.ndim == 2:
        rewards = {"transition_rewards": _rewards_at(R, (pair, successor))}
    pairs = from_transitions(
        states, actions, sizes, (pair, successor, probability), name, **rewards
    )
    return to_model(pairs, name, discount, dtype)


def _indices(name: str, value: Any, count: int) -> np.ndarray:
    if checks.is_traced(value):
        raise ValueError(f"{name} sets the model's structure, so it cannot be traced")
    array = checks.whole_numbers(name, value, 0)
    if array.shape != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one for each row of P, got {array.shape}"
        )
    return array


def _require_distinct(states: np.ndarray, actions: np.ndarray) -> None:
    keys = states.astype(np.int64) << 32 | actions
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    repeat = checks.first_false(firsts[which] == np.arange(len(keys)))
    if repeat is not None:
        raise ValueError(
            f"pairs {firsts[which[repeat]]} and {repeat[0]} are duplicates: both are state "
            f"{states[repeat]} with action {actions[repeat]}"
        )


def _dense(states: Any, actions: Any, sizes: Shape, P: Any, R: Any, discount: Any) -> MDP:
    checks.require("R", R, R < np.inf, REWARD_RULE)
    check_rows("P", P, (-np.inf < R).reshape(len(R), -1).all(1))
    pair = np.full(sizes, -1)
    pair[states, actions] = np.arange(len(states))
    listed = (pair >= 0).reshape(sizes + (1,) * (R.ndim - 1))
    R = checks.namespace(R).where(listed, R[pair].astype(checks.float_dtype(P, R)), -np.inf)
    return arrays.from_arrays(P[pair], R, discount, layout="state_first")


def _entries(name: str, matrix: Any) -> tuple[Entries, np.ndarray]:
    """The stored entries of a matrix, dense or sparse."""
    if not arrays.is_sparse(matrix):
        matrix = checks.real_array(name, matrix)
        return np.nonzero(matrix), matrix[np.nonzero(matrix)]
    listed = matrix.tocoo()
    return tuple(listed.coords), checks.real_array(name, listed.data)


def _stacked(name: str, matrices: Any) -> tuple[Entries, np.ndarray, Shape]:
    """The entries and the shape of a list of matrices, or of one sparse array."""
    if arrays.is_sparse(matrices):
        return *_entries(name, matrices), matrices.shape
    shape = np.shape(matrices[0])
    for index, matrix in enumerate(matrices):
        if np.shape(matrix) != shape:
            raise ValueError(
                f"{name}[{index}] has shape {np.shape(matrix)}, but {name}[0] has {shape}"
            )
    places, values = zip(
        *(_entries(f"{name}[{i}]", x) for i, x in enumerate(matrices)), strict=True
    )
    outer = np.repeat(np.arange(len(values)), [len(x) for x in values])
    inner = map(np.concatenate, zip(*places, strict=True))
    return (outer, *inner), np.concatenate(values), (len(matrices), *shape)


def _rewards_at(R: Any, wanted: Entries) -> np.ndarray:
    """The rewards of some transitions, in dense or sparse `R`."""
    if checks.is_traced(R):
        raise ValueError("R cannot be traced for each transition of a sparse P: give it as [S, A]")
    if not arrays.holds_sparse(R):
        checks.require("R", R, R < np.inf, REWARD_RULE)
        return R[wanted]
    places, values, shape = _stacked("R", R)
    bad = checks.first_false(values < np.inf)
    if bad is not None:
        place = checks.place("R", [axis[bad] for axis in places])
        raise ValueError(f"{place} {REWARD_RULE}, got {values[bad]}")

    def flat(entries: Entries) -> Entries:
        return np.ravel_multi_index(entries[:-1], shape[:-1]), entries[-1]

    table = scipy.sparse.csr_array((values, flat(places)), (np.prod(shape[:-1]), shape[-1]))
    return table[flat(wanted)] if len(wanted[0]) else values[:0]


def from_matrices(P: Any, R: Any, discount: Any, layout: str | None) -> MDP:
    """`from_arrays` for a sparse `P`."""
    entries, probability, shape = _stacked("P", P)
    # A list of square matrices has one for each action, as in pymdptoolbox.
    usual = "action_first" if not arrays.is_sparse(P) and shape[-2:] == shape[-1:] * 2 else None
    action_first = arrays.is_action_first(shape, layout or usual)
    if len(shape) > 3:
        raise ValueError(f"a sparse P cannot have batch axes, got shape {shape}: use hjax.stack")
    if arrays.holds_sparse(R) and not (arrays.is_sparse(R) and R.ndim < 3):
        _, like, reward_shape = _stacked("R", R)
    else:
        like = R = arrays.dense_array("R", R)
        reward_shape = R.shape
    dtype = checks.float_dtype(probability, like)
    kind = arrays.reward_kind(reward_shape, shape, action_first)
    sizes = shape[-1], shape[0 if action_first else 1]
    if kind == "transition":
        if len(reward_shape) > 3:
            raise ValueError(f"R must have the shape of the sparse P, {shape}, got {reward_shape}")
        table, each = np.empty(sizes), _rewards_at(R, entries)
    else:
        table, each = arrays.per_state(R, sizes[1]) if kind == "state" else R, None
        table = checked_rewards("R", table, dtype)
    return from_entries(entries, probability, table, each, discount, dtype, action_first)


def from_entries(
    entries: Entries,
    probability: np.ndarray,
    R: Any,
    transition_rewards: np.ndarray | None,
    discount: Any,
    dtype: np.dtype,
    action_first: bool = False,
) -> MDP:
    """The model of the non-zeros of P. With `transition_rewards`, `R` gives only its shape."""
    sizes, order = R.shape[-2:], -1 if action_first else 1
    states, actions = np.divmod(np.arange(sizes[0] * sizes[1]), sizes[1])
    state, action = entries[:2][::order]

    def name(pair: int, *successor: int) -> str:
        return checks.place("P", (*divmod(pair, sizes[1])[::order], *successor))

    pairs = from_transitions(
        states,
        actions,
        sizes,
        (state.astype(np.int64) * sizes[1] + action, entries[2], probability),
        name,
        pair_rewards=R.reshape(*R.shape[:-2], -1) if transition_rewards is None else None,
        transition_rewards=transition_rewards,
    )
    return to_model(pairs, name, discount, dtype)
