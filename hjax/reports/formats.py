"""An answer in the formats that people and programs read."""

import csv
import io
import json
import math
import re
from typing import Any

import numpy as np

from hjax.base.types import ArrayLike
from hjax.models.mdp import MDP
from hjax.reports.answers import answer
from hjax.solver.solution import Result, Status

# What a spreadsheet would run. A signed number is harmless, and stays as it is.
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?!\d+\.?\d*\Z))|[\t\r]")
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SHEET_ROWS, _CELL_LENGTH = 2**20, 2**15 - 1


def as_json(mdp: MDP, solution: Result) -> str:
    def listed(given: ArrayLike) -> object:
        array = np.asarray(given)
        finite = array.dtype == object or np.isfinite(array)
        return np.where(finite, array, np.array(None)).tolist()

    states = mdp.state_labels
    fields = {name: listed(x) for name, x in answer(mdp, solution).fields.items()} | {
        "error_bound": listed(solution.error_bound),
        "converged": bool(solution.converged),
        "status": Status(int(solution.status)).name.lower(),
        "terminal": [states[state] for state in mdp.labels.terminal],
        "objective": "minimize" if mdp.labels.costs else "maximize",
    }
    return json.dumps({"states": states} | fields) + "\n"


def _columns(mdp: MDP, solution: Result) -> dict[str, list[Any]]:
    columns = {name: x.tolist() for name, x in answer(mdp, solution).columns.items()}
    return columns | {
        "error_bound": [float(solution.error_bound)] * len(columns["state"]),
        "terminal": [action is None for action in columns["action"]],
    }


def inert(label: str) -> str:
    """A CSV cell that no spreadsheet runs."""
    return "'" * bool(_FORMULA.match(label)) + label


def as_csv(mdp: MDP, solution: Result, delimiter: str = ",") -> str:
    content, columns = io.StringIO(), _columns(mdp, solution)
    writer = csv.writer(content, delimiter=delimiter)
    for name in "state", "action":
        columns[name] = [inert(label or "") for label in columns[name]]
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return content.getvalue()


def as_parquet(mdp: MDP, solution: Result) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet

    content = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(_columns(mdp, solution)), content)
    return content.getvalue()


def as_xlsx(mdp: MDP, solution: Result) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    columns = _columns(mdp, solution)
    longest = max(map(len, (*mdp.state_labels, *mdp.action_labels)))
    if len(columns["state"]) >= _SHEET_ROWS or longest > _CELL_LENGTH:
        raise ValueError(
            f"a sheet holds {_SHEET_ROWS:,} rows, and a cell {_CELL_LENGTH:,} characters: write "
            "this answer as .csv or .parquet"
        )
    book, content = openpyxl.Workbook(True), io.BytesIO()
    sheet = book.create_sheet("policy")

    def cell(value: object) -> object:
        if isinstance(value, float):
            # openpyxl would round a float to 16 digits, which the error bound does not allow for.
            made = WriteOnlyCell(sheet, repr(value))
            made.data_type = "n" if math.isfinite(value) else "s"
        elif isinstance(value, str):
            made = WriteOnlyCell(sheet, _NOT_XML.sub(lambda x: f"_x{ord(x[0]):04X}_", value))
            made.data_type, made.number_format = "s", "@"  # Never a formula, even once edited.
        else:
            return value
        return made

    sheet.append(list(columns))
    for row in zip(*columns.values(), strict=True):
        sheet.append(list(map(cell, row)))
    book.save(content)
    return content.getvalue()


def as_text(mdp: MDP, solution: Result) -> str:
    columns, bound = answer(mdp, solution).columns, float(solution.error_bound)

    def cells(name: str, column: np.ndarray) -> list[str]:
        if column.dtype == object:
            labels = [label or "(terminal)" for label in column]
            texts, justify = [name, *(x if x.isprintable() else repr(x) for x in labels)], str.ljust
        else:
            decimals = {"time": 0, "probability": 6}.get(name, _decimals(column, bound))
            name = "cost" if name == "value" and mdp.labels.costs else name
            texts, justify = [name, *(f"{x:.{decimals}f}" for x in column.tolist())], str.rjust
        width = min(40, max(map(len, texts)))
        return [justify(text, width) for text in texts]

    lines = ["  ".join(row) for row in zip(*map(cells, columns, columns.values()), strict=True)]
    ending = "" if solution.converged else " (not converged)"
    lines += ["", f"Error bound: {bound * 1.005:.3g}{ending}"]  # Rounded up.
    if mdp.labels.terminal:
        worth = columns.get("value", columns.get("gain"))[np.equal(columns["action"], None)]  # type: ignore[index, call-overload]
        worthless = ", and the value 0" * bool((abs(worth) <= bound).all())
        lines.append(f"A state marked (terminal) has no transitions of its own{worthless}.")
    return "\n".join(lines) + "\n"


def _decimals(values: np.ndarray, bound: float) -> int:
    """As many as the bound vouches for, within what is pleasant to read."""
    largest = abs(values).max(initial=0)
    most = 6 - min(0, math.floor(math.log10(largest))) if 0 < largest < math.inf else 6
    return min(most, max(2, math.ceil(-math.log10(bound)))) if 0 < bound < math.inf else 2
