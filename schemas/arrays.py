"""Short names for array types."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
# Unsigned, so that kernels index with them without a check for negative values.
Indices: TypeAlias = NDArray[np.uint32]
Array: TypeAlias = NDArray[Any]
