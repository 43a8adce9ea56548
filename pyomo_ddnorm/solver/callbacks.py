"""A user's callbacks speak of Pyomo variables, and a host's speak of columns."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.visitor import identify_variables

from pyomo_ddnorm.modeling.columns import Argument, Columns, Radius
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.points import settled
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.modeling.walker import Walker
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.settings import BranchRule, LinearCut, Partition, Settings
from pyomo_ddnorm.solver.values import Values

_RELATIONS = InequalityExpression, EqualityExpression, RangedExpression


def with_host_callbacks(settings: Settings, reading: Reading) -> Settings:
    """The same settings, with the user's callbacks wrapped for a host to call."""
    cut, incumbent = settings.cut_callback, settings.incumbent_callback
    partition, branch = settings.partition, settings.branch_callback
    return replace(
        settings,
        cut_callback=None if cut is None else _cut_callback(cut, reading.columns),
        incumbent_callback=None if incumbent is None else _incumbent_callback(incumbent, reading),
        partition=None if partition is None else _partition(partition, reading.columns),
        branch_callback=None if branch is None else _branch_callback(branch, reading.columns),
    )


def _partition(users: Callable[..., Any], columns: Columns) -> Partition:
    """An entry such as x - 1 has a column of its own, for which the user gets the expression."""

    def callback(column: int, lower: float, upper: float) -> Any:
        entry = columns.owners[column]
        if isinstance(entry, Argument):
            entry = entry.spellings[0][0]
        elif isinstance(entry, Radius):
            entry = entry.source
        return users(entry, lower, upper)

    return callback


def _branch_callback(users: Callable[..., Any], columns: Columns) -> BranchRule:
    def callback(point: Floats, ends: Floats) -> tuple[int, Any] | None:
        domains = ComponentMap((x, tuple(ends[j].tolist())) for j, x in columns.variables())
        choice = users(Values(columns, point), domains)
        if choice is None:
            return None
        if not isinstance(choice, tuple | list) or len(choice) != 2:
            raise ModelError(
                f"branch_callback must return a variable and a value, or None, not {brief(choice)}"
            )
        variable, at = choice
        if id(variable) not in columns.free:
            raise ModelError(
                f"branch_callback cannot split {brief(variable)}, which is not one of the "
                "variables in `domains`"
            )
        return columns.free[id(variable)], at

    return callback


def _incumbent_callback(users: Callable[..., Any], reading: Reading) -> Callable[..., bool]:
    def callback(point: Floats, best: float, bound: float) -> bool:
        final = settled(reading, point)
        if final is None:
            return False
        if final is not point:
            best = reading.problem.objective(final)
        values = Values(reading.columns, final)
        return bool(users(values, reading.sign * best + 0.0, reading.sign * min(bound, best) + 0.0))

    return callback


def _cut_callback(users: Callable[..., Any], columns: Columns) -> Callable[..., list[LinearCut]]:
    def callback(point: Floats) -> list[LinearCut]:
        found = users(Values(columns, point))
        if not isinstance(found, Iterable):
            found = () if found is None else (found,)
        relations, walker = list(found), Walker(columns, lambda: None)
        try:
            return [cut for relation in relations for cut in _cuts(relation, walker)]
        except ModelError as error:
            raise ModelError(f"cut_callback: {error}") from error

    return callback


def _cuts(relation: Any, walker: Walker) -> Iterator[LinearCut]:
    if relation is True:  # an inequality in which no variable was left
        return
    if not isinstance(relation, _RELATIONS):
        raise ModelError(f"it must return linear inequalities, not {brief(relation)}")
    for variable in identify_variables(relation, include_fixed=False):
        if id(variable) not in walker.columns.free:
            raise ModelError(f"'{variable.name}' is in no active objective or constraint")
    sides = list(relation.args)
    if isinstance(relation, EqualityExpression):
        sides.append(sides[0])
    for small, large in zip(sides, sides[1:]):
        if small is None or large is None:
            continue
        form = walker.read(small - large, is_side=True)
        if form.constant == -math.inf:
            continue
        if form.constant == math.inf:
            raise ModelError(f"no point meets {brief(relation)}")
        if not form.is_affine:
            raise ModelError(f"{brief(relation)} is not linear")
        linear = form.nonzeros()
        if linear or form.constant > 0:
            coefficients = np.array(list(linear.values()), float)
            yield LinearCut(np.array(list(linear), np.int64), coefficients, -form.constant)
