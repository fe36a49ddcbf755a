"""Applies a function written for one problem to every member of a batch.

A CPU takes the members one after another, so each stays in cache from its first iteration to its
last and none waits for a slower one; blocks of members go to one thread per core. An accelerator
takes a large block at once, under `vmap`.
"""

import concurrent.futures
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.base import checks, devices
from hjax.base.checks import Shape

_CPU_BLOCK_BYTES = 2**21
_CPU_BLOCK_MEMBERS = 1024
_WORKING_COPIES = 24  # A generous ratio of a solve's memory to that of its arguments.


class Batched(NamedTuple):
    """An argument, and the batch shape with which each of its leaves begins."""

    tree: Any
    shape: Shape = ()


def batched(array: Any, core_axes: int = 0) -> Batched:
    """An optional array whose last `core_axes` axes belong to one member."""
    return Batched(array, () if array is None else array.shape[: array.ndim - core_axes])


def map_members(
    function: Callable[..., Any], *, block_size: int | None = None, **arguments: Batched
) -> Any:
    """Calls `function(**member)` for each member of the arguments' broadcast batch.

    `function` keys the compilation cache, so it must be defined once, at module level.
    """
    shape = checks.common_batch(**{name: argument.shape for name, argument in arguments.items()})
    if math.prod(shape) == 0:
        raise ValueError(f"the batch is empty: its shape is {shape}")
    if block_size is not None:
        block_size = checks.size("block_size", block_size)
    shared = {name: tree for name, (tree, own) in arguments.items() if not own}
    varying = {name: argument for name, argument in arguments.items() if argument.shape}
    # Inside jit even concrete arguments give a tracer, and work cannot leave the trace.
    traced = checks.is_traced((arguments, jax.device_put(0)))
    if not shape:
        return _compiled(function, tuned=not traced)(**shared)
    if traced:
        members = {name: _rows(argument, shape, slice(None)) for name, argument in varying.items()}
        results = _map_traced(function, shared, members)
    else:
        results = _map_blocks(function, shared, varying, shape, block_size)
    return jax.tree.map(lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), results)


@functools.cache
def _compiled(function: Callable[..., Any], tuned: bool) -> Callable[..., Any]:
    # JAX accepts compiler options on the outermost jit only.
    options = {"xla_cpu_prefer_vector_width": 512} if tuned and devices.on_cpu() else None
    return jax.jit(function, compiler_options=options)


def _rows(argument: Batched, shape: Shape, which: Any) -> Any:
    """Some members of the flattened batch `shape`, without broadcasting the others."""
    count = math.prod(argument.shape)
    if argument.shape != shape:
        which = np.broadcast_to(np.arange(count).reshape(argument.shape), shape).flat[which]
    axes = len(argument.shape)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[axes:])[which], argument.tree)


@functools.partial(jax.jit, static_argnums=0)
def _map_traced(function: Callable[..., Any], shared: Any, members: Any) -> Any:
    def apply(member: Any) -> Any:
        return function(**shared, **member)

    return lax.map(apply, members) if devices.on_cpu() else jax.vmap(apply)(members)


@functools.cache
def _block_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` over the first `count` members of a block; the other results are arbitrary."""
    one = jax.jit(function)

    def block(shared: Any, members: Any, count: jax.Array) -> Any:
        if not devices.on_cpu():
            return _map_traced(function, shared, members)

        def apply(index: Any) -> Any:
            return one(**shared, **jax.tree.map(lambda leaf: leaf[index], members))

        def fill(index: jax.Array, results: Any) -> Any:
            update = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(update, results, apply(index))

        size = len(jax.tree.leaves(members)[0])
        like = jax.eval_shape(apply, 0)
        blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)
        return lax.fori_loop(0, count, fill, blank)

    return _compiled(block, tuned=True)


def _default_block_size(member_bytes: int, total: int) -> int:
    if (
        devices.on_cpu()
    ):  # Independent of `total`, so that batches of all sizes share one compilation.
        return min(max(1, _CPU_BLOCK_BYTES // member_bytes), _CPU_BLOCK_MEMBERS)
    blocks = -(-total // max(1, devices.memory() // (_WORKING_COPIES * member_bytes)))
    return -(-total // blocks)


def _map_blocks(
    function: Callable[..., Any],
    shared: Any,
    varying: dict[str, Batched],
    shape: Shape,
    block_size: int | None,
) -> Any:
    total = math.prod(shape)
    shared = jax.device_put(shared)
    varying = {
        name: Batched(jax.tree.map(np.asarray, tree), own) for name, (tree, own) in varying.items()
    }

    def members(which: Any) -> Any:
        return {name: _rows(argument, shape, which) for name, argument in varying.items()}

    member_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves((shared, members(slice(1)))))
    size = min(block_size, total) if block_size else _default_block_size(member_bytes, total)
    threads = devices.cores() if devices.on_cpu() else 1
    stride = min(size, -(-total // (4 * threads))) if devices.on_cpu() else size
    block = _block_function(function)

    def padded(start: int) -> Any:
        if start + size <= total:
            return members(slice(start, start + size))
        return members(np.minimum(np.arange(start, start + size), total - 1))

    # Compiling here keeps the threads from each doing so.
    compiled = block.trace(shared, padded(0), np.int32(0)).lower().compile()  # type: ignore[attr-defined]
    results = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), compiled.out_info)
    x64 = jax.config.read("jax_enable_x64")

    def work(start: int) -> None:
        count = min(stride, total - start)
        with devices.enable_x64(x64):  # The setting is local to a thread.
            done = compiled(shared, padded(start), np.int32(count))
        for result, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(done), strict=True):
            result[start : start + count] = np.asarray(leaf)[:count]

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, range(0, total, stride)))
    finally:  # Ctrl-C must not wait for the blocks under way.
        pool.shutdown(wait=False, cancel_futures=True)
    return results
