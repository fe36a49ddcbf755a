"""Builds a model from the cells of a transition table, wherever they came from."""

from collections.abc import Callable

import numpy as np

from hjax.base import checks
from hjax.base.types import ArrayLike
from hjax.builders.layouts import to_model
from hjax.builders.pair_list import Namer, from_transitions
from hjax.builders.tables import (
    clutter,
    lookalikes,
    names,
    numbering,
    numerals,
    probabilities,
    unused,
    wide,
)
from hjax.builders.tables.cells import Table
from hjax.builders.tables.header import Rules
from hjax.models.labels import Labels
from hjax.models.mdp import MDP

_WORDS = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero"), True)
_WORDS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), False)
_FLAGS = _WORDS | dict.fromkeys(("1", "1.0", "1,0"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "0,0", ""), False)
Transitions = tuple[np.ndarray, np.ndarray, np.ndarray]  # The pair, next state and probability.


def from_cells(
    read: Callable[[], Table], rules: Rules, discount: ArrayLike, dtype: np.dtype
) -> MDP:
    """It calls `read` itself, so that no caller holds the cells while the model is built."""
    state, action, transitions, rewards, name, labels = _listed(read(), rules)
    states, actions = labels.states or (), labels.actions or ()
    sizes = len(states), len(actions)
    pairs = from_transitions(state, action, sizes, transitions, name, transition_rewards=rewards)
    del transitions, rewards
    allowed = np.bincount(state, pairs.rewards != -np.inf, sizes[0]) > 0
    idle = checks.first_false(allowed[state])
    if idle is not None:
        label = checks.shown(states[state[idle]])
        raise ValueError(f"{name(*idle, only_place=True)}: state {label} has no allowed action")
    mdp = to_model(pairs, name, discount, dtype, labels)
    if rules.order == "first":
        numbering.warn_of_integers(state=states, action=actions)
    return mdp


def _listed(
    table: Table, rules: Rules
) -> tuple[np.ndarray, np.ndarray, Transitions, np.ndarray, Namer, Labels]:
    """Each pair's state and action; the transitions and their rewards; and the names of all."""
    table = wide.lengthened(table, rules)
    unused.report(table.header, rules)
    table, declared = clutter.transitions(numbering.without_stray_floats(table))
    numbers = numerals.read_numbers(table, rules.decimal)
    rewards = _rewards(table, numbers, rules.minimize)
    states = numbering.numbered(
        [table.columns["state"], table.columns["next_state"]], rules.order, list(declared)
    )
    actions = numbering.numbered([table.columns["action"]], rules.order)
    for i in np.flatnonzero(states.sources).tolist() if declared else ():
        if states.labels[i] in declared:
            raise ValueError(
                f"{declared[states.labels[i]]}: a row without an action makes "
                f"{checks.shown(states.labels[i])} terminal, but it has an action in "
                f"{table.place(states.first_rows[i])}"
            )
    count, width, rows = len(states.labels), len(actions.labels), len(rewards)
    source, successor = states.columns
    ends = _endings(table, rules, lambda: np.append(states.sources, False)[successor])
    table.require(ends | (successor < count), lambda _: "the next_state is empty")
    successor[ends] = count
    terminal = np.flatnonzero(~states.sources)
    dead_ends = [i for i in terminal.tolist() if states.labels[i] not in declared]
    lookalikes.report("state", states, table.place, dead_ends)
    lookalikes.report("action", actions, table.place)

    # A terminal state gets one action, which loops for no reward.
    keys = np.append(source * np.int64(width) + actions.columns[0], terminal * width)
    keys, pair = _distinct(keys, count * width)
    state, action = np.divmod(keys, width)
    first_rows = np.full(len(keys), rows - 1, np.int32)
    np.minimum.at(first_rows, pair[:rows], np.arange(rows, dtype=np.int32))
    labels = Labels(
        tuple(states.labels), tuple(actions.labels), tuple(terminal.tolist()), rules.minimize
    )
    places = table._replace(columns={}, others=lambda _: [])  # Frees the cells.

    def name(pair: int, *_: int, only_place: bool = False) -> str:
        place = places.place(first_rows[pair])
        of = (labels.states or ())[state[pair]], (labels.actions or ())[action[pair]]
        words = "state {}, action {}".format(*map(checks.shown, of))
        return place if only_place else f"{words} (from {place})"

    chances = probabilities.of_rows(
        table, numbers.get("probability"), pair[:rows], successor, rewards, rules, name
    )
    if len(terminal):
        successor = np.append(successor, terminal.astype(np.int32))
        chances = np.append(chances, np.ones(len(terminal)))
        rewards = np.append(rewards, np.zeros(len(terminal)))
    return state, action, (pair, successor, chances), rewards, name, labels


def _distinct(keys: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, but without sorting if the keys are dense enough."""
    if limit > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(limit, bool)
    present[keys] = True
    return np.flatnonzero(present), (present.cumsum(dtype=np.int32) - 1)[keys]


def _rewards(table: Table, numbers: dict[str, np.ndarray], minimize: bool) -> np.ndarray:
    header, stated = table.header, numbers.pop("reward")
    are_costs = minimize or header.earning == "cost"
    rewards = -stated if are_costs else stated
    rule = f"must be finite, or {'inf' if are_costs else '-inf'} for an action that is not allowed"
    table.require(rewards < np.inf, lambda i: f"the {header.earning} {rule}, got {stated[i]}")
    if "revenue" not in numbers:
        return rewards
    revenues = numbers.pop("revenue")
    table.require(revenues < np.inf, lambda _: "the revenue must be finite")
    earned, paid = (header.listed([header.places[role]]) for role in ("revenue", "reward"))
    if stated.max() <= 0 and stated.any():
        raise ValueError(
            f"{header.place}: no cost in {paid} is above 0, so it is unclear whether to subtract "
            f"them from {earned}. Add a column named reward, with what is earned less what is paid"
        )
    header.notice(f"the reward is taken as {earned} minus {paid}")
    return revenues + rewards


def _endings(table: Table, rules: Rules, could_go_on: Callable[[], np.ndarray]) -> np.ndarray:
    """Which transitions end the episode. `could_go_on` tells which next states have actions."""
    never = np.zeros(len(table.hashed), bool)
    if "done" not in table.columns:
        return never
    column = table.columns["done"]
    name = checks.shown(table.header.names[table.header.places["done"]])
    is_flag = column.where(lambda text: text.casefold() in _FLAGS)
    # The terminal of an airport, say.
    if not is_flag.all() and not column.where(lambda x: x[1:] and x.casefold() in _WORDS).any():
        row = int(is_flag.argmin())
        holds = f"holds {checks.shown(column.text(row))}, which is neither true nor false"
        ignored = "The whole column is ignored, and ends no episode"
        table.notice([row], f"the column {name} {holds}. {ignored}")
        return never
    rule = f"the column {name} must be true or false, got"
    table.require(is_flag, lambda row: f"{rule} {checks.shown(column.text(row))}")
    ends = column.where(lambda text: _FLAGS.get(text.casefold(), False))
    # "Done" can also head a checklist, in which a person has ticked off the rows.
    if "done" in rules.columns or names.plain(name) != "done":
        return ends
    by_hand = any(text.casefold() in ("yes", "y") for text in column.texts)
    if not (by_hand or ends.all()) or not (cut_short := ends & could_go_on()).any():
        return ends
    if by_hand and ends.all():
        table.header.notice(
            f"the column {name} is yes in every row, so it is taken for a checklist and ignored. "
            "If every step does end the episode, name the column with --columns=done=NAME"
        )
        return never
    table.notice(
        np.flatnonzero(cut_short),
        f"the column {name} ends the episode, though the next state has actions. If it is only a "
        "checklist, pass --columns=done= to ignore it",
    )
    return ends
