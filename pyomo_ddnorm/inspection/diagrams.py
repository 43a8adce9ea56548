"""The diagram of a constraint, or of a plain function on a partition."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from pyomo_ddnorm.diagram.explicit import Diagram, as_intervals, build_diagram
from pyomo_ddnorm.diagram.export import to_networkx
from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.diagram.linear_row import linear_rows, rows_with_terms
from pyomo_ddnorm.diagram.rows import ScaleRow
from pyomo_ddnorm.inspection.checks import Function, require_cover, require_scale_function
from pyomo_ddnorm.modeling.errors import ModelError, blaming
from pyomo_ddnorm.modeling.reader import read_constraint, read_model
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.pieces import NO_HOLE
from pyomo_ddnorm.search.options import checked
from pyomo_ddnorm.search.propagation import propagate
from pyomo_ddnorm.search.settings import Settings

Control = Literal["merge", "coarsen"]

_LINEAR_LAYER = "linear part"
_NO_POINT = "no point of the domain meets it, so it has no diagram"


def function_diagram(
    function: Function | Sequence[Function],
    partitions: Sequence[ArrayLike],
    budget: float,
    *,
    width: int | None = None,
    control: Control = "merge",
    names: Sequence[str] | None = None,
) -> nx.MultiDiGraph:
    """The paper's Algorithm 1, for sum function(x_i) <= budget, or one function for each x_i.

    Each variable has a partition: a list of rising breakpoints, or of (lower, upper) intervals.
    A layer that would be wider than `width` has its states merged, or its partition coarsened.

    A variable's domain is what its partition covers. A function is refused if samples show that it
    is not 0 at 0, or that it falls away from 0.
    """
    partitions = list(partitions)
    names = [f"x{i + 1}" for i in range(len(partitions))] if names is None else list(names)
    if len(names) != len(partitions):
        raise ValueError(f"{len(names)} names do not match {len(partitions)} partitions")
    if not math.isfinite(budget):
        raise ValueError(f"the budget must be finite, not {budget}")
    each = [function] * len(partitions) if callable(function) else list(function)
    for i, (own, partition) in enumerate(zip(each, partitions)):
        require_scale_function(own, as_intervals(partition, i), i)
    return to_networkx(build_diagram(each, partitions, budget, width, control), names)


def constraint_diagram(
    constraint: Any,
    partitions: Sequence[ArrayLike] | None = None,
    *,
    width: int | None = None,
    control: Control = "merge",
    domain: Mapping[str, Sequence[float]] | None = None,
) -> nx.MultiDiGraph:
    """The diagram that the solver builds for a constraint, of width 256 by default.

    That of a scale constraint has level sets for arcs. That of a linear constraint has its partial
    sum for a state, and each arc has the `cost` of its variable's terms in the whole model.

    It covers the variables' bounds, or the `domain` of a node of `search_tree`. Given a partition
    for each entry, it is the diagram of Algorithm 1 instead, as in `function_diagram`. A
    partition that misses a value that its entry can take is refused.
    """
    own = read_constraint(constraint).problem
    if not (len(own.entries) or own.formulas) and own.rows.nnz > 1:
        with blaming("constraint", constraint):
            if partitions is not None:
                raise ModelError("partitions go with scale constraints only")
            width = Settings.width if width is None else checked("width", width)
            return _of_linear_row(constraint, domain or {}, width)
    problem = scale_problem(constraint)
    with blaming("constraint", constraint):
        row = ScaleRow(problem, 0)
        diagram: Diagram | LevelDiagram
        if partitions is None:
            width = Settings.width if width is None else checked("width", width)
            diagram = _of_level_sets(problem, row, _domain(problem, domain or {}), width)
        elif len(row.columns) or domain:
            raise ModelError("partitions go with neither a linear part nor a domain")
        else:
            entries = problem.entries.select(problem.entries.owner == 0)
            scales = [entries.scales[scale] for scale in entries.scale]
            functions = [partial(_cost, *pair) for pair in zip(scales, entries.weight)]
            partitions = list(partitions)
            diagram = build_diagram(functions, partitions, row.limit, width, control)
            for i, j in enumerate(row.variables):
                require_cover(problem, j, as_intervals(partitions[i], i), functions[i], row.limit)
        return to_networkx(diagram, [*map(problem.variable_name, row.variables), _LINEAR_LAYER])


def scale_problem(constraint: Any) -> Problem:
    """A problem whose row 0 is the constraint, which must be of a kind that has a diagram."""
    reading = read_constraint(constraint)
    problem = reading.problem.detailed()
    with blaming("constraint", constraint):
        if reading.contradiction:
            raise ModelError(_NO_POINT)
        if 0 not in problem.entries.rows or problem.row_upper[0] == math.inf:
            raise ModelError("it limits no scale term of a free variable, so it has no diagram")
        if 0 in problem.formulas:
            raise ModelError("it has a nonlinear part, so it has no diagram")
    return problem


def _domain(problem: Problem, given: Mapping[str, Sequence[float]]) -> Domain:
    """Names of variables that the constraint does not have are passed over."""
    domain = Domain.box(problem.lower, problem.upper)
    known = [(j, given[name]) for j, name in enumerate(problem.variable_names) if name in given]
    if given and not known:
        raise ModelError("the domain names none of its variables")
    for j, ends in known:
        lower, upper, hole = (*ends, NO_HOLE)[:3]
        domain.lower[j], domain.upper[j] = max(lower, domain.lower[j]), min(upper, domain.upper[j])
        domain.hole[j] = hole
    return domain


def _of_linear_row(
    constraint: Any, given: Mapping[str, Sequence[float]], width: int
) -> nx.MultiDiGraph:
    reading = read_model(constraint.model())
    problem = reading.problem.detailed()
    domain = _domain(problem, given)
    index = next((i for i, owner in enumerate(reading.row_owners) if owner is constraint), None)
    if reading.contradiction or not propagate(
        flatten_rows(problem), problem.entries.table, *domain, 10
    ):
        raise ModelError("no point of the domain meets the model's constraints")
    if index is None:
        raise ModelError("it is not an active constraint of its model")
    rows = np.union1d(rows_with_terms(problem), [index]).astype(np.int64)
    row = linear_rows(problem, rows, domain)[np.searchsorted(rows, index)]
    layers, built = row.diagram(domain.select(row.variables), width)
    if built is None:
        raise ModelError(
            "its variables are fixed or unbounded, or no point meets it: it has no diagram"
        )
    return to_networkx(built.diagram, [*map(problem.variable_name, row.variables[layers])])


def _of_level_sets(problem: Problem, row: ScaleRow, domain: Domain, width: int) -> LevelDiagram:
    if not propagate(flatten_rows(problem), problem.entries.table, *domain, 10):
        raise ModelError(_NO_POINT)
    if row.linear_range(domain)[0] == -math.inf:
        raise ModelError("its linear part can fall without end, so it has no diagram")
    if (diagram := row.diagram(domain, width)) is None:
        raise ModelError(_NO_POINT)
    return diagram


def _cost(scale: Scale, weight: float, x: float) -> float:
    return float(weight * scale.value(np.array([x]))[0])
