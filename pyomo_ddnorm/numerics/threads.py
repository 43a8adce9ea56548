"""Keep BLAS's own threads from fighting those of the search, and other solvers from each other."""

import threading
from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, for the controller to find)
from threadpoolctl import ThreadpoolController

# Ipopt's linear solver cannot run twice at once, and nor can Pyomo's capture of a solver's output.
SOLVERS_TURN = threading.RLock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limits BLAS to `count` threads, until the block ends."""
    return _libraries().limit(limits=count, user_api="blas")
