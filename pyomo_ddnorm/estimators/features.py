"""Columns of X that hold no numbers, which scikit-learn refuses without naming them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

_NUMERIC = "biufc"  # numpy's kinds


def require_numbers(X: Any) -> None:
    """Text that spells a number passes, and so does a category whose values are numbers."""
    for name, cells in _suspects(X):
        for cell in cells:
            try:
                float(cell)
            except (TypeError, ValueError):
                shown = str(cell) if isinstance(cell, str) else cell
                raise ValueError(
                    f"column {name!r} of X holds {shown!r}, which is not a number. Drop the "
                    "column, or encode it first, as sklearn.preprocessing.OneHotEncoder does. "
                    "`groups` can then keep its dummies together."
                ) from None


def _suspects(X: Any) -> Iterator[tuple[Any, Any]]:
    """The name and the cells of each column whose type is not numeric."""
    if hasattr(X, "iloc") and X.ndim == 2:
        for j, (name, dtype) in enumerate(X.dtypes.items()):
            if dtype.kind not in _NUMERIC:
                yield name, X.iloc[:, j]
    elif not sparse.issparse(X):
        table = np.asarray(X)
        if table.ndim == 2 and table.dtype.kind not in _NUMERIC:
            names = getattr(X, "columns", range(table.shape[1]))
            for name, cells in zip(names, table.T):
                # For other objects in an array, scikit-learn prescribes its own TypeError.
                yield name, (cell for cell in cells if isinstance(cell, str | bytes))
