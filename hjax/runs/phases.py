"""An iteration of hm-PI, taken apart into its sweeps.

Members that advance together through whole iterations all wait for the deepest search and the
longest evaluation. Sweep by sweep, each can be at a phase of its own. Every sweep then makes a
greedy choice, needed or not, so this pays only where that is nearly free, as on a grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hjax.algorithms.evaluators import MReturn
from hjax.algorithms.multistep import Multistep
from hjax.base import checks
from hjax.base.types import PyTree
from hjax.engines import devices
from hjax.models.kernel import Kernel
from hjax.runs.step import Noise, Step
from hjax.solver.driver import Progress


class Phase(NamedTuple):
    done: jax.Array  # The sweeps of this iteration so far.
    old_values: jax.Array | None  # From which the naive backup evaluates.

    @staticmethod
    def first(algorithm: Any, v: jax.Array) -> "Phase":
        return Phase(jnp.int32(0), v if algorithm.backup == "naive" else None)


def would_wait(algorithm: Any) -> bool:
    """Whether this is a batch of hm-PI whose members would wait for each other's sweeps."""
    if devices.on_cpu() or checks.is_traced(algorithm):
        return False
    is_hm_pi = isinstance(algorithm, Multistep) and isinstance(algorithm.evaluator, MReturn)
    return is_hm_pi and any(np.ptp(np.asarray(x)) for x in (algorithm.h, algorithm.evaluator.m))


def are_cheap(kernel: Kernel, noise: Noise) -> bool:
    return kernel.depth > 1 and not noise.disturbs_choices and noise.function is None


def sweep(
    kernel: Kernel, algorithm: Any, noise: Noise, last: Step, phase: Any, progress: Progress
) -> tuple[Step, Phase, jax.Array]:
    """One sweep of `step.advance`, if the run goes on, and whether it ended an iteration."""
    v, h, done, running = last.values, algorithm.h, phase.done + 1, progress.running
    policy = jnp.where(running & (done <= h), kernel.greedy(v)[0], last.policy)
    values, old = kernel.chain(policy).bellman(v), phase.old_values
    length = h + algorithm.evaluator.m - 1
    if old is not None:
        values, length = jnp.where(done == h, jnp.where(h == 1, v, old), values), length + 1
    ended = running & (done == length)
    if noise.disturbs_values:
        values = jnp.where(ended, noise.added_to(values, progress.iterations), values)
    values = jnp.where(running, values, v)
    old = None if old is None else jnp.where(done == 1, v, old)
    # Set apart from what follows, the three come out of one kernel.
    values, policy, old = lax.optimization_barrier((values, policy, old))
    return Step(values, policy), Phase(jnp.where(ended | ~running, 0, done), old), ended


def in_pairs(step: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """A stencil cannot overwrite its input, so a loop of single sweeps would copy the values."""
    return lambda state: step(lax.optimization_barrier(step(state)))
