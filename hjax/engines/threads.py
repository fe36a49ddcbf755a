"""Shares work on the host among its cores. NumPy and SciPy release the interpreter's lock."""

import concurrent.futures
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from hjax.engines import devices

T = TypeVar("T")
Item = TypeVar("Item")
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


def each(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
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


def interruptibly(function: Callable[[], T]) -> T:
    """`function()`, which Ctrl-C abandons even if it is one long call into a library."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    outcome = concurrent.futures.Future[T]()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=work, daemon=True).start()
    except RuntimeError:  # Python is exiting.
        return function()
    return outcome.result()
