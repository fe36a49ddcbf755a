"""The paper's contraction factors and performance bound, and the MDP that attains the factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hjax.algorithms import Algorithm, MReturn, algorithm_argument
from hjax.base import checks
from hjax.base.pytrees import replace
from hjax.models.labels import Labels
from hjax.models.mdp import MDP, checked_discount
from hjax.models.sparse import from_successors


def contraction_factor(algorithm: Algorithm, discount: Any) -> jax.Array:
    """The most by which one iteration from a consistent pair multiplies ‖v* − v‖.

    It is γ^h for the children and root backups. For the naive backup with h > 1 it is γ^m + γ^h, or
    γ(1 − λ)/(1 − γλ) + γ^h, and can exceed 1. At h = 1 all backups are the same.
    """
    algorithm_argument(algorithm)
    discount = jnp.asarray(checked_discount(discount, checks.float_dtype()))
    searched, evaluator = discount**algorithm.h, algorithm.evaluator
    if isinstance(evaluator, MReturn):
        kept = discount**evaluator.m
    else:
        kept = discount * (1 - evaluator.lam) / (1 - discount * evaluator.lam)
    return searched + jnp.where((algorithm.h > 1) & (algorithm.backup == "naive"), kept, 0)


def performance_bound(
    initial_error: Any,
    k: Any,
    *,
    h: Any,
    discount: Any,
    evaluation_noise: Any = 0.0,
    greedy_error: Any = 0.0,
) -> jax.Array:
    """A bound on ‖v* − v^π‖ for the policy of iteration k + 1 of hm-PI or hλ-PI.

    It is γ^(kh) e + (2γ^h ε + δ)(1 − γ^(kh)) / ((1 − γ)(1 − γ^h)). All arguments broadcast.

    Args:
        initial_error: e = ‖v* − (v0 − Δ)‖, with Δ the `consistency_shift` of v0 and π_1.
        k: The iterations before, from 0.
        evaluation_noise: ε, a bound on the noise added to each value.
        greedy_error: δ, a bound on what each choice of action gives away.
    """
    discount = jnp.asarray(checked_discount(discount, checks.float_dtype()))
    rate = discount ** checks.whole_numbers("h", h, 1)
    decay = rate ** checks.whole_numbers("k", k, 0)
    noise = 2 * rate * checks.non_negative("evaluation_noise", evaluation_noise)
    noise += checks.non_negative("greedy_error", greedy_error)
    limit = noise / ((1 - discount) * (1 - rate))
    return decay * checks.non_negative("initial_error", initial_error) + (1 - decay) * limit


class Counterexample(NamedTuple):
    """A model, and a consistent pair from which one iteration attains `contraction_factor`.

    `policy` is h-greedy only by ties, which rounding decides either way: pass it to `m_return` or
    `lambda_return` rather than search for it.
    """

    mdp: MDP
    values: jax.Array
    policy: jax.Array


def counterexample(h: int, discount: float) -> Counterexample:
    """The paper's four states, for an `h` of at least 2. The actions are right, up and stay."""
    h = checks.size("h", h, least=2)
    if checks.is_traced(discount) or np.ndim(discount):
        raise ValueError("discount must be one number, and not traced")
    gamma = float(checked_discount(discount, checks.float_dtype()))
    right, up, stay = range(3)
    successors, rewards = np.zeros((4, 3, 1), np.int32), np.full((4, 3), -np.inf)
    for state, action, successor, reward in (
        (0, right, 1, (1 - gamma**h) / (1 - gamma)),
        (0, up, 3, 1),
        (1, right, 2, 0),
        (1, stay, 1, 0),
        (2, stay, 2, 0),
        (3, stay, 3, 1),
    ):
        successors[state, action], rewards[state, action] = successor, reward
    mdp = from_successors(successors, np.ones(successors.shape), rewards, gamma)
    return Counterexample(
        replace(mdp, labels=Labels(("s0", "s1", "s2", "s3"), ("right", "up", "stay"))),
        jnp.array([0, -1 / (1 - gamma), 0, 0]),
        jnp.array([right, stay, stay, stay], jnp.int32),
    )
