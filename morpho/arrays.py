"""Names for the array types in annotations."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


class Matrix(Protocol):
    """An (n_scans, n_points) matrix that may lie on disk: read it as ``matrix[:, a:b]``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...
