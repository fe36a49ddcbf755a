"""Shows the time and the error bound while a long solve goes on."""

import concurrent.futures
import sys
from collections.abc import Callable
from typing import TypeVar

import jax

from hjax.engines import devices
from hjax.solver.iteration import watching

T = TypeVar("T")
_QUIET_SECONDS = 3
_TICKS = 3, 0.5  # Seconds between two reports: in a file, and in a terminal.


def with_progress(solve: Callable[[], T]) -> T:
    """The result of `solve`. A compiled program tells nothing until it ends, but for the time."""
    in_thread, news = devices.current_settings(), [""]

    def note(iterations: int, bound: float) -> None:
        news[0] = f", {iterations:,} iterations" + f", error bound {bound:.1e}" * (bound < 1e300)

    def work() -> T:
        with in_thread(), watching(note):
            return jax.block_until_ready(solve())

    # The main thread stays free to show the time, and to notice Ctrl-C.
    future = concurrent.futures.ThreadPoolExecutor(1).submit(work)
    if concurrent.futures.wait([future], _QUIET_SECONDS).done:
        return future.result()
    from tqdm import tqdm

    tick = _TICKS[sys.stderr.isatty()]
    with tqdm(leave=False, bar_format="Solving: {elapsed}{desc}", desc=news[0]) as bar:
        bar.start_t -= _QUIET_SECONDS
        while concurrent.futures.wait([future], tick).not_done:
            bar.desc = news[0]
            bar.refresh()
    return future.result()
