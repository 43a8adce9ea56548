"""Copies of variables. Arcs hold one kind of power or logarithm, so a second kind needs one."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.scales.pieces import FORM, PARAM, POLYNOMIAL


def one_atom_each(entries: Entries, first_copy: int) -> tuple[Entries, Ints]:
    """Entries of which some are moved to copies, and the variable behind each copy.

    Copy k is variable `first_copy + k`. The caller adds it, with the row that ties it.
    """
    pieces, first = entries.table
    atoms = [
        frozenset((row[FORM], row[PARAM]) for row in pieces[begin:end] if row[FORM] != POLYNOMIAL)
        for begin, end in zip(first[:-1:2], first[2::2])
    ]
    if len(set(atoms) - {frozenset()}) < 2:
        return entries, np.zeros(0, np.int64)
    variable, copied = entries.variable.copy(), list[int]()
    kept: dict[int, frozenset[tuple[float, float]]] = {}
    for e, (j, scale) in enumerate(zip(entries.variable.tolist(), entries.scale.tolist())):
        if atoms[scale] and kept.setdefault(j, atoms[scale]) != atoms[scale]:
            variable[e] = first_copy + len(copied)
            copied.append(j)
    return replace(entries, variable=variable), np.array(copied, np.int64)
