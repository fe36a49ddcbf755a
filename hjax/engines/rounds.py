"""Runs a batch on accelerators, whose members advance together under `vmap`.

A device holds a *load* of members, as many as its memory allows. If their function is a `Loop`, it
works in *rounds* on a *pool* of them, so that finished members do not ride along. Between rounds
the host picks the pool: the first members that are still running. With a `block_size` the pool has
that size. Otherwise it is the whole load at first, and shrinks once few members are left.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.base.types import Array, Carry, Device, Flag, Function, Mask, PyTree, Scalar
from hjax.engines import devices, loops, memory
from hjax.engines.members import Members, size_of
from hjax.engines.threads import Pool

_Loads = dict[Hashable, int]  # The size of a load, for each kind of work.
_Places = tuple[Array | None, Scalar]  # The `pool` of `advance`.

_AXIS = "members"
_SMALL_BYTES = 2**18  # A pool below this costs its launches, however many members it has.
# Patience is the share of its steps by which a round goes on when it is due to end. While others
# wait, that is when a sixteenth of the pool has finished. Members that are alike finish at about
# the same time, and patience keeps them from being mixed with dearer ones.
_REFILL_SHARE, _REFILL_PATIENCE = 16, 0.3
# A pool shrinks once a quarter is left. That means compiling, which a few steps do not repay.
_SHRINK_SHARE, _SHRINK_PATIENCE = 4, 0.125
_LONGEST_ROUND = 2**11  # In steps. Ctrl-C is noticed between rounds.
_POOLS_IN_A_LOAD = 256
_USABLE_MEMORY = 0.75  # The allocator needs some slack.
_kept: contextvars.ContextVar[_Loads | None] = contextvars.ContextVar("kept", default=None)


@contextlib.contextmanager
def keeping_shapes(loads: _Loads) -> Iterator[None]:
    """Pads a batch to the size of an earlier one, noted in `loads`, rather than compile again."""
    token = _kept.set(loads)
    try:
        yield
    finally:
        _kept.reset(token)


def start(function: Function, shared: PyTree, members: PyTree) -> tuple[PyTree, Mask | None]:
    """The members' first states and whether each is running, or else their results and None."""

    def begin(member: PyTree) -> tuple[PyTree, Flag | None]:
        made = function(**shared, **member)
        is_loop = isinstance(made, loops.Loop)
        return (made.start, made.running(made.start)) if is_loop else (made, None)

    return jax.vmap(begin)(members)


def advance(
    function: Function, shared: PyTree, members: PyTree, states: PyTree, pool: _Places, few: Scalar
) -> Carry:
    """One round. Returns all states, whether each place in the pool is running, and the steps made.

    `pool` is (the member in each place, how many members wait for a place); the members are None
    if the pool is the whole load. The round ends soon after only `few` are left running.
    """
    chosen, used = pool
    refills = chosen is not None and used > len(chosen)

    def go_on(member: PyTree, state: PyTree, counts: jax.Array) -> Carry:
        loop = function(**shared, **member)
        patience = jnp.where(refills, 0 if loop.even else _REFILL_PATIENCE, _SHRINK_PATIENCE)

        def census(state: PyTree) -> jax.Array:
            return lax.psum((loop.running(state) & counts).astype(jnp.int32), _AXIS)

        def unfinished(carry: Carry) -> jax.Array:
            _, left, steps, overdue = carry
            worthwhile = (left > few) | (overdue + 1 <= patience * steps)
            return worthwhile & (left > 0) & (steps < _LONGEST_ROUND)

        def step(carry: Carry) -> Carry:
            state, left, steps, overdue = carry
            state = loop.step_if_running(state)
            return state, census(state), steps + 1, overdue + (left <= few)

        first = state, census(state), jnp.int32(0), jnp.int32(0)
        state, _, steps, _ = lax.while_loop(unfinished, step, first)
        return state, loop.running(state), steps

    together: Any = jax.vmap(go_on, out_axes=(0, 0, None), axis_name=_AXIS)
    load = len(jax.tree.leaves(members)[0])
    if chosen is None:
        return together(members, states, jnp.arange(load) < used)
    counts = jnp.arange(len(chosen)) < used
    picked = jax.tree.map(lambda x: x.at[chosen].get(mode="promise_in_bounds"), (members, states))
    later, running, steps = together(*picked, counts)
    places = jnp.where(counts, chosen, load + jnp.arange(len(chosen), dtype=chosen.dtype))

    def put(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.at[places].set(new.astype(old.dtype), mode="drop", unique_indices=True)

    return jax.tree.map(put, states, later), running, steps


def finish(function: Function, shared: PyTree, members: PyTree, states: PyTree) -> PyTree:
    return jax.vmap(lambda own, state: function(**shared, **own).finish(state))(members, states)


_JITTED = {
    start: jax.jit(start, static_argnums=0),
    advance: jax.jit(advance, static_argnums=0, donate_argnums=3),
    finish: jax.jit(finish, static_argnums=0),
}


def compiled(stage: Function, function: Function, *arguments: PyTree) -> jax.stages.Compiled:
    """JAX caches each of the three steps."""
    return _JITTED[stage].trace(function, *arguments).lower().compile()


class _Worker:
    """One device's programs for loads of one size."""

    def __init__(
        self, function: Function, shared: PyTree, members: Members, load: int, pool: int | None
    ) -> None:
        self.function, self.shared, self.load = function, shared, load
        self.like, self.bytes_each = members.like(load), members.bytes_each + size_of(shared)
        self.fixed, self.pool = pool is not None, min(pool or load, load)
        self.start = compiled(start, function, shared, self.like)
        self.results, running = self.start.out_info
        self.programs, self.rounds = [self.start], functools.cache(self._round)
        if running is not None:
            self.states = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.results
            )
            self.finish = compiled(finish, function, shared, self.like, self.states)
            self.programs += [self.rounds(self.pool), self.finish]
            self.results = self.finish.out_info

    def _round(self, size: int) -> jax.stages.Compiled:
        arguments = self._plan(np.arange(size), size)
        return compiled(advance, self.function, self.shared, self.like, self.states, *arguments)

    def needed_bytes(self) -> int:
        uses = filter(None, (program.memory_analysis() for program in self.programs))
        totals = [
            (use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes)
            - use.alias_size_in_bytes
            for use in uses
        ]
        return max(totals, default=0)

    def _may_shrink(self, size: int) -> bool:
        return not self.fixed and size * self.bytes_each > _SMALL_BYTES

    def _plan(self, waiting: np.ndarray, size: int) -> tuple[_Places, Scalar]:
        """The `pool` and the `few` of a round. Spare places repeat members that are running."""
        pool: _Places = np.resize(waiting[:size], size).astype(np.int32), np.int32(len(waiting))
        if size == self.load:
            pool = None, np.int32(waiting[-1] + 1)
        few = size // _SHRINK_SHARE if self._may_shrink(size) else 0
        if len(waiting) > size:
            few = size - -(-size // _REFILL_SHARE)
        return pool, np.int32(few)

    def run(self, members: PyTree, count: int, cancelled: threading.Event) -> PyTree:
        """The results of a load, of which the first `count` members are real."""
        members = jax.block_until_ready(jax.device_put(members))
        states, running = jax.block_until_ready(self.start(self.shared, members))
        if running is None:
            return states
        running, size = np.array(running), self.pool
        while len(waiting := np.flatnonzero(running[:count])) and not cancelled.is_set():
            if self._may_shrink(size) and len(waiting) <= size // _SHRINK_SHARE:
                size = 1 << (len(waiting) - 1).bit_length()
            done = self.rounds(size)(self.shared, members, states, *self._plan(waiting, size))
            states, still, _ = jax.block_until_ready(done)
            places = np.arange(size) if size == self.load else waiting[:size]
            running[places] = np.asarray(still)[: len(places)]
        return jax.block_until_ready(self.finish(self.shared, members, states))


def map_rounds(
    function: Function, shared: PyTree, members: Members, block_size: int | None
) -> PyTree:
    """`function(**shared, **member)` for all members. Results of one load stay on the device."""
    local = devices.local_for(shared)[: members.total]
    share = -(-members.total // len(local))
    small = block_size is None and share * (members.bytes_each + size_of(shared)) <= _SMALL_BYTES
    if small or devices.is_spread(shared):
        function = loops.completed(function)  # One program in place of three.
    leaves, structure = jax.tree.flatten((shared, members.like(1)))
    key = function, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    kept, room = _kept.get(), int(_USABLE_MEMORY * devices.free_memory())

    def worker(device: Device, load: int) -> _Worker:
        with _on(device):
            own = shared if devices.is_spread(shared) else jax.device_put(_freed(shared, device))
            return _Worker(function, jax.block_until_ready(own), members, load, block_size)

    def attempt(load: int) -> PyTree:
        while (needed := (first := worker(local[0], load)).needed_bytes()) > room and load > 1:
            load = _evenly(share, int(0.95 * load * room / needed))
        if kept is not None:
            kept[key] = load
        workers = [first, *(worker(device, load) for device in local[1:])]
        if len(local) > 1 or load < share:
            return _in_loads(dict(zip(local, workers, strict=True)), members.on_host())
        which = slice(None) if load == share else np.minimum(np.arange(load), share - 1)
        results = first.run(_freed(members.take(which), local[0]), share, threading.Event())
        if load == share:
            return results
        return jax.tree.map(lambda x: np.asarray(x)[:share], results)  # A slice would compile.

    # Results or states are taken to be as large as the arguments, until the compiler has said.
    most = room // (2 * members.bytes_each)
    load = _evenly(share, min(most, _POOLS_IN_A_LOAD * block_size) if block_size else most)
    return memory.halving(attempt, max(load, (kept or {}).get(key, 0)), key)


def _evenly(total: int, most: int) -> int:
    """The size of the fewest equal loads that have at most `most` members."""
    return -(-total // -(-total // max(1, most)))


def _on(device: Device) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if device == devices.local()[0] else jax.default_device(device)


def _freed(tree: PyTree, device: Device) -> PyTree:
    """With the arrays that are on other devices moved to the host."""
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.Array) and x.devices() == {device} else np.asarray(x), tree
    )


def _in_loads(workers: dict[Device, _Worker], members: Members) -> PyTree:
    """Deals the members out in turn, so that all devices get work of the same kinds."""
    like = next(iter(workers.values())).results
    results = jax.tree.map(lambda x: np.empty((members.total, *x.shape[1:]), x.dtype), like)
    in_thread, cancelled = devices.current_settings(), threading.Event()

    def work(turn: int, device: Device) -> None:
        worker, own = workers[device], np.arange(turn, members.total, len(workers))
        with in_thread(), _on(device):
            for which in np.split(own, range(worker.load, len(own), worker.load)):
                if cancelled.is_set():
                    return
                padded = np.pad(which, (0, worker.load - len(which)), mode="edge")
                done = worker.run(members.take(padded), len(which), cancelled)
                for result, leaf in zip(*map(jax.tree.leaves, (results, done)), strict=True):
                    result[which] = np.asarray(leaf)[: len(which)]

    threads = Pool(len(workers))
    try:
        list(threads.map(work, range(len(workers)), workers))
    finally:
        cancelled.set()
        threads.shutdown(wait=False)
    return results
