"""NumPy for the loop on the host, most of whose work is on single numbers.

NumPy's functions take a microsecond for those, and its operators a twentieth of that.
"""

import functools
import math
import types
from typing import Any

import numpy as np

_ONE = (np.generic, int, float)


def _where(condition: Any, a: Any, b: Any) -> Any:
    if isinstance(condition, np.ndarray) and condition.ndim:
        return np.where(condition, a, b)
    chosen, other = (a, b) if condition else (b, a)
    if type(chosen) is type(other) is not np.ndarray and isinstance(chosen, np.generic):
        return chosen
    if type(chosen) in (int, float) and isinstance(other, np.floating):
        return type(other)(chosen)
    if type(other) is int and isinstance(chosen, np.floating | np.integer):
        return chosen
    return np.where(condition, a, b)[()]


def _maximum(a: Any, b: Any) -> Any:
    if isinstance(a, _ONE) and isinstance(b, _ONE):
        return _where(a >= b or a != a, a, b)
    return np.maximum(a, b)


def _minimum(a: Any, b: Any) -> Any:
    if isinstance(a, _ONE) and isinstance(b, _ONE):
        return _where(a <= b or a != a, a, b)
    return np.minimum(a, b)


def _isfinite(x: Any) -> Any:
    if isinstance(x, _ONE):
        return np.True_ if math.isfinite(x) else np.False_
    return np.isfinite(x)


xp: Any = types.SimpleNamespace(**vars(np))
xp.where, xp.maximum, xp.minimum, xp.isfinite = _where, _maximum, _minimum, _isfinite
xp.clip = lambda x, low, high: _minimum(_maximum(x, low), high)
xp.finfo = functools.cache(np.finfo)
