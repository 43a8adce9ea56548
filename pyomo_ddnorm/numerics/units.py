"""Units that add no rounding error."""

from typing import Any

import numpy as np


def power_of_two(sizes: Any) -> Any:
    """The nearest to a positive number, or to each in an array. Scaling by one is exact."""
    return np.exp2(np.round(np.log2(sizes)))
