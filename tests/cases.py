"""Small random models of every kind, each with its reference. They share a size, to share
compilations."""

import contextlib

import jax
import numpy as np

import hjax
from hjax.base.devices import enable_x64
from tests import reference

STATES, ACTIONS = 12, 3
KINDS = ["grid", "dense", "sparse"]


def random_arrays(seed, branching=4, states=STATES):
    """Successors, probabilities and rewards. Successors repeat, and some actions are barred."""
    rng = np.random.default_rng(seed)
    rewards = rng.normal(size=(states, ACTIONS))
    rewards[np.arange(0, states, 2), rng.integers(ACTIONS, size=-(-states // 2))] = -np.inf
    successors = rng.integers(states, size=(states, ACTIONS, branching))
    return successors, rng.dirichlet(np.ones(branching), size=rewards.shape), rewards


def make(kind, seed=0, discount=0.9, scale=1.0):
    """An hjax model and its reference."""
    if kind == "grid":
        rewards = scale * np.random.default_rng(seed).normal(size=(3, 4))
        return hjax.GridMDP(rewards, discount), reference.grid(rewards, discount)
    successors, probabilities, rewards = random_arrays(seed, 1 if kind == "deterministic" else 4)
    arrays = successors, probabilities, scale * rewards, discount
    model = reference.from_successors(*arrays)
    if kind == "dense":
        return hjax.from_arrays(*model), model
    return hjax.from_successors(*arrays), model


def values(seed=0, shape=()):
    return np.random.default_rng(seed + 1000).normal(size=(*shape, STATES))


def member(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def float32():
    """A context in which JAX has its default precision."""
    return enable_x64(False)


def assert_certified(solution, optimal, tol=1e-7):
    assert solution.converged, solution.message
    # The reference is itself rounded.
    error = np.abs(solution.values - optimal).max() - 1e-14 * np.abs(optimal).max()
    assert error <= solution.error_bound <= tol


@contextlib.contextmanager
def compilations():
    """Lists what XLA compiles within the context."""
    seen = []
    listening = True

    def listen(event, duration, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening = False
