"""A model of the user's own, as the world of a sweep."""

import hashlib

import jax.numpy as jnp
import numpy as np

from hjax.builders.arrays import from_arrays
from hjax.builders.functions import from_function
from hjax.builders.layouts import to_model
from hjax.builders.pair_list import to_pairs
from hjax.files import archives
from hjax.models.kinds.dense import DenseMDP
from hjax.models.kinds.grid import GridMDP
from hjax.models.kinds.stored import StoredMDP
from hjax.models.kinds.untabulated import FunctionMDP
from hjax.models.mdp import MDP

UNNAMED = "function"
_WIDE = np.dtype(np.float64)


def digest(mdp: MDP) -> str:
    """Names a user's model by its numbers. The discount is an axis, and so is left out."""
    if not isinstance(mdp, archives.SAVED_KINDS):
        return UNNAMED
    hashed = hashlib.sha256()
    for name, array in sorted(archives.portable(mdp, exact_endings=False)[1].items()):
        if name != "reward_error":
            # Machines and releases may round a model's last digits differently.
            rounded = array.astype(np.float32) if name == "probabilities" else array
            hashed.update(f"{name}{array.shape}".encode() + rounded.tobytes())
    return f"sha256:{hashed.hexdigest()[:16]}"


def widened(mdp: MDP) -> MDP:
    """The model built again in float64.

    A cast would not do: float32 rows miss 1 by enough to move v* by more than the tolerance.
    """
    if mdp.dtype == _WIDE:
        return mdp
    discount = float(mdp.discount)
    if isinstance(mdp, GridMDP):
        return GridMDP(np.asarray(mdp.rewards, _WIDE), discount)
    if isinstance(mdp, DenseMDP):
        P, R = np.asarray(mdp.probabilities, _WIDE), np.asarray(mdp.rewards, _WIDE)
        return from_arrays(P, R, discount, layout="state_first")
    if isinstance(mdp, StoredMDP):
        return to_model(to_pairs(mdp), "pair {}".format, discount, _WIDE, kind=type(mdp))
    if isinstance(mdp, FunctionMDP):
        code, given = mdp.program, mdp.program.chances
        chances = (
            np.asarray(mdp.fixed, _WIDE).reshape(code.events)
            if given is None
            else lambda state, action: jnp.asarray(given(state, action), _WIDE)
        )
        return from_function(
            code.step, code.states, code.actions, chances, discount, tabulate=False
        )
    raise ValueError(
        f"model is sharded and {mdp.dtype}, and a sweep computes v* in float64: build the model "
        'after jax.config.update("jax_enable_x64", True), or pass dtype="float32"'
    )
