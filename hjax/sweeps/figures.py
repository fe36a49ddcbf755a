"""Figures of a sweep. What varies in the sweep decides their form."""

import itertools
import logging
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, patches, ticker
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hjax.base import checks
from hjax.reports import canvas
from hjax.sweeps.plan import AXES
from hjax.sweeps.summary import (
    COSTS,
    MEASURES,
    how_runs_stopped,
    natural_measure,
    summarize,
    varying,
)

NewFigure = Callable[[tuple[float, float]], Figure]
Draw = Callable[..., Figure]  # Takes a `NewFigure`, rows, a measure and the names of axes.
CHOICES = (*MEASURES, *(f"{name}_sem" for name in MEASURES))
_NAMES = {
    "size": "size",
    "discount": "discount γ",
    "evaluation_noise": "evaluation noise ε",
    "greedy_error": "greedy error δ",
    "max_queries": "query budget",
    "h": "lookahead h",
    "m": "evaluation sweeps m",
    "lam": "λ",
    "queries": "queries to converge",
    "iterations": "iterations to converge",
    "value_error": r"value error $\|v^* - v_k\|_\infty$",
    "policy_error": r"policy error $\|v^* - v^\pi\|_\infty$",
}
_STYLES = {"children": "-", "root": ":", "naive": "--"}
_NOTE: dict[str, Any] = {"ha": "right", "va": "center", "color": "crimson", "size": "small"}
_MOST_FIGURES = 24
_MOST_LINES = 6
_MOST_ALGORITHMS = 60
_MOST_TICKS = 12
_WIDEST_HEATMAP = 12  # With more values of m than this and few of h, curves read better.
_log = logging.getLogger("hjax")


def plot_sweep(runs: pd.DataFrame, measure: str | None = None) -> dict[str, Figure]:
    """Draws the rows of `sweep` or of `summarize`. Returns Matplotlib figures by file name.

    Args:
        runs: The rows; select some of them to draw less.
        measure: "queries", "iterations", "value_error" or "policy_error", or one of them with
            "_sem" for its standard error. By default queries, or the policy error under noise.
    """
    return drawn(runs if "stopped" in runs else summarize(runs), measure, canvas.for_showing)


def drawn(summary: pd.DataFrame, measure: str | None, new: NewFigure) -> dict[str, Figure]:
    if measure is not None:
        checks.one_of("measure", measure, CHOICES)
    figures, stops = {}, summary.attrs.get("stops", [])
    for rows, draw, axes, kind in _families(summary):
        shown = [*axes, "backup", "algorithm"]
        rest = [name for name in varying(rows) if name not in shown]
        facets = rows.groupby(rest) if rest else [((), rows)]
        if len(facets) > _MOST_FIGURES:
            _log.warning(f"Drawing the first {_MOST_FIGURES} of {len(facets):,} figures.")
        for values, facet in itertools.islice(facets, _MOST_FIGURES):
            words = [draw.__name__.strip("_"), measure, kind]
            words += [f"{name}={value:.10g}" for name, value in zip(rest, values, strict=True)]
            figure = draw(new, facet, measure or natural_measure(facet), *axes)
            caption = _caption(facet, shown, stops, figure.get_figwidth())
            figure.suptitle(caption, fontsize="medium")
            figures["-".join(filter(None, words))] = figure
    return figures


def _families(summary: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Draw, list[str], str | None]]:
    """Rows that are drawn alike, how, along which axes, and what their files' names add."""
    if summary.h.isna().any():
        yield summary, _algorithms, ["h", "m", "lam"], None
    evaluators = [name for name in ("m", "lam") if summary[name].notna().any()]
    for evaluator in evaluators:
        rows = summary[summary[evaluator].notna()]
        yield rows, *_choose(rows, evaluator), evaluator if len(evaluators) > 1 else None


def _choose(rows: pd.DataFrame, evaluator: str) -> tuple[Draw, list[str]]:
    counts = rows[AXES].nunique()
    few_lines = counts["h"] <= _MOST_LINES and counts[evaluator] > _WIDEST_HEATMAP
    if counts["h"] > 1 and counts[evaluator] > 1 and not few_lines:
        return _heatmaps, [evaluator, "h"]
    numeric = set(varying(rows)) - {"backup", "algorithm"}
    axes = sorted(numeric, key=lambda name: (-counts[name], name))
    x = axes[0] if axes else "h"
    return _curves, [x, *[name for name in axes[1:] if counts[name] <= _MOST_LINES][:1]]


def _caption(rows: pd.DataFrame, shown: list[str], stops: list[str], inches: float) -> str:
    first = rows.iloc[0]
    fixed = [name for name in AXES if name not in shown and pd.notna(first[name])]
    facts = [
        f"{_NAMES[name]} = {first[name]:.10g}" for name in fixed if first[name] or name == "lam"
    ]
    each = rows.runs.min(), rows.runs.max()
    facts.append(f"{' to '.join(f'{n:,}' for n in sorted(set(each)))} runs each")
    if rows.stopped.any():
        facts.append(how_runs_stopped(rows, stops))
    unbroken = ", ".join(fact.replace(" ", "\N{NO-BREAK SPACE}") for fact in facts)
    return textwrap.fill(unbroken, int(11 * inches))


def _method(rows: pd.DataFrame, backup: str) -> str:
    family = "hm-PI" if rows.m.notna().any() else "hλ-PI"
    return f"{'NC-' * (backup == 'naive')}{family} ({backup})"


def _column(measure: str) -> tuple[str, str]:
    """The summary's column for a measure, and its label."""
    if measure.endswith("_sem"):
        return measure, f"standard error of the {_NAMES[measure.removesuffix('_sem')]}"
    return f"{measure}_mean", f"mean {_NAMES[measure]}"


def _log_floor(values: pd.Series) -> float | None:
    """The foot of a log scale for `values`, or None if a linear scale suits them."""
    low, high = values.min(), values.max()
    # Errors that are zero up to rounding would otherwise take most of the scale.
    return max(low, high * 1e-4) if high > 0 and high > 5 * low else None


def _heatmaps(new: NewFigure, rows: pd.DataFrame, measure: str, x: str, y: str) -> Figure:
    column, label = _column(measure)
    floor, values = _log_floor(rows[column]), rows[column].dropna()
    limits = (values.min(), values.max()) if len(values) else (0, 1)
    scale = colors.LogNorm(floor, limits[1]) if floor else colors.Normalize(*limits)
    backups = rows.groupby("backup")
    figure = new((4.2 * len(backups) + 1.2, 4.4))
    panels = figure.subplots(1, len(backups), sharey=True, squeeze=False)[0]
    xs, ys = np.unique(rows[x]), np.unique(rows[y])
    hatched = measure.removesuffix("_sem") in COSTS and rows.stopped.any()
    hatch: dict[str, Any] = {"hatch": "///", "fill": False, "edgecolor": "crimson", "linewidth": 0}
    for panel, (backup, own) in zip(panels, backups, strict=True):
        cells = own.pivot(index=y, columns=x, values=column).reindex(index=ys, columns=xs)
        image = panel.imshow(cells.clip(lower=floor), norm=scale, origin="lower", aspect="auto")
        for row in own[(own.stopped > 0) & hatched].to_dict("records"):
            corner = xs.searchsorted(row[x]) - 0.5, ys.searchsorted(row[y]) - 0.5
            panel.add_patch(patches.Rectangle(corner, 1, 1, **hatch))
        for axis, ticks in (panel.xaxis, xs), (panel.yaxis, ys):
            shown = range(0, len(ticks), -(-len(ticks) // _MOST_TICKS))
            axis.set_ticks(shown, [f"{ticks[i]:g}" for i in shown])
        panel.set(title=_method(own, backup), xlabel=_NAMES[x])
    panels[0].set_ylabel(_NAMES[y])
    clipped = floor and floor > limits[0]
    figure.colorbar(image, ax=panels, label=label, extend="min" if clipped else "neither")
    if hatched:
        key = patches.Patch(**hatch, label="some runs stopped early, and are left out of the mean")
        figure.legend(handles=[key], loc="outside lower center", frameon=False)
    return figure


def _curves(
    new: NewFigure, rows: pd.DataFrame, measure: str, x: str, lines: str | None = None
) -> Figure:
    column, label = _column(measure)
    figure = new((8, 4.6))
    panel = figure.subplots()
    floor = _log_floor(rows[column])
    marked = measure.removesuffix("_sem") in COSTS and rows.stopped.any()
    keys: list[Artist] = []
    groups = rows.groupby(lines or "backup")
    for colour, (value, group) in zip(colormaps["tab10"](range(10)), groups, strict=False):
        for backup, own in group.sort_values(x).groupby("backup"):
            mean = own[column].clip(lower=floor)
            panel.plot(own[x], mean, _STYLES[backup], marker=".", color=colour)
            if measure in MEASURES:
                low, high = (mean + sign * 2 * own[f"{measure}_sem"] for sign in (-1, 1))
                band = panel.fill_between if len(own) > 1 else panel.vlines
                band(own[x], low.clip(lower=floor and floor / 2), high, color=colour, alpha=0.25)
            partial = (own.stopped > 0) & marked
            panel.plot(own[x][partial], mean[partial], "x", color="crimson", markersize=8)
        name = f"{_NAMES[lines]} = {value:g}" if lines else _method(rows, value)
        keys.append(Line2D([], [], color=colour, ls="-" if lines else _STYLES[value], label=name))
    for backup in np.unique(rows.backup) if lines else ():
        keys.append(Line2D([], [], color="k", ls=_STYLES[backup], label=_method(rows, backup)))
    if measure in MEASURES:
        keys.append(patches.Patch(color="grey", alpha=0.25, label="± 2 standard errors"))
    if marked:
        note = "some runs stopped early,\nand are left out of the mean"
        keys.append(Line2D([], [], color="crimson", marker="x", ls="", label=note))
    wide = rows[x].min() > 0 and rows[x].max() > 20 * rows[x].min()
    panel.set(xlabel=_NAMES[x], ylabel=label, yscale="log" if floor else "linear")
    if wide:
        panel.set_xscale("log")
    elif x in ("h", "m", "size"):
        panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    panel.grid(alpha=0.3)
    figure.legend(handles=keys, loc="outside right center", frameon=False)
    return figure


def _algorithms(new: NewFigure, rows: pd.DataFrame, measure: str, *_: str) -> Figure:
    """Each named algorithm, and the best setting of each form of hm-PI and hλ-PI."""
    column, label = _column(measure)
    marked = measure.removesuffix("_sem") in COSTS
    rows = rows.assign(partial=marked & (rows.stopped > 0)).sort_values(["partial", column])
    usual = rows[rows.h.notna()].drop_duplicates(["algorithm", "backup"])
    rows = rows[rows.h.isna() | rows.index.isin(usual.index)]
    left_out, rows = len(rows) - _MOST_ALGORITHMS, rows.head(_MOST_ALGORITHMS)

    def name(index: int) -> str:
        row = rows.iloc[index]
        if pd.isna(row.h):
            return checks.shortened(" ".join(row.algorithm.split()), 48)
        evaluator = f"λ = {row.lam:g}" if pd.isna(row.m) else f"m = {row.m:g}"
        return f"best {_method(rows.iloc[[index]], row.backup)}: h = {row.h:g}, {evaluator}"

    figure = new((8, 1.9 + 0.27 * len(rows)))
    panel, places = figure.subplots(), range(len(rows))
    means = rows[column].where(np.isfinite(rows[column]))
    # Over a narrow range, the labels of a horizontal log scale overlap.
    floor = _log_floor(means) if means.max() > 30 * means.min() else None
    spread = 2 * rows[f"{measure}_sem"].fillna(0) if measure in MEASURES else 0
    broken = rows.index[np.isinf(rows[column])]
    dots = means.clip(lower=floor)
    panel.hlines(places, (dots - spread).clip(lower=floor and floor / 2), dots + spread)
    panel.plot(dots, places, "o")
    for place, mean, row in zip(places, means, rows.itertuples(), strict=True):
        note = f"below {floor:.2g}" if floor and mean < floor else ""
        if row.partial:
            note = f"{row.stopped:,} of {row.runs:,} stopped, and are left out"
        elif row[0] in broken:
            note = "overflowed"
        panel.text(0.99, place, note, transform=panel.get_yaxis_transform(), **_NOTE)
    panel.set_yticks(places, list(map(name, places)), parse_math=False)
    panel.set(ylim=(len(rows) - 0.5, -0.5), xscale="log" if floor else "linear")
    label += ", ± 2 standard errors" * (measure in MEASURES)
    panel.set_xlabel(label + f" ({left_out} more are in the summary)" * (left_out > 0))
    panel.grid(alpha=0.3)
    return figure
