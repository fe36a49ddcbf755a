"""A solution under the user's labels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hjax.base.types import ArrayLike
from hjax.models.mdp import MDP, model_argument
from hjax.solver.solution import AverageSolution, HorizonSolution, Result, SoftSolution

if TYPE_CHECKING:
    import pandas as pd


class Answer(NamedTuple):
    """Values are costs if the model minimizes them. A terminal state's action is None."""

    fields: dict[str, np.ndarray]  # By state, or by time and state.
    columns: dict[str, np.ndarray]  # The same as a table, with the labels.


def answer(mdp: MDP, solution: Result) -> Answer:
    model_argument(mdp)
    if not isinstance(solution, Result):
        raise ValueError(f"solution must come from hjax.solve, got {type(solution).__name__}")
    found: Any = solution
    shape = (found.gain if isinstance(solution, AverageSolution) else found.values).shape
    if mdp.batch_shape or np.ndim(solution.status) or shape[-1] != mdp.num_states:
        raise ValueError(
            f"this takes one model and its solution, got {mdp} and values of shape "
            f"{shape}: pick a member with jax.tree.map(lambda x: x[i], batch)"
        )
    states, names = (np.array(x, object) for x in (mdp.state_labels, mdp.action_labels))
    terminal = np.isin(np.arange(len(states)), mdp.labels.terminal)

    def numbers(values: ArrayLike) -> np.ndarray:
        values = np.asarray(values, np.float64)
        return (-values if mdp.labels.costs else values) + 0.0  # Turns -0.0 into 0.0.

    def actions(policy: ArrayLike) -> np.ndarray:
        return np.where(terminal, np.array(None), names[np.asarray(policy)])

    if isinstance(solution, SoftSolution):
        chances, values = np.asarray(solution.probabilities, np.float64), numbers(solution.values)
        fields = {"values": values, "policy": actions(chances.argmax(1))}
        chances = np.where(terminal[:, None], np.arange(len(names)) == 0, chances)
        state, action = np.nonzero(chances)
        return Answer(
            fields | {"actions": names, "probabilities": np.asarray(solution.probabilities)},
            {
                "state": states[state],
                "action": np.where(terminal[state], np.array(None), names[action]),
                "probability": chances[state, action],
                "value": values[state],
            },
        )
    policy = actions(found.policy)
    if isinstance(solution, AverageSolution):
        own = {
            "gain": np.where(terminal, 0, numbers(solution.gain)),
            "bias": numbers(solution.bias),
        }
        return Answer(own | {"policy": policy}, {"state": states, "action": policy} | own)
    values = numbers(found.values)
    if isinstance(solution, HorizonSolution):
        time, state = np.indices(policy.shape).reshape(2, -1)
        columns = {"time": time, "state": states[state], "action": policy.ravel()}
        return Answer(
            {"values": values, "policy": policy}, columns | {"value": values[:-1].ravel()}
        )
    values[terminal] = 0
    columns = {"state": states, "action": policy, "value": values}
    return Answer({"values": values, "policy": policy}, columns)


def policy_table(mdp: MDP, solution: Result) -> "pd.DataFrame":
    """A row for each state, with the columns `state`, `action` and `value`, in the model's labels.

    A terminal state has no action. If the model was loaded to minimize costs, the values are costs.
    For `solve_horizon` there is a row for each `time` too, and for `solve_soft` one for each action
    with its `probability`. `solve_average` has `gain` and `bias` in place of `value`.
    """
    import pandas as pd

    return pd.DataFrame({name: x.tolist() for name, x in answer(mdp, solution).columns.items()})
