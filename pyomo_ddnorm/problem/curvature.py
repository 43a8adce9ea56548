"""Second derivatives of a tape's formulas.

Only a step that is not linear in its operands adds curvature. So the Hessian is G'CG, where the
rows of G are the gradients of those operands, and C holds each step's own second derivatives.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.problem.tape import (
    ABS,
    ADD,
    MAXIMUM,
    MULTIPLY,
    VARIABLE,
    Steps,
    Tape,
    fill_slopes,
    operand_slopes,
    operate,
)

_STEP = 1e-5
_DENSE_CELLS = 2500  # of G and of the Hessian. Smaller sparse arrays cost more to make than to use.


class Curvature:
    def __init__(self, tape: Tape, size: int) -> None:
        self._tape, self._size = tape, size
        code, left, right, _ = tape.steps
        earliest, leaves = np.empty(len(tape), np.int64), np.empty(len(tape))
        _fill_spans(tape.steps, earliest, leaves)
        curved = np.flatnonzero((code > ADD) & (code != MAXIMUM) & (code != ABS) & (leaves > 0))
        is_scaling = (leaves[left[curved]] == 0) | (leaves[right[curved]] == 0)
        self._curved = curved = curved[~(is_scaling & (code[curved] == MULTIPLY))]
        self._operands = np.concatenate([left[curved], right[curved]])
        self._firsts = earliest[self._operands]
        spans = self._operands - self._firsts + 1
        self._most_slopes = int(np.minimum(spans, leaves[self._operands]).sum())
        self.products = 10.0 * (len(tape) + spans.sum()) + 50 * float((leaves[curved] ** 2).sum())

    def hessian(self, x: Floats, weights: Floats) -> Any:
        """Of the formulas' weighted sum, dense if it is small. What does not exist counts as 0."""
        tape, count = self._tape, len(self._curved)
        values, pulls = tape.trace(x), np.zeros(len(tape))
        operand, variable = np.empty((2, self._most_slopes), np.int64)
        slope, bends = np.empty(self._most_slopes), np.empty((3, count))
        arrays = values, pulls, operand, variable, slope
        written = fill_slopes(tape.steps, self._firsts, self._operands, *arrays)
        np.add.at(pulls, tape.roots, weights)
        _fill_bends(tape.steps, values, pulls, self._curved, bends)
        places = operand[:written], variable[:written]
        shape = 2 * count, self._size
        if max(shape) * self._size <= _DENSE_CELLS:
            dense = np.zeros(shape)
            np.add.at(dense, places, slope[:written])
            left, right = dense[:count].T, dense[count:].T
            pulled = [left * bends[0] + right * bends[1], left * bends[1] + right * bends[2]]
            return np.hstack(pulled) @ dense
        gradients = sparse.csr_array((slope[:written], places), shape)
        first = np.arange(count)
        columns = np.tile(np.stack([first, first + count], axis=1).ravel(), 2)
        cells = np.concatenate([bends[:2].T.ravel(), bends[1:].T.ravel()])
        own = sparse.csr_array((cells, columns, 2 * np.arange(2 * count + 1)), (2 * count,) * 2)
        return sparse.csr_array(gradients.T @ (own @ gradients))


@lean_kernel
def _fill_spans(steps: Steps, earliest: Ints, leaves: Floats) -> None:
    """The first step that each depends on, and its variables if it were written out as a tree."""
    for k in range(len(leaves)):
        earliest[k], leaves[k] = k, 1.0 if steps.code[k] == VARIABLE else 0.0
        if steps.code[k] >= ADD:
            left, right = steps.left[k], steps.right[k]
            earliest[k] = min(earliest[left], earliest[right])
            leaves[k] = leaves[left] + (leaves[right] if steps.code[k] < ABS else 0.0)


@lean_kernel
def _fill_bends(steps: Steps, values: Floats, pulls: Floats, curved: Ints, bends: Floats) -> None:
    """Each curved step's second derivatives in (a, a), (a, b) and (b, b), times its pull."""
    for k in range(len(values) - 1, -1, -1):
        code, left, right = steps.code[k], steps.left[k], steps.right[k]
        if code >= ADD and pulls[k] != 0.0:
            on_left, on_right = operand_slopes(code, values[left], values[right], values[k])
            pulls[left] += pulls[k] * on_left
            pulls[right] += pulls[k] * on_right
    for i in range(len(curved)):
        k = curved[i]
        code, a, b = steps.code[k], values[steps.left[k]], values[steps.right[k]]
        along_a, along_b = _STEP * (abs(a) + _STEP), _STEP * (abs(b) + _STEP)
        here = operand_slopes(code, a, b, values[k])
        by_a = operand_slopes(code, a + along_a, b, operate(code, a + along_a, b))
        by_b = operand_slopes(code, a, b + along_b, operate(code, a, b + along_b))
        bends[0, i] = (by_a[0] - here[0]) / along_a
        bends[1, i] = (by_b[0] - here[0]) / along_b
        bends[2, i] = (by_b[1] - here[1]) / along_b
        for part in range(3):
            bend = pulls[k] * bends[part, i]
            bends[part, i] = bend if np.isfinite(bend) else 0.0
