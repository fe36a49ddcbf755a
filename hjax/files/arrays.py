"""Reads a saved model, or arrays P and R as NumPy stores them, and builds their model."""

import zipfile
from typing import Any, BinaryIO

import numpy as np

from hjax.base import checks
from hjax.base.pytrees import replace
from hjax.base.types import ArrayLike
from hjax.builders.arrays import from_arrays
from hjax.builders.conventions import is_sparse
from hjax.files import archives, limits
from hjax.files.archives import Discount
from hjax.files.kinds import damage_named
from hjax.models.labels import Labels
from hjax.models.mdp import MDP

Arrays = dict[str, Any]  # Each is dense, sparse, or a list with a matrix for each action.
WANTED = ("P", "R", "discount")


def of_npz(file: BinaryIO) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if "format.npy" not in sizes or "P.npy" in sizes:
            require_p_and_r([x.removesuffix(".npy") for x in sizes], "np.savez(path, P=P, R=R)")
            sizes = {x: size for x, size in sizes.items() if x.removesuffix(".npy") in WANTED}
        limits.require_array_size(sum(sizes.values()))
        return {name.removesuffix(".npy"): _array(archive, name) for name in sizes}


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray | None:
    try:
        with damage_named("archive"), archive.open(name) as entry:
            return np.lib.format.read_array(entry, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        if name == "discount.npy":  # It is not needed if one is given.
            return None
        raise ValueError(
            f"{checks.shortened(name.removesuffix('.npy'))} holds pickled objects, which are never "
            "loaded: save plain arrays of numbers"
        ) from None


def require_p_and_r(names: list[str], recipe: str) -> None:
    if not {"P", "R"} <= set(names):
        raise ValueError(f"it must hold P and R, as from {recipe}, but has {checks.listed(names)}")


class Fallback(float):
    """A discount that gives way to the file's own."""


def required(discount: Discount) -> ArrayLike:
    if discount is None:
        raise ValueError(
            "the file holds no discount: give one, as in --discount=0.95 (in Python, discount=0.95)"
        )
    return discount


def to_model(
    arrays: Arrays, discount: Discount, dtype: np.dtype | None, minimize: bool, layout: str | None
) -> MDP:
    if "P" not in arrays:
        if str(arrays["format"]) != archives.FORMAT:
            raise ValueError(f"its format is not {archives.FORMAT}, and it has no arrays P and R")
        given = None if isinstance(discount, Fallback) else discount
        mdp = archives.from_saved(arrays, given, dtype)
        if minimize and not mdp.labels.costs:
            raise ValueError("the model was saved with rewards, so it cannot be minimized")
        return mdp
    if discount is None or (isinstance(discount, Fallback) and "discount" in arrays):
        own = checks.real_array("its discount", required(arrays.get("discount")))
        discount = own.reshape(()) if own.size == 1 else own
    # A list has a matrix for each action, which can be sparse.
    parts = {x: arrays[x] if isinstance(arrays[x], list) else [arrays[x]] for x in "PR"}
    entries = [checks.real_array(x, _entries(part)) for x in "PR" for part in parts[x]]
    wanted = dtype or checks.float_dtype(*entries)

    def converted(name: str) -> Any:
        made = []
        for part in parts[name]:
            values = checks.cast(name, _entries(part), wanted)
            if name == "R" and minimize:
                rule = "must be a finite cost, or inf to bar the action"
                checks.require("R", values, values > -np.inf, rule)
                values = -values
            sparse = is_sparse(part)
            made.append(
                type(part)((values, part.indices, part.indptr), part.shape) if sparse else values
            )
        return made if isinstance(arrays[name], list) else made[0]

    mdp = from_arrays(converted("P"), converted("R"), discount, layout=layout)
    return replace(mdp, labels=Labels(costs=minimize))


def _entries(matrix: Any) -> np.ndarray:
    return matrix.data if is_sparse(matrix) else matrix
