"""The Cholesky factor of a sparse symmetric array."""

from typing import Any

import numpy as np
from scipy import sparse


def sparse_cholesky(form: Any, ordering: str = "MMD_AT_PLUS_A") -> sparse.csr_array | None:
    """F with form = F F', up to rounding. None if the form is not positive definite.

    With every pivot on the diagonal, SuperLU's factors are L D L'. `ordering` is its `permc_spec`.
    """
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    try:
        factors = splu(sparse.csc_array(form), ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot of zero
        return None
    pivots = factors.U.diagonal()
    if not ((factors.perm_r == factors.perm_c).all() and (pivots > 0).all()):
        return None
    return sparse.csr_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))[factors.perm_c]
