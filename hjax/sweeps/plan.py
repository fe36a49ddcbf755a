"""Cuts a sweep into parts: the units that are computed, stored and shared between processes."""

import collections
import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hjax.engines import devices
from hjax.sweeps.settings import Settings

_AXIS_TYPES = {
    "size": pa.int64(),
    "discount": pa.float64(),
    "evaluation_noise": pa.float64(),
    "greedy_error": pa.float64(),
    "max_queries": pa.float64(),
    "backup": pa.string(),
    "h": pa.int64(),
    "m": pa.int64(),
    "lam": pa.float64(),
}
AXES = list(_AXIS_TYPES)
_SCHEMA = pa.schema(
    {
        "world": pa.int64(),
        "noise_seed": pa.int64(),
        **_AXIS_TYPES,
        "algorithm": pa.string(),  # Only where the user has named some.
        "iterations": pa.int64(),
        "queries": pa.int64(),
        "value_error": pa.float64(),
        "policy_error": pa.float64(),
        "converged": pa.bool_(),
        "status": pa.string(),
    }
)

_PART_NUMBERS = 2**20  # About a second's work for a CPU.
_FEWEST_PARTS = 16
_MANY_PARTS = 4096
BYTES_PER_NUMBER = 256  # Of one run: its model, iterates, results and their copies.


def axes_of(rows: pd.DataFrame) -> list[str]:
    """The columns that make up a setting."""
    return AXES + ["algorithm"] * ("algorithm" in rows)


class Part(NamedTuple):
    size: int
    discount: float
    worlds: range
    methods: range  # Rows of `Plan.methods`.


@dataclasses.dataclass(frozen=True)
class Plan:
    """Part i is a range of worlds times a range of methods, with all their noise seeds."""

    settings: Settings
    worlds_per_part: int
    methods_per_part: int

    @property
    def _shape(self) -> tuple[int, ...]:
        settings = self.settings
        return (
            len(settings.size),
            len(settings.discount),
            -(-settings.worlds // self.worlds_per_part),
            -(-settings.methods // self.methods_per_part),
        )

    @functools.cached_property
    def methods(self) -> pd.DataFrame:
        """A row for each method, with its columns of the setting."""
        settings = self.settings
        combined = itertools.product(itertools.product(*settings.conditions), settings.entrants)
        rows = pd.DataFrame([(*x, *y) for x, y in combined], columns=[*AXES[2:], "algorithm"])
        rows = rows.astype(dict.fromkeys(["max_queries", "h", "m", "lam"], float))
        return rows if settings.algorithms else rows.drop(columns="algorithm")

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(x for x in _SCHEMA if self.settings.algorithms or x.name != "algorithm")

    def __len__(self) -> int:
        return int(np.prod(self._shape))

    def part(self, index: int) -> Part:
        size, discount, worlds, methods = map(int, np.unravel_index(index, self._shape))

        def piece(total: int, length: int, place: int) -> range:
            return range(total)[place * length :][:length]

        return Part(
            self.settings.size[size],
            self.settings.discount[discount],
            piece(self.settings.worlds, self.worlds_per_part, worlds),
            piece(self.settings.methods, self.methods_per_part, methods),
        )

    def extent(self, rows: pa.Table) -> Part:
        """The part that these stored rows fill, whichever plan they were computed by."""
        first = rows.slice(0, 1).to_pandas().astype(self.methods.dtypes)
        method = int(self.methods.reset_index().merge(first)["index"][0])
        worlds = range(first.world[0], rows["world"][-1].as_py() + 1)
        methods = range(method, method + len(rows) // len(worlds) // self.settings.noise_seeds)
        return Part(int(first["size"][0]), float(first.discount[0]), worlds, methods)

    def runs(self, index: int) -> int:
        part = self.part(index)
        return len(part.worlds) * len(part.methods) * self.settings.noise_seeds

    def keys(self, index: int) -> dict[str, np.ndarray]:
        """The columns that say which run each row of a part is: by world, method, then seed."""
        part = self.part(index)
        shape = (len(part.worlds), len(part.methods), self.settings.noise_seeds)
        world, method, noise_seed = np.indices(shape).reshape(3, -1)
        return {
            "world": part.worlds.start + world,
            "noise_seed": noise_seed,
            "size": np.full(len(world), part.size),
            "discount": np.full(len(world), part.discount),
            **{name: x.to_numpy()[part.methods.start + method] for name, x in self.methods.items()},
        }


def as_table(columns: dict[str, np.ndarray]) -> pa.Table:
    """The columns in their stored types. NaN becomes null."""
    return pa.table(
        {
            name: pa.array(column, _SCHEMA.field(name).type, from_pandas=True)
            for name, column in columns.items()
        }
    )


def plan_of(settings: Settings, parts: dict[int, Part]) -> Plan:
    """The plan that has these parts at these indices, or else as many of them as it can."""

    def lengths(pieces: list[range], total: int) -> list[int]:
        """The last piece of an axis may be short, but begins at a multiple of the length."""
        whole = collections.Counter(len(x) for x in pieces if x.stop < total or not x.start)
        if whole:
            return [whole.most_common(1)[0][0]]
        tried = np.arange(len(pieces[0]), pieces[0].start + 1)
        return tried[pieces[0].start % tried == 0].tolist()

    worlds = lengths([part.worlds for part in parts.values()], settings.worlds)
    methods = lengths([part.methods for part in parts.values()], settings.methods)
    return max(
        (Plan(settings, *layout) for layout in itertools.product(worlds, methods)),
        key=lambda plan: sum(i < len(plan) and plan.part(i) == x for i, x in parts.items()),
    )


def make_plan(settings: Settings, numbers: int) -> Plan:
    """A plan for runs that each work on about `numbers` numbers."""
    per_cell = numbers * settings.noise_seeds
    needed, limit = per_cell * BYTES_PER_NUMBER, devices.memory()
    if needed > limit:
        raise ValueError(
            f"size {settings.size[-1]:,} with {settings.noise_seeds:,} noise seed(s) needs about "
            f"{needed / 1e9:,.0f} GB, above the limit of {limit / 1e9:.0f} GB that this machine's "
            "memory sets"
        )
    total = settings.runs // settings.noise_seeds
    # Parts that mix the methods take equally long, which shares them evenly between processes.
    usual = max(_PART_NUMBERS // per_cell, devices.cores())
    cells = min(
        max(usual, total // _MANY_PARTS), 8 * usual, total // _FEWEST_PARTS, limit // needed
    )
    cells = max(1, cells)
    methods = -(-settings.methods // -(-settings.methods // cells))
    return Plan(settings, min(settings.worlds, cells // methods), methods)
