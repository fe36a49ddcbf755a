"""Inventory control with a day's lead time: python -m experiments.examples.inventory"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import hjax

SHELF, TRUCK = 30, 15  # What each can hold.
PRICE, UNIT_COST, DELIVERY_COST, HOLDING_COST = 4.0, 2.0, 6.0, 0.15
# The last event stands for any demand that would empty the shelf.
DEMAND = np.diff(scipy.stats.poisson(5).cdf(np.arange(SHELF)), prepend=0, append=1)


def step(state: Any, order: Any, demand: Any) -> tuple[Any, Any]:
    """A day's sales, after which yesterday's order arrives."""
    stock, arriving = state
    sold = jnp.minimum(stock, demand)
    costs = UNIT_COST * order + DELIVERY_COST * (order > 0) + HOLDING_COST * (stock - sold)
    return jnp.stack([jnp.minimum(stock - sold + arriving, SHELF), order]), PRICE * sold - costs


def model() -> hjax.MDP:
    return hjax.from_function(step, (SHELF + 1, TRUCK + 1), TRUCK + 1, DEMAND, 0.99)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solution = hjax.solve(model())
    orders = solution.policy.reshape(SHELF + 1, TRUCK + 1)
    print("Orders by stock, with nothing on its way:", *orders[:, 0].tolist())
    print(f"An empty shop is worth {solution.values[0]:.4f} ± {solution.error_bound:.0e}")


if __name__ == "__main__":
    main()
