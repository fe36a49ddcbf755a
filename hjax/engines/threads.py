"""Shares work on the host among its cores. NumPy and SciPy release the interpreter's lock."""

import concurrent.futures
import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from hjax.engines import devices

T = TypeVar("T")
BLOCK = 2**17  # Numbers. So many stay in cache, and take longer than waking a thread does.
_MOST_THREADS = 8  # More would only wait for memory.


class Pool(concurrent.futures.ThreadPoolExecutor):
    """Python's pools refuse work once the main thread has ended. Then the caller does it."""

    def submit(
        self, function: Callable[..., T], /, *arguments: Any, **options: Any
    ) -> concurrent.futures.Future[T]:
        try:
            return super().submit(function, *arguments, **options)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        done = concurrent.futures.Future[T]()
        done.set_result(function(*arguments, **options))
        return done


@functools.cache
def _pool() -> Pool:
    return Pool(_MOST_THREADS, "hjax")


if hasattr(os, "register_at_fork"):  # A child has none of the threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`[function(x) for x in items]`, on several cores."""
    if len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))

    def work() -> None:
        for index in waiting:
            results[index] = function(items[index])

    others = range(min(devices.cores(), len(items), _MOST_THREADS) - 1)
    helpers = [_pool().submit(contextvars.copy_context().run, work) for _ in others]
    try:
        work()
    finally:
        list(waiting)  # After an error or Ctrl-C, the others take nothing more.
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def blocks(count: int, numbers: int) -> list[slice]:
    """Cuts `count` items, with so many `numbers` in all, into an even number of blocks, or one."""
    pieces = min(count, 2 * round(numbers / (2 * BLOCK))) or 1
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
