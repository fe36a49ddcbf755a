"""One model whose transitions are divided by state among devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hjax.base import checks
from hjax.base.pytrees import pytree, replace, static
from hjax.models.chain import Chain
from hjax.models.function import FunctionMDP
from hjax.models.kernel import Choice, Kernel
from hjax.models.mdp import MDP, model_argument
from hjax.models.ragged import RaggedMDP
from hjax.models.rows import Rows
from hjax.models.stacking import STORED_KINDS, joined

_AXIS = "states"
_DIVIDED, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


@pytree
class ShardedMDP(MDP):
    """Made by `shard`.

    Attributes:
        pieces: A batch with a member on each device: equally many consecutive states, whose
            successors are numbered as in the whole model. The last members may end in padding.
        allowed: The number of allowed pairs.
    """

    pieces: MDP
    allowed: jax.Array
    rows: Rows
    states: int = static()
    mesh: Mesh = static()

    @property
    def num_states(self) -> int:
        return self.states

    @property
    def num_actions(self) -> int:
        return self.pieces.num_actions

    @property
    def family(self) -> str:
        raise ValueError("a sharded model cannot be stacked")

    def kernel(self) -> Kernel:
        return _ShardedKernel(self)


def shard(mdp: MDP, devices: Sequence[Any] | None = None) -> MDP:
    """The same model, with each device holding the transitions of a share of the states.

    Every device keeps a copy of the values. Answers and error bounds are those of `mdp`.

    Args:
        mdp: One sparse, dense or function model. If it does not fit on a device, build it under
            `jax.default_device(jax.devices("cpu")[0])`.
        devices: By default, all local devices.
    """
    model = model_argument(mdp).tree
    if not isinstance(model, (*STORED_KINDS, FunctionMDP)):
        raise ValueError(f"mdp must be a sparse, dense or function model to be sharded, got {mdp}")
    if mdp.batch_shape or checks.is_traced(mdp):
        raise ValueError("mdp must be one model outside jit: a batch uses every device as it is")
    chosen = list(jax.local_devices() if devices is None else devices)
    if not chosen or not all(isinstance(x, jax.Device) and chosen.count(x) == 1 for x in chosen):
        raise ValueError(f"devices must be distinct JAX devices, got {devices!r}")
    mesh = Mesh(np.array(chosen), (_AXIS,))
    host: Any = jax.tree.map(np.asarray, model)
    size = -(-mdp.num_states // len(chosen))
    pieces = joined([_piece(host, index * size, size) for index in range(len(chosen))])
    allowed = host.allowed if isinstance(host, FunctionMDP) else (host.rewards > -np.inf).sum()
    whole = jax.device_put(
        (host.discount, np.uint32(allowed), host.rows), NamedSharding(mesh, _WHOLE)
    )
    pieces = jax.device_put(pieces, NamedSharding(mesh, _DIVIDED))
    return ShardedMDP(whole[0], pieces, whole[1], whole[2], mdp.num_states, mesh, labels=mdp.labels)


def _piece(mdp: Any, start: int, size: int) -> MDP:
    """`size` states from `start`. Past the last state, it has padding."""
    if not isinstance(mdp, RaggedMDP):
        states = np.minimum(np.arange(start, start + size), mdp.num_states - 1)
        divided = {"states", "rewards", "successors", "probabilities"} & vars(mdp).keys()
        return replace(mdp, **{name: getattr(mdp, name)[states] for name in divided})
    first, stop = np.searchsorted(mdp.states, [start, start + size])
    chunks = (mdp.owners >= first) & (mdp.owners < stop)
    pairs = ("actions", "rewards", "successors", "probabilities")
    return replace(
        mdp,
        sizes=(size, mdp.num_actions),
        states=mdp.states[first:stop] - np.int32(start),
        owners=mdp.owners[chunks] - np.int32(first),
        chunk_successors=mdp.chunk_successors[chunks],
        chunk_probabilities=mdp.chunk_probabilities[chunks],
        **{name: getattr(mdp, name)[first:stop] for name in pairs},
    )


class _ShardedKernel(Kernel):
    def __init__(self, mdp: ShardedMDP) -> None:
        super().__init__(mdp.discount, mdp.rows)
        self.mdp = mdp

    def each_piece(self, function: Callable[..., Any], whole: Any, *divided: Any) -> Any:
        """Joins `function(kernel, whole, *its share of divided)` from all devices."""
        mdp = self.mdp
        padding = mdp.mesh.size * mdp.pieces.num_states - mdp.states

        def pad(x: jax.Array) -> jax.Array:
            return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1))

        def local(piece: MDP, discount: jax.Array, whole: Any, divided: Any) -> Any:
            piece = replace(jax.tree.map(lambda leaf: leaf[0], piece), discount=discount)
            return lax.all_gather(function(piece.kernel(), whole, *divided), _AXIS, tiled=True)

        specs = _DIVIDED, _WHOLE, _WHOLE, _DIVIDED
        mapped = jax.shard_map(
            local, mesh=mdp.mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False
        )
        results = mapped(mdp.pieces, self.discount, whole, jax.tree.map(pad, divided))
        return jax.tree.map(lambda x: x[: mdp.states], results)

    def action_values(self, v: jax.Array) -> jax.Array:
        return self.each_piece(lambda kernel, v: kernel.action_values(v), v)

    def greedy(self, v: jax.Array) -> Choice:
        return self.each_piece(lambda kernel, v: kernel.greedy(v), v)

    def near_greedy(self, v: jax.Array, delta: jax.Array, draws: jax.Array | None) -> Choice:
        return self.each_piece(
            lambda kernel, x, own: kernel.near_greedy(*x, own), (v, delta), draws
        )

    def joined_chain(self, make: Callable[[Kernel, jax.Array], Chain], policy: jax.Array) -> Chain:
        return self.chain_of(
            self.each_piece(lambda kernel, _, own: make(kernel, own).rewards, None, policy),
            lambda v: self.each_piece(
                lambda kernel, v, own: make(kernel, own).expect(v), v, policy
            ),
        )

    def chain(self, policy: jax.Array) -> Chain:
        return self.joined_chain(lambda kernel, own: kernel.chain(own), policy)

    def mixed_chain(self, weights: jax.Array) -> Chain:
        return self.joined_chain(lambda kernel, own: kernel.mixed_chain(own), weights)

    def pairs(self) -> jax.Array:
        return self.mdp.allowed
