"""Prints the short table of a sweep's results."""

import pandas as pd

from hjax.sweeps.report import report
from hjax.sweeps.store import Folder
from hjax.sweeps.summary import natural_measure, varying

_MOST_ROWS = 16


def show(folder: Folder, measure: str | None = None) -> None:
    summary, written = report(folder, measure)
    print(_table(summary, (measure or natural_measure(summary)).removesuffix("_sem")))
    stopped, runs = summary.stopped.sum(), summary.runs.sum()
    print(f"\n{runs - stopped:,} of {runs:,} runs converged.", end=" " if stopped else "\n")
    if stopped:
        print(f"{stopped:,} stopped at a limit or stalled, and are left out of mean queries.")
    print(f"Wrote {folder.path}: runs/, {', '.join(path.name for path in written)}")


def _table(summary: pd.DataFrame, measure: str) -> str:
    axes = [name for name in varying(summary) if name != "backup"] or ["h"]
    shown = summary
    if len(summary.drop_duplicates(axes)) > _MOST_ROWS:
        for name in axes:  # Keep the ends and the middle of each axis.
            values = summary[name].dropna().drop_duplicates().sort_values()
            kept = values.iloc[[0, (len(values) - 1) // 2, -1]]
            shown = shown[shown[name].isin(kept) | shown[name].isna()]

    def cell(row: pd.Series) -> str:
        mean, sem = row[f"{measure}_mean"], row[f"{measure}_sem"]
        form = ",.0f" if measure == "queries" else ".3g"
        text = "-" if pd.isna(mean) else f"{mean:{form}}"
        text += "" if pd.isna(sem) else f" +- {sem:{form}}"
        return text + (f" ({row.stopped} stopped)" if row.stopped else "")

    labels = shown[axes].map(lambda x: "-" if pd.isna(x) else f"{x:g}")
    cells = labels.assign(backup=shown.backup, cell=shown.apply(cell, axis=1))
    table = cells.pivot_table("cell", axes, "backup", aggfunc="first", sort=False).reset_index()
    table = table.head(_MOST_ROWS)
    some = " (some settings; summary.csv has all)" * (
        len(table) < len(summary.drop_duplicates(axes))
    )
    title = f"Mean {measure.replace('_', ' ')} +- standard error{some}:"
    return f"\n{title}\n{table.rename_axis(columns=None).to_string(index=False)}"
