"""A deterministic table as a simulator."""

import jax.numpy as jnp
import numpy as np

from tests import cases, reference

_successors, _chances, REWARDS = cases.random_arrays(0, branching=1)
SUCCESSORS = _successors[..., 0]
DONE = np.random.default_rng(0).random(REWARDS.shape) < 0.2
MODEL = reference.from_successors(_successors, _chances * ~DONE[..., None], REWARDS, 0.8)
PROBLEM = {"num_actions": cases.ACTIONS, "discount": MODEL.discount}
STATES, V = np.arange(cases.STATES), cases.values()


def step(state, action):
    return tuple(jnp.asarray(table)[state, action] for table in (SUCCESSORS, REWARDS, DONE))


def value(state):
    return jnp.asarray(V)[state]
