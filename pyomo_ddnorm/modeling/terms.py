"""The scale terms.

In each, `x` is a variable, an indexed variable, a slice, or any iterable of linear expressions.
A parameter, like `weights`, is a number, a mutable Param, or one of those for each entry.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import ExternalFunctionExpression, ProductExpression, SumExpression

from pyomo_ddnorm.modeling import units
from pyomo_ddnorm.modeling.arguments import Vector, is_number, numeric
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.nodes import (
    BuiltIn,
    Function,
    NettedScaleTerm,
    Norm,
    Tabulated,
    UsersOwn,
    is_netted,
    power,
)
from pyomo_ddnorm.modeling.tables import Row, rows_for
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.scad import Scad


def l0(x: Any, *, weights: Any = None) -> Any:
    """The number of entries of `x` that are not zero, or the sum of their weights."""
    return _built_in(BuiltIn("l0", L0), x, weights)


def lp(x: Any, p: Any, *, weights: Any = None) -> Any:
    """The sum of |x_i|^p, for p >= 0. With p = 0 it is `l0`."""
    return _built_in(BuiltIn("lp", power), x, weights, p=p)


def scad(x: Any, lam: Any, gamma: Any, *, weights: Any = None) -> Any:
    """Fan and Li's penalty, for lam > 0 and gamma > 2.

    With t = |x_i|, the sum of

        lam t                                                 up to t = lam,
        (2 gamma lam t - t^2 - lam^2) / (2 (gamma - 1))       up to t = gamma lam,
        lam^2 (gamma + 1) / 2                                 beyond.
    """
    return _built_in(BuiltIn("scad", Scad), x, weights, lam=lam, gamma=gamma)


def mcp(x: Any, lam: Any, gamma: Any, *, weights: Any = None) -> Any:
    """Zhang's penalty, for lam > 0 and gamma > 0.

    With t = |x_i|, the sum of

        lam t - t^2 / (2 gamma)     up to t = gamma lam,
        gamma lam^2 / 2             beyond.
    """
    return _built_in(BuiltIn("mcp", Mcp), x, weights, lam=lam, gamma=gamma)


def capped_l1(x: Any, cap: Any, *, weights: Any = None) -> Any:
    """The sum of min(|x_i|, cap), for cap > 0."""
    return _built_in(BuiltIn("capped_l1", CappedL1), x, weights, cap=cap)


def log_sum(x: Any, eps: Any, *, weights: Any = None) -> Any:
    """The sum of log(1 + |x_i| / eps), for eps > 0."""
    return _built_in(BuiltIn("log_sum", LogSum), x, weights, eps=eps)


def piecewise(x: Any, breakpoints: Any, costs: Any, weights: Any = None) -> Any:
    """The sum of a cost that is read from a table, such as a tariff.

    Straight lines join the points (breakpoints[k], costs[k]), and go on at the last slope. A
    repeated breakpoint is a jump, at which the lower cost holds. With no negative breakpoint, the
    table charges |x_i|. The cost must be 0 at 0, and never fall as x_i moves away from 0.

    `breakpoints` and `costs` are each one list for all entries, or one list for each entry.
    """
    vector, function = Vector("piecewise", x), Tabulated()
    rows = rows_for(vector, "breakpoints", breakpoints), rows_for(vector, "costs", costs)
    tables = []
    for entry, places, amounts in zip(vector.entries, *rows):
        if len(places) != len(amounts) or len(places) < 2:
            raise ModelError(
                f"piecewise needs two breakpoints or more, and a cost for each, but {brief(entry)} "
                f"has {len(places)} breakpoints and {len(amounts)} costs"
            )
        tables.append(places + amounts)
    _check(function, vector, tables)
    return _sum(vector, repeat(function), tables, weights)


def scale(x: Any, f: Callable[[float], float] | Any, *, weights: Any = None) -> Any:
    """The sum of f(x_i), for a Python function of one float, or one for each entry.

    f(0) is 0, f never falls as x moves away from 0, and at a jump f takes the lower value.
    """
    vector = Vector("scale", x)
    functions = vector.spread("f", f)
    for entry, function in zip(vector.entries, functions):
        if not callable(function) or hasattr(function, "is_expression_type"):
            raise ModelError(f"scale: f for {brief(entry)} must be a function, not {function!r}")
    wrapped = {id(function): UsersOwn(function) for function in functions}
    return _sum(vector, (wrapped[id(function)] for function in functions), repeat(()), weights)


def norm(x: Any, p: Any, *, weights: Any = None) -> Any:
    """(sum w_i |x_i|^p)^(1/p). With p = 0 it is `l0`, and with p = inf it is max w_i |x_i|.

    It may stand wherever a term may, and be an entry of another term, which then acts on a group.
    """
    vector = Vector("norm", x)
    p = numeric(p, "norm: p")
    if is_number(p) and not p >= 0:
        raise ModelError(f"norm needs p >= 0, not {p:g}")
    factors = [] if weights is None else vector.weights(weights)
    call = NettedScaleTerm if any(map(is_netted, vector.entries)) else ExternalFunctionExpression
    function = Norm(weights is not None, **units.of_norm(p, vector.entries, factors))
    return call((p, *vector.entries, *factors), function)


def _built_in(function: BuiltIn, x: Any, weights: Any, **given: Any) -> Any:
    vector = Vector(function.name, x)
    parameters = [vector.parameter(name, items) for name, items in given.items()]
    by_entry = list(zip(*parameters)) if parameters else [()] * len(vector)
    _check(function, vector, by_entry)
    functions: Iterable[Function] = repeat(function)
    if function.scale is power and units.are_in_use():
        functions = _with_units(function, vector.entries, parameters[0])
    return _sum(vector, functions, by_entry, weights)


def _check(function: BuiltIn | Tabulated, vector: Vector, parameters: Sequence[Row]) -> None:
    """Those that hold Params wait until the model is read."""
    checked = set()
    for entry, values in zip(vector.entries, parameters):
        if all(map(is_number, values)) and values not in checked:
            checked.add(values)
            try:
                function.scale(*values)
            except ValueError as error:
                raise ModelError(f"{error} (at the entry {brief(entry)})") from None


def _with_units(function: BuiltIn, entries: list[Any], powers: list[Any]) -> Iterator[BuiltIn]:
    """|x| has the unit of x. Entries with one unit share a function, as do those with none."""
    by_unit: dict[str, BuiltIn] = {}
    first = next((entry for entry in entries if not is_number(entry)), 0)
    for entry, p in zip(entries, powers):
        like = first if is_number(entry) else entry  # a plain number goes with the others
        unit = units.units_of(like) if is_number(p) and p == 1 else None
        yield by_unit.setdefault(str(unit), replace(function, units=unit))


def _sum(
    vector: Vector, functions: Iterable[Function], parameters: Iterable[Row], weights: Any
) -> Any:
    """One call for each entry. Even with no entries it is an expression, fit for a constraint."""
    with PauseGC():
        calls = [
            (NettedScaleTerm if is_netted(x) else ExternalFunctionExpression)((x, *own), function)
            for x, own, function in zip(vector.entries, parameters, functions)
        ]
        if weights is not None:
            calls = [ProductExpression(pair) for pair in zip(vector.weights(weights), calls)]
    return calls[0] if len(calls) == 1 else SumExpression(calls or [0])
