"""HiGHS with every answer checked, and with nothing left behind in the process."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats

# By default HiGHS reads 1e20 as infinite, and refuses or drops coefficients far from 1.
_LITERAL = {
    "infinite_bound": np.inf,
    "infinite_cost": np.inf,
    "large_matrix_value": np.inf,
    "small_matrix_value": 1e-12,
}


class RefusedError(ArithmeticError):
    """HiGHS did not take some numbers, so the instance is not the model that was meant."""


def check(status: Any) -> None:
    """HiGHS reports a refusal only in the value that a call returns."""
    if status == highspy.HighsStatus.kError:
        raise RefusedError("HiGHS refused the model's numbers")


def set_options(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS {highs.version()} does not take {name}={value!r}")


def new_highs(matrix: Any, row_lower: Floats, row_upper: Floats, **options: Any) -> Any:
    """An instance with these rows, over columns that are fixed at zero and cost nothing."""
    highs: Any = highspy.Highs()
    set_options(highs, {"output_flag": False, "threads": 1} | _LITERAL | options)
    rows, zeros = sparse.csr_array(matrix), np.zeros(matrix.shape[1])
    check(highs.addVars(len(zeros), zeros, zeros))
    cells = rows.nnz, rows.indptr, rows.indices, rows.data
    check(highs.addRows(len(row_lower), row_lower, row_upper, *cells))
    return highs


def run(highs: Any) -> bool:
    """False if it ended in an error.

    Each thread has one HiGHS scheduler, whose size the first run fixes and whose workers a fork
    loses. So a run gets a scheduler of its own, which takes microseconds.
    """
    highspy.Highs.resetGlobalScheduler(False)
    try:
        return bool(highs.run() != highspy.HighsStatus.kError)
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def run_watched(
    highs: Any, clock: Any, event: Any, stops: Callable[[Any], bool] | None = None
) -> bool:
    """Run until the clock expires, or `stops` says so of HiGHS's state.

    The callback also gives Python the chance to see Ctrl-C.
    """

    def poll(call: Any) -> None:
        call.data_in.user_interrupt = bool(stops and stops(call.data_out)) or clock.expired

    set_options(highs, {"time_limit": highs.getRunTime() + clock.remaining})
    event.subscribe(poll)
    try:
        return run(highs)
    finally:
        event.unsubscribe(poll)
