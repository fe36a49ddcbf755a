"""Which transitions are possible: end components, routes and quotients. No float is compared."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from hjax.base.types import Array
from hjax.models.listing import Listing, Matrix
from hjax.models.rows import Rows
from hjax.numerics.vectors import entry_rows

_PLAIN_ROUNDS = 2


class Components(NamedTuple):
    """Maximal end components: strongly connected sets in which a policy can stay for ever."""

    label: np.ndarray  # `[S]`, from 0; −1 for a state that is in none.
    inside: np.ndarray  # `[L]`, the pairs that stay in their component.


class Graph(NamedTuple):
    """The L allowed pairs of a model, in order."""

    size: int  # The number of states.
    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    matrix: scipy.sparse.csr_array  # `[L, S]`, which stores no zeros.
    ending: np.ndarray  # `[L]`, the chance that a pair ends the episode.

    @staticmethod
    def of(listing: Listing) -> "Graph":
        """For a listing whose indices have been checked."""
        pairs = np.flatnonzero(listing.rewards[: listing.starts[-1]] > -np.inf)
        row, rows = listing.row_of(pairs), listing.rows
        matrix = listing.matrix.sparse()[row]
        matrix.eliminate_zeros()
        totals = matrix @ np.ones(listing.sizes[0])
        ends = (rows.ending > 0) & rows.ends(totals.astype(matrix.dtype))
        ending = np.where(ends, 1 - totals, 0)
        if listing.slight_ending is not None:
            ending = np.where(listing.slight_ending[row] > 0, listing.slight_ending[row], ending)
        own = listing.states()[pairs], listing.actions[pairs], listing.rewards[pairs]
        return Graph(listing.sizes[0], *own, matrix, ending)

    def listing(self, rows: Rows) -> Listing:
        sizes, ending = (self.size, int(self.actions.max()) + 1), self.ends.any()
        rows = rows._replace(ending=self.rewards.dtype.type(ending))
        own = self.actions.astype(np.int32, copy=False), self.rewards, Matrix.of(self.matrix)
        return Listing(sizes, self.starts(), *own, rows)

    def starts(self) -> np.ndarray:
        """`[S + 1]`, where the pairs of each state begin."""
        return self.states.searchsorted(np.arange(self.size + 1, dtype=self.states.dtype))

    @property
    def ends(self) -> np.ndarray:
        return self.ending > 0

    def paying(self, rewards: np.ndarray) -> "Graph":
        return self._replace(rewards=rewards.astype(self.rewards.dtype, copy=False))

    def select(self, pairs: np.ndarray) -> "Graph":
        """The model with only some of its pairs, given in ascending order."""
        return Graph(self.size, *(part[pairs] for part in self[1:]))

    def mixed(self, weights: np.ndarray) -> "Graph":
        """The model of a stochastic policy `[S, A]`, which has one pair in each state."""
        own, every = weights[self.states, self.actions].astype(float), np.arange(self.size)
        mixing = Matrix(self.starts(), np.arange(len(own)), own, len(own)).sparse()
        matrix = mixing @ self.matrix
        matrix.eliminate_zeros()
        rewards, ending = mixing @ self.rewards, mixing @ self.ending
        return Graph(self.size, every, 0 * every, rewards, matrix, ending)

    def changes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pair, the chance and the change in `values` of each transition and each ending."""
        pair = entry_rows(self.matrix)
        here, ends = values[self.states], np.flatnonzero(self.ending)
        change = np.append(values[self.matrix.indices] - here[pair], -here[ends])
        return np.append(pair, ends), np.append(self.matrix.data, self.ending[ends]), change

    def advantages(self, values: np.ndarray) -> np.ndarray:
        """r + P v − v for each pair. As a sum of changes, it keeps the smallest chances' share."""
        pair, chance, change = self.changes(values)
        return self.rewards + np.bincount(pair, chance * change, len(self.ending))

    def edges(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pair and the successor of each transition of the pairs that are marked."""
        pair, successor = entry_rows(self.matrix), self.matrix.indices
        kept = slice(None) if among.all() else among[pair]
        return pair[kept], successor[kept]

    def components(self, among: Array = np.True_) -> Components:
        """Those that can be formed with the pairs `among`."""
        count, states = self.size, self.states
        inside = among & ~self.ends
        pair, successor = self.edges(inside)
        moving = states[pair] != successor
        pair, successor = pair[moving], successor[moving]
        for attempt in range(len(inside) + 1):
            source = states[pair]
            label = strong_components(links(source, successor, count))
            leaving = pair[label[source] != label[successor]]
            if not len(leaving):
                break
            inside[leaving] = False
            if attempt >= _PLAIN_ROUNDS:
                _drop_doomed(inside, pair, successor, states, count)
            pair, successor = pair[inside[pair]], successor[inside[pair]]
        return _used(label, inside, states)

    def joined(self, pair: np.ndarray, joins: np.ndarray, successor: np.ndarray) -> Components:
        """The sets that are held together by those `pair`s whose every transition `joins`."""
        count, states = self.size, self.states
        inside = np.zeros(len(states), bool)
        inside[pair] = True
        inside[pair[~joins]] = False
        kept = inside[pair]
        label = csgraph.connected_components(links(states[pair[kept]], successor[kept], count))[1]
        return _used(label, inside, states)

    def routes(self, among: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For each state, a pair that makes for the pairs `targets`; −1 if there is no way.

        It is a target, or one `among` the others that can get closer, and does so best on average.
        """
        count, states, matrix = self.size, self.states, self.matrix
        chosen = np.full(count, -1)
        if not targets.any():
            return chosen
        pair, successor = self.edges(among)
        backwards, goals = links(successor, states[pair], count), np.unique(states[targets])
        distance = csgraph.dijkstra(backwards, indices=goals, unweighted=True, min_only=True)
        useful = targets.copy()
        useful[pair[distance[successor] < distance[states[pair]]]] = True
        options = np.flatnonzero(useful)
        left = (matrix @ np.minimum(distance + 1, count + 1))[options]
        least = np.full(count, np.inf)
        np.minimum.at(least, states[options], left)
        best = options[left == least[states[options]]][::-1]
        chosen[states[best]] = best
        return chosen

    def within(self, components: Components, wanted: np.ndarray) -> "Part":
        """The model of the `wanted` components alone. Its states come component by component."""
        members = np.flatnonzero(np.append(wanted, False)[components.label])
        members = members[np.argsort(components.label[members], kind="stable")]
        number = np.full(self.size, -1)
        number[members] = np.arange(len(members))
        pairs = np.flatnonzero(components.inside & (number[self.states] >= 0))
        return self.renumbered(number, pairs, len(members), np.empty(0, int), np.empty(0))

    def collapsed(self, components: Components, stopping: np.ndarray) -> "Part":
        """Each component as one state, which may also end the episode for its `stopping` reward."""
        number, outside = components.label.copy(), components.label < 0
        number[outside] = len(stopping) + np.arange(outside.sum())
        pairs, count = np.flatnonzero(~components.inside), len(stopping) + outside.sum()
        return self.renumbered(number, pairs, int(count), np.arange(len(stopping)), stopping)

    def renumbered(
        self, number: np.ndarray, pairs: np.ndarray, count: int, stops: np.ndarray, pay: np.ndarray
    ) -> "Part":
        """Some `pairs` on other states. The states `stops` also get a pair that ends for `pay`."""
        states = np.concatenate([number[self.states[pairs]], stops])
        order = np.argsort(states, kind="stable")
        states, pairs = states[order], np.concatenate([pairs, np.full(len(stops), -1)])[order]
        listed, rows = pairs >= 0, self.matrix[pairs[pairs >= 0]]
        starts = rows.indptr[np.append(0, listed.cumsum())]
        # Entries that now share a column stay apart, since adding them would round.
        columns = number.astype(rows.indices.dtype)[rows.indices]
        matrix = Matrix(starts, columns, rows.data, count).sparse()
        rewards = self.rewards[pairs]
        rewards[~listed] = pay
        actions = np.arange(len(states)) - states.searchsorted(states)
        ending = np.where(listed, self.ending[pairs], 1)
        return Part(Graph(count, states, actions, rewards, matrix, ending), number, pairs)


class Part(NamedTuple):
    """A model derived from another one."""

    graph: Graph
    number: np.ndarray  # For each state of the original, its state here, or −1.
    pairs: np.ndarray  # For each pair here, that of the original, or −1.

    def taken(self, policy: np.ndarray) -> np.ndarray:
        """The original pairs that a policy of this model takes."""
        return self.pairs[self.graph.starts()[:-1] + policy]


def _used(label: np.ndarray, inside: np.ndarray, states: np.ndarray) -> Components:
    """Numbers the labels that have a pair `inside`."""
    used = np.zeros(len(label), bool)
    used[label[states[inside]]] = True
    return Components(np.where(used, used.cumsum() - 1, -1)[label], inside)


def expanded(graph: Graph, components: Components, taken: np.ndarray) -> np.ndarray:
    """The pair of each state, given those `taken` in the collapsed model.

    In a component, all states make for the exit: a policy that is merely greedy could circle for
    ever. Those of a component that stops get −1.
    """
    exits = np.zeros(len(graph.ends), bool)
    exits[taken[taken >= 0]] = True
    if components.inside.any():
        return graph.routes(components.inside, exits)
    return np.flatnonzero(exits)


def links(sources: np.ndarray, targets: np.ndarray, count: int) -> Any:
    """A graph for SciPy, which can loop for ever on an edge that is listed twice."""
    return scipy.sparse.csr_array((np.ones(len(sources)), (sources, targets)), (count, count))


def strong_components(graph: Any) -> np.ndarray:
    return csgraph.connected_components(graph, connection="strong")[1]


def reaching(matrix: scipy.sparse.csr_array, marked: np.ndarray) -> np.ndarray:
    """The states of a chain from which a marked one can be reached."""
    count, goals = len(marked), np.flatnonzero(marked)
    sources = np.concatenate([matrix.indices, np.full(len(goals), count)])
    backwards = links(sources, np.concatenate([entry_rows(matrix), goals]), count + 1)
    found = np.zeros(count + 1, bool)
    found[csgraph.breadth_first_order(backwards, count, return_predecessors=False)] = True
    return found[:-1]


def recurrent(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """The states of a chain that it comes back to, unless the episode ends."""
    sources = entry_rows(matrix)
    label = strong_components(links(sources, matrix.indices, matrix.shape[0]))
    return ~np.isin(label, label[sources][label[sources] != label[matrix.indices]])


def _drop_doomed(
    inside: np.ndarray, pair: np.ndarray, successor: np.ndarray, states: np.ndarray, count: int
) -> None:
    """Drops the pairs that can lead to a state with no move left, and so on.

    Strong components alone would find one such state in each round, as on a long random walk.
    """
    pair, successor = pair[inside[pair]], successor[inside[pair]]
    order = np.argsort(successor, kind="stable")
    starts = successor[order].searchsorted(np.arange(count + 1))
    moves = np.bincount(states[np.unique(pair)], minlength=count)
    doomed = np.flatnonzero((moves == 0) & (np.diff(starts) > 0)).tolist()
    entering, owners = pair[order].tolist(), states[pair[order]].tolist()
    firsts, left, dropped = starts.tolist(), moves.tolist(), set()
    while doomed:
        state = doomed.pop()
        for edge in range(firsts[state], firsts[state + 1]):
            if entering[edge] not in dropped:
                dropped.add(entering[edge])
                left[owners[edge]] -= 1
                if not left[owners[edge]]:
                    doomed.append(owners[edge])
    inside[list(dropped)] = False
