"""Figures of a solution. Each function returns a Matplotlib figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hjax.base import checks
from hjax.builders.maps import MOVES
from hjax.models.kinds.grid import STAY, GridMDP
from hjax.models.mdp import MDP
from hjax.reports import canvas
from hjax.reports.answers import answer
from hjax.solver.solution import Solution

_MOST_ARROWS = 50  # Along a side.


def _panel(ax: Axes | None, size: tuple[float, float]) -> Any:
    return canvas.for_showing(size).subplots() if ax is None else ax


def plot_values(mdp: MDP, solution: Solution, *, ax: Axes | None = None) -> Figure:
    """The values of a `GridMDP` or a text map as colours, and the policy as arrows.

    A dot means stay. Walls are grey, and terminal cells show their character. A side of more than
    50 cells gets evenly spaced arrows. It draws into the axes `ax`, if given.
    """
    values = answer(mdp, solution).fields.get("values")
    if values is None or not isinstance(solution, Solution):
        raise ValueError(f"solution must come from hjax.solve, got {type(solution).__name__}")
    if isinstance(mdp, GridMDP):
        cells = np.full(mdp.rewards.shape, " ")
    elif mdp.labels.map:
        cells = np.array([list(row) for row in mdp.labels.map])
    else:
        raise ValueError(f"mdp must be a GridMDP or come from hjax.from_map, got {mdp}")
    wall = np.isin(cells, list(mdp.labels.walls))
    still = np.isin(np.arange(cells.size), mdp.labels.terminal).reshape(cells.shape)
    panel = _panel(ax, (6.4, float(np.clip(5 * len(cells) / cells.shape[1], 2, 6)) + 0.4))
    shown = np.ma.masked_where(still, values.reshape(cells.shape))
    image = panel.imshow(shown, cmap=colormaps["viridis"].with_extremes(bad="white"))
    panel.imshow(np.where(wall[..., None], [0.55, 0.55, 0.55, 1], 0))
    panel.figure.colorbar(image, ax=panel, label="value")

    stride = -(-max(cells.shape) // _MOST_ARROWS)
    row, col = np.indices(cells.shape)
    policy = np.asarray(solution.policy).reshape(cells.shape)
    drawn = ~still & (row % stride == 0) & (col % stride == 0)
    moving, staying = drawn & (policy != STAY), drawn & (policy == STAY)
    down, right = 0.6 * stride * MOVES[policy[moving]].T
    ink = {"color": "white", "edgecolor": "black", "linewidth": 0.3}
    in_cells = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy", "pivot": "middle"}
    panel.quiver(col[moving], row[moving], right, down, width=0.09 * stride, **in_cells, **ink)
    panel.scatter(col[staying], row[staying], s=min(60, 500 * stride / max(cells.shape)), **ink)
    letter = {"ha": "center", "va": "center", "size": min(14, 250 / max(cells.shape))}
    for y, x in np.argwhere(still & ~wall) if stride == 1 else ():
        panel.text(x, y, cells[y, x], parse_math=False, **letter)
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="column", ylabel="row")
    return panel.figure


def plot_convergence(
    solutions: Solution | Mapping[str, Solution], *, x: str = "queries", ax: Axes | None = None
) -> Figure:
    """The errors that `run` recorded with `trace=`, or the error bounds that `solve` did.

    Args:
        solutions: One, or several by name. A batch gets a line for each member, in one colour.
        x: "queries" or "iterations".
        ax: Axes to draw into.
    """
    checks.one_of("x", x, ("queries", "iterations"))
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    panel, keys = _panel(ax, (6.4, 4)), []
    for index, (name, solution) in enumerate(named.items()):
        trace = getattr(solution, "trace", None)
        if trace is None:
            which = f"solutions[{checks.shown(name)}]" if name else "the solution"
            raise ValueError(f"{which} has no trace: call solve or run with trace=100")
        slots = trace.errors.shape[-1]
        steps, errors = (np.reshape(a, (-1, slots)).T for a in (getattr(trace, x), trace.errors))
        steps = np.where(np.isnan(errors), np.nan, steps)
        style = {"marker": "."} if errors.shape[1] == 1 else {"alpha": 0.5, "linewidth": 0.8}
        keys.append(panel.plot(steps, errors, color=f"C{index}", **style)[0])
    panel.set(xlabel=x, ylabel="error or its bound, in the max norm", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    panel.grid(alpha=0.3)
    if isinstance(solutions, Mapping):
        for text in panel.legend(keys, list(map(str, named)), frameon=False).get_texts():
            text.set_parse_math(False)
    return panel.figure
