"""Models that store every transition probability."""

from typing import Any

import jax
import jax.numpy as jnp

from hjax.base import linear
from hjax.base.pytrees import pytree
from hjax.models.kernel import Chain, Kernel, Rows, chosen
from hjax.models.mdp import MDP
from hjax.models.probabilities import normalised

# A GPU would otherwise multiply float32 at a lower precision than the certificate allows for.
_EXACT = jax.lax.Precision.HIGHEST


@pytree
class DenseMDP(MDP):
    """Made by `from_arrays`.

    Attributes:
        probabilities: `[..., S, A, S]`.
        rewards: `[..., S, A]`, −inf where an action is not allowed.
        discount: `[...]`.
        defect: `[...]`, as in `Rows`.
        terms: `[...]`, the most non-zeros in a row: adding a zero never rounds.
    """

    probabilities: jax.Array
    rewards: jax.Array
    discount: jax.Array
    defect: jax.Array
    terms: jax.Array

    @property
    def num_states(self) -> int:
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    def kernel(self) -> Kernel:
        return _DenseKernel(self)


@jax.jit
def dense_model(probabilities: Any, rewards: Any, discount: Any) -> DenseMDP:
    """The model of checked arrays that have one dtype and one batch shape."""
    probabilities, defect = normalised(probabilities, rewards > -jnp.inf)
    terms = (probabilities > 0).sum(-1, dtype=jnp.int32).max((-2, -1))
    return DenseMDP(probabilities, rewards, discount, defect, terms)


class _DenseKernel(Kernel):
    def __init__(self, mdp: DenseMDP) -> None:
        super().__init__(mdp.rewards, mdp.discount, Rows(mdp.terms, mdp.defect))
        self.probabilities = mdp.probabilities

    def expect(self, v: jax.Array) -> jax.Array:
        pairs = self.probabilities.reshape(-1, len(v))
        return jnp.dot(pairs, v, precision=_EXACT).reshape(self.rewards.shape)

    def chain(self, policy: jax.Array) -> Chain:
        return _DenseChain(self, chosen(self.rewards, policy), chosen(self.probabilities, policy))

    def mixed_chain(self, weights: jax.Array) -> Chain:
        matrix = jnp.einsum("sa,sat->st", weights, self.probabilities, precision=_EXACT)
        return _DenseChain(self, self.mixed_rewards(weights), matrix)


class _DenseChain(Chain):
    def __init__(self, kernel: Kernel, rewards: jax.Array, matrix: jax.Array) -> None:
        super().__init__(kernel, rewards, lambda v: jnp.dot(matrix, v, precision=_EXACT))
        self.matrix = matrix

    def shortcut(self, rate: jax.Array, anchor: jax.Array) -> linear.Shortcut:
        def factorise(b: jax.Array, *_: jax.Array) -> tuple[jax.Array, jax.Array]:
            identity = jnp.eye(len(b), dtype=b.dtype)
            system = identity - rate * self.matrix + anchor * identity[0]
            return jnp.linalg.solve(system, b), jnp.int32(len(b) // 8)  # Its cost in products.

        return factorise
