"""Names for what functions take and give."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

# What a user may pass as numbers. Nested lists and pandas' objects count too.
ArrayLike: TypeAlias = jax.Array | np.ndarray | np.generic | float | Sequence[Any]
