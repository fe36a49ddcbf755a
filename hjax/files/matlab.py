"""Reads P and R from a MATLAB file of version 5 to 7."""

import io
import itertools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from hjax.builders.conventions import is_sparse
from hjax.files import limits
from hjax.files.archives import Discount
from hjax.files.arrays import WANTED, Arrays, require_p_and_r, to_model
from hjax.files.kinds import damage_named
from hjax.models.mdp import MDP

_HEADER, _PEEK = 128, 1024  # Bytes.
_MATRIX, _COMPRESSED, _NUMBERS = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}  # Types of element.
_CELLS, _SPARSE, _DENSE, _COMPLEX = 1, 5, range(6, 16), 0x800  # Classes of matrix, and a flag.


def read_model(
    file: BinaryIO, discount: Discount, dtype: np.dtype | None, minimize: bool, layout: str | None
) -> MDP:
    arrays, used = _arrays(file, layout)
    try:
        return to_model(arrays, discount, dtype, minimize, used)
    except ValueError as error:
        found = re.match(r"P\[(\d+), (\d+)\] is not a distribution", str(error))
        if layout or not found:
            raise
        raise ValueError(_bad_row(arrays["P"], *map(int, found.groups()))) from None


def _bad_row(P: Any, action: int, state: int) -> str:
    """Names the row as MATLAB does, which counts from 1 and has the axes in another order."""
    total = np.ravel(P[action].sum(1))[state]
    fault = f"row {state + 1} of P for action {action + 1} sums to {total:.8g}, not 1"
    if all(np.allclose(matrix.sum(0), 1) for matrix in P):
        return f"{fault}, but its columns do: transpose it, so that a row is the current state"
    rest = ". If the rest is the chance of ending, add a state for it that stays and earns 0"
    return fault + rest * bool(total < 1)


def _arrays(file: BinaryIO, layout: str | None) -> tuple[Arrays, str | None]:
    """The arrays and their layout. Unless one is given, it is MDPtoolbox's P(s, s', a)."""
    import scipy.io

    vetted = _vetted(file)
    with damage_named("MATLAB file"):
        arrays = scipy.io.loadmat(vetted, spmatrix=False)
        P, R = arrays["P"], arrays["R"]
        for matrix in filter(is_sparse, [*_cells(P), *_cells(R)]):
            matrix.check_format()
    if layout is None:
        if P.dtype != object and (P.ndim > 3 or P.shape[0] != P.shape[1]):
            raise ValueError(
                f"P must have MDPtoolbox's shape (S, S, A), got {P.shape}: give the layout of any "
                "other, with --layout"
            )
        P, layout = _by_action(P), "action_first"
        states = P[0].shape[0] if len(P) else 0
        if R.dtype == object or R.ndim == 3 or (len(P) == 1 and R.shape == (states, states)):
            R = _by_action(R)
        else:
            R = R.toarray() if is_sparse(R) else R
            R = R.ravel() if R.size == states else R  # MATLAB has no vectors.
    return arrays | {"P": P, "R": R}, layout


def _cells(array: Any) -> list[Any]:
    return list(array.ravel()) if array.dtype == object else [array]


def _by_action(array: Any) -> Any:
    return _cells(array) if array.dtype == object or array.ndim == 2 else np.moveaxis(array, -1, 0)


def _vetted(file: BinaryIO) -> BinaryIO:
    """A file of just the variables that are wanted, since SciPy crashes on a malformed one."""
    header = file.read(_HEADER)
    order = "<" if header.endswith(b"IM") else ">"
    with damage_named("MATLAB file"):
        variables = dict(_variables(file, order))
    require_p_and_r(list(variables), "save('model.mat', 'P', 'R')")
    wanted = {name: variables[name] for name in WANTED if name in variables}
    limits.require_array_size(sum(size for *_, size in wanted.values()))
    kept = [header]
    for name, (packed, start, length, size) in wanted.items():
        file.seek(start)
        with damage_named("MATLAB file"):
            content = file.read(length)
            content = zlib.decompressobj().decompress(content, size + 1) if packed else content
            is_real = len(content) == size and _is_real(*next(_elements(content, order)), order)
        if not is_real:
            raise ValueError(f"{name} must be a matrix of real numbers, or else it is damaged")
        kept.append(content)
    return io.BytesIO(b"".join(kept))


def _variables(file: BinaryIO, order: str) -> Iterator[tuple[str, tuple[bool, int, int, int]]]:
    """By name: whether it is packed, where it starts, its length, and its size unpacked."""
    while head := file.read(_PEEK):
        kind, length = struct.unpack_from(order + "II", head)
        start, packed = file.tell() - len(head), kind == _COMPRESSED
        head = zlib.decompressobj().decompress(head[8:], _PEEK) if packed else head
        size = 8 + struct.unpack_from(order + "II", head)[1]
        _, _, (_, name) = itertools.islice(_elements(head[8:], order), 3)
        extent = packed, start + 8 * packed, length if packed else size, size
        yield bytes(name).decode("latin-1"), extent
        file.seek(start + 8 + length)


def _elements(content: bytes | memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the data of each. A short one has its length in the word of its type."""
    view, at = memoryview(content), 0
    while at < len(view):
        kind, length = struct.unpack_from(order + "II", view, at)
        if kind >> 16:
            yield kind & 0xFFFF, view[at + 4 : at + 4 + (kind >> 16)]
            length = 0
        else:
            yield kind, view[at + 8 : at + 8 + length]
        at += 8 + length + -length % 8


def _is_real(kind: int, data: memoryview, order: str, in_cell: bool = False) -> bool:
    (_, flags), (_, shape), _, *parts = _elements(data, order)
    (word,) = struct.unpack_from(order + "I", flags)
    if kind != _MATRIX or len(flags) != 8 or word & _COMPLEX:
        return False
    if word & 0xFF == _CELLS and not in_cell:
        count = math.prod(np.frombuffer(shape, order + "i4").tolist())
        return len(parts) == count and all(_is_real(*part, order, True) for part in parts)
    count = 3 if word & 0xFF == _SPARSE else int(word & 0xFF in _DENSE)
    return len(parts) == count > 0 and all(kind in _NUMBERS for kind, _ in parts)
