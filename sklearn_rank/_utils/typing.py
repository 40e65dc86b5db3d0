"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]
# A NumPy, SciPy sparse or Dask array, or anything scikit-learn converts to one.
Matrix = Any
Seed = int | np.random.RandomState | np.random.Generator | None
