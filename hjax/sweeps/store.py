"""The results folder, as docs/results-folder.md describes it.

It needs no lock, and so none can go stale. The configuration is created once, a part's rows depend
on it alone, and every file appears atomically: launches that overlap only repeat each other's work.
"""

import dataclasses
import json
import logging
import platform
import time
import uuid
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hjax.base import atomic, checks
from hjax.base.version import __version__
from hjax.engines import devices
from hjax.sweeps.plan import Plan, as_table, plan_of
from hjax.sweeps.settings import Settings

FORMAT = "hjax-sweep"
FORMAT_VERSION = 2
_CONFIG = "config.json"
_OWN_FILES = ("runs", "summary.csv", "heatmaps*", "curves*")
_NAMED_FIGURES = ("algorithms*.png", "algorithms*.pdf")
_RESTORE = "Run the same sweep again to restore it"
_ABANDONED_AFTER_SECONDS = 60
_log = logging.getLogger("hjax")


class DamagedPartError(ValueError):
    pass


@dataclasses.dataclass(frozen=True)
class Folder:
    path: Path
    plan: Plan
    identity: str  # Tells this folder from another of the same sweep.

    @staticmethod
    def exists(path: Path) -> bool:
        return (path / _CONFIG).is_file()

    @classmethod
    def open(cls, path: Path) -> "Folder":
        config = path / _CONFIG
        if not cls.exists(path):
            advice = f". {_RESTORE}" * bool(_part_files(path))
            raise ValueError(f"{path} is not a sweep's folder: it has no {_CONFIG}{advice}")
        if _is_lost(config):
            raise ValueError(f"{config} is damaged: it is empty. {_RESTORE}")
        try:
            stored = json.loads(config.read_bytes())
            version = stored["format_version"]
            if stored["format"] != FORMAT or version < 1:
                raise ValueError(
                    f"its format is {checks.shown(stored['format'])}, version {version}"
                )
            if version in range(1, FORMAT_VERSION + 1):
                plan = Plan(Settings.from_json(stored["settings"]), **stored["layout"])
                as_table(plan.keys(range(len(plan))[0]))  # Fails on settings of the wrong type.
                if version != plan.settings.format_version:
                    raise ValueError(
                        f"its settings are not those of version {version}. If a later release "
                        "wrote it, upgrade hjax"
                    )
                return cls(path, plan, stored["id"])
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{config} is damaged, or is not a sweep's: {cause}") from None
        raise ValueError(
            f"{config} has format version {version}, and this hjax reads up to version "
            f"{FORMAT_VERSION} of {FORMAT}: upgrade hjax"
        )

    @classmethod
    def create(cls, path: Path, plan: Plan) -> "Folder":
        """Opens the folder of this sweep, making it if need be. A stored plan has precedence."""
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, and a sweep needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        own_files = _OWN_FILES + _NAMED_FIGURES * bool(plan.settings.algorithms)
        in_the_way = [file.name for pattern in own_files for file in path.glob(pattern)]
        config = path / _CONFIG
        if _is_lost(config):
            emptied = config.exists()
            stored = cls(path, plan, "")._recovered_plan()
            if in_the_way and not (stored or emptied or _holds_only_parts(path, in_the_way)):
                raise ValueError(
                    f"{path} holds {in_the_way[0]} but no {_CONFIG}, so it is not this sweep's: "
                    "choose another folder"
                )
            atomic.write(config, _config(stored or plan), replace=emptied and _is_lost(config))
        folder = cls.open(path)
        differences = plan.settings.differences(folder.plan.settings, "now", "there")
        if differences:
            raise ValueError(
                f"{path} holds a different sweep ({differences}): choose another folder"
            )
        (path / "runs").mkdir(exist_ok=True)
        return folder

    def _recovered_plan(self) -> Plan | None:
        """The plan that explains the intact parts, if there are any, without the configuration."""
        settings, extents = self.plan.settings, {}
        for file in _part_files(self.path):
            table = _parsed(file)
            if table is None:
                continue
            if table.schema.metadata != self._stamp():
                raise ValueError(
                    f"{self.path} has no usable {_CONFIG}, and {file.name} belongs to a different "
                    "sweep: give that sweep's settings, or choose another folder"
                )
            extents[int(file.stem.removeprefix("part-"))] = self.plan.extent(table)
        if not extents:
            return None
        _log.warning(f"{self.path} has lost its {_CONFIG}, which is restored from the runs.")
        return plan_of(settings, extents)

    def _file(self, index: int) -> Path:
        return self.path / "runs" / f"part-{index:09d}.parquet"

    def _stamp(self) -> dict[bytes, bytes]:
        return {b"hjax.sweep": self.plan.settings.fingerprint.encode()}

    def has(self, index: int) -> bool:
        return self._file(index).exists()

    def write(self, index: int, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata(self._stamp()), sink, write_page_checksum=True)
        atomic.write(self._file(index), sink.getvalue().to_pybytes())

    def read(self, index: int) -> pa.Table:
        table = _parsed(self._file(index))
        if table is None:
            raise DamagedPartError(f"{self._file(index)} is damaged")
        keys = as_table(self.plan.keys(index))
        stamped = table.schema.equals(self.plan.schema) and table.schema.metadata == self._stamp()
        if not (stamped and table.select(keys.column_names).equals(keys)):
            raise DamagedPartError(f"{self._file(index)} does not hold the runs that belong there")
        return table.replace_schema_metadata()

    def tables(self) -> Iterator[pa.Table]:
        """The parts that are there. A sweep that is not finished gets a warning."""
        found = 0
        for index in filter(self.has, range(len(self.plan))):
            try:
                table = self.read(index)
            except DamagedPartError as error:
                raise ValueError(f"{error}: run the sweep again to replace it") from None
            found += len(table)
            yield table
        if not found:
            raise ValueError(f"{self.path} holds no finished runs yet")
        if found < self.plan.settings.runs:
            _log.warning(
                f"{self.path} holds {found:,} of its {self.plan.settings.runs:,} runs: "
                "run the sweep again to finish it."
            )

    def is_finished(self, index: int) -> bool:
        """Whether a part is there and intact. A damaged one is moved out of the way."""
        try:
            self.read(index)
        except FileNotFoundError:
            return False
        except DamagedPartError as error:
            aside = self.path / "damaged" / f"{self._file(index).name}.{uuid.uuid4().hex[:8]}"
            aside.parent.mkdir(exist_ok=True)
            self._file(index).replace(aside)
            _log.warning(f"{error}. It is now in {aside.parent}, and is computed again.")
            return False
        return True

    def tidy(self) -> None:
        for place in self.path, self.path / "runs":
            atomic.remove_leftovers(place, time.time() - _ABANDONED_AFTER_SECONDS)


def _is_lost(config: Path) -> bool:
    """Google Drive uploads later than `fsync` returns, so a file can end up empty or missing."""
    return not config.exists() or not config.read_bytes().strip(b"\0 \r\n")


def _part_files(path: Path) -> list[Path]:
    return sorted(path.glob(f"runs/part-{'[0-9]' * 9}.parquet"))


def _holds_only_parts(path: Path, own_files: list[str]) -> bool:
    runs = path / "runs"
    return own_files == ["runs"] and runs.is_dir() and sorted(runs.iterdir()) == _part_files(path)


def _parsed(file: Path) -> pa.Table | None:
    """None if the file is damaged."""
    content = pa.BufferReader(file.read_bytes())
    try:
        return pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False)
    except (pa.ArrowException, OSError, ValueError):
        return None


def _config(plan: Plan) -> bytes:
    layout = {name: getattr(plan, name) for name in ("worlds_per_part", "methods_per_part")}
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    config = {
        "format": FORMAT,
        "format_version": plan.settings.format_version,
        "id": uuid.uuid4().hex,
        "settings": plan.settings.as_json(),
        "layout": layout,
        "versions": {"hjax": __version__, "python": platform.python_version(), **versions},
        "device": devices.describe(),
    }
    return json.dumps(config, indent=2).encode() + b"\n"
