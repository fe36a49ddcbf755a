"""Joins models into a batch."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp

from hjax.base.pytrees import replace
from hjax.models.mdp import MDP
from hjax.models.sparse import SparseMDP


def stack(mdps: Iterable[MDP]) -> MDP:
    """One model with a new leading batch axis, from models of the same kind and size."""
    models = list(mdps)
    if not models:
        raise ValueError("mdps is empty: there is nothing to stack")
    for index, mdp in enumerate(models):
        if not isinstance(mdp, MDP):
            raise ValueError(f"mdps[{index}] must be an hjax model, got {type(mdp).__name__}")
    widths = [mdp.successors.shape[-1] for mdp in models if isinstance(mdp, SparseMDP)]
    models = [_widened(mdp, max(widths)) if isinstance(mdp, SparseMDP) else mdp for mdp in models]
    for index, mdp in enumerate(models):
        if _form(mdp) != _form(models[0]):
            raise ValueError(f"mdps[{index}] is {_form(mdp)}, but mdps[0] is {_form(models[0])}")
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)


def _form(mdp: MDP) -> str:
    shapes = [leaf.shape for leaf in jax.tree.leaves(mdp)]
    return f"a {mdp.dtype} {type(mdp).__name__} of shape {shapes[0]}"


def _widened(mdp: SparseMDP, width: int) -> SparseMDP:
    padding = [(0, 0)] * (mdp.successors.ndim - 1) + [(0, width - mdp.successors.shape[-1])]
    return replace(
        mdp,
        successors=jnp.pad(mdp.successors, padding),
        probabilities=jnp.pad(mdp.probabilities, padding),
    )
