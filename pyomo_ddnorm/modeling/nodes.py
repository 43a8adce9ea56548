"""How terms sit in a Pyomo expression: as calls of external functions, which no solver skips."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    AbsExpression,
    ExternalFunctionExpression,
    MonomialTermExpression,
    SumExpression,
)

from pyomo_ddnorm.modeling.arithmetic import is_constant, net_value
from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.tariff import from_table


class Function:
    """What Pyomo asks of an external function. These never change, so clones share them."""

    name: str
    units: Any = None
    argument_units: Sequence[Any] = ()  # of the first arguments. Nothing is asked of the rest.

    def getname(self, *_: Any, **__: Any) -> str:
        return self.name

    def get_units(self) -> Any:
        return self.units

    def get_arg_units(self) -> Sequence[Any]:
        return self.argument_units

    @property
    def _function(self) -> str:
        return self.name

    @property
    def _library(self) -> NoReturn:
        raise ModelError(
            f"the model holds {self.name}(), which only SolverFactory('ddsbc') solves. For other "
            "solvers, apply the transformation 'ddnorm.mip' or 'ddnorm.cuts' first."
        )

    def evaluate_fgh(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(f"{self.name}() offers no derivatives")

    def __deepcopy__(self, _: dict[int, Any]) -> "Function":
        return self


@dataclass(frozen=True, eq=False)
class BuiltIn(Function):
    """One entry of a term. Its arguments are (x, *parameters)."""

    name: str
    scale: Callable[..., Scale]
    units: Any = None

    def evaluate(self, args: Sequence[float]) -> float:
        return float(self.scale(*args[1:]).value(np.array([float(args[0])]))[0])


@dataclass(frozen=True, eq=False)
class Tabulated(Function):
    """One entry of `piecewise`. Its arguments are (x, *breakpoints, *costs)."""

    name = "piecewise"

    @staticmethod
    @lru_cache(maxsize=256)
    def scale(*table: float) -> Scale:
        numbers, count = [float(item) for item in table], len(table) // 2
        return from_table(numbers[:count], numbers[count:])

    def as_written(self, args: Sequence[str]) -> str:
        return f"piecewise({args[0]}, ...)"

    def evaluate(self, args: Sequence[float]) -> float:
        return float(self.scale(*args[1:]).value(np.array([float(args[0])]))[0])


@dataclass(frozen=True, eq=False)
class UsersOwn(Function):
    """One entry of `scale(x, f)`. Its only argument is x."""

    function: Callable[[float], float]
    name = "scale"

    def scale(self) -> Scale:
        return Custom(self.function)

    def evaluate(self, args: Sequence[float]) -> float:
        return float(self.function(float(args[0])))


@dataclass(frozen=True, eq=False)
class Norm(Function):
    """Its arguments are (p, *x), and then one weight for each x if it is `weighted`."""

    weighted: bool
    units: Any = None
    argument_units: Sequence[Any] = ()
    name = "norm"

    def split(self, args: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
        """p, the entries and their weights."""
        count = (len(args) - 1) // (1 + self.weighted)
        return args[0], args[1 : count + 1], args[count + 1 :] or [1.0] * count

    def as_written(self, args: Sequence[str]) -> str:
        p, entries, _ = self.split(args)
        return f"norm([{', '.join(entries)}], {p})"

    def evaluate(self, args: Sequence[float]) -> float:
        p, entries, weights = self.split(args)
        sizes = np.abs(as_floats(entries))
        if p == math.inf:
            return float(np.max(sizes * weights, initial=0.0))
        if p == 0:
            return float((sizes != 0) @ np.array(weights, float))
        unit = sizes.max(initial=0.0) or 1.0
        return float(unit * (power(p).value(sizes / unit) @ weights) ** (1 / p))


def as_floats(values: Sequence[Any]) -> Floats:
    """None, the value of an unset variable, raises as Pyomo expects. numpy would make it NaN."""
    return np.fromiter(map(float, values), float, len(values))


def power(p: float) -> Scale:
    """|x|^p, where p = 0 counts the nonzeros."""
    if not 0 <= p < math.inf:
        raise ValueError(f"lp needs a finite p >= 0, not {p:g}")
    return Lp(p) if p else L0()


class NettedScaleTerm(ExternalFunctionExpression):
    """A call in which an argument that is nothing but the rounding error of a sum counts as 0.

    No pair of floats need make 0.3 x + 0.7 y - 1 exactly 0, let alone many such sums at once.
    """

    __slots__ = ()

    def _apply_operation(self, result: Sequence[float]) -> float:
        netted = [
            net_value(arg, value) and entry if is_netted(arg) else entry
            for arg, entry in zip(self.args, result)
        ]
        return self._fcn.evaluate(netted)


def is_netted(argument: Any) -> bool:
    """False for x, a * x, x - c and x - y, which floats can always make exactly 0."""
    while argument.__class__ is AbsExpression:
        argument = argument.arg(0)
    if argument.__class__ is VarData or is_constant(argument) or argument.is_variable_type():
        return False
    if isinstance(argument, SumExpression) and argument.nargs() == 2:
        return not all(map(_is_unscaled, argument.args))
    return not isinstance(argument, MonomialTermExpression | ExternalFunctionExpression)


def _is_unscaled(part: Any) -> bool:
    if part.__class__ is MonomialTermExpression:
        return part.arg(0).__class__ in (int, float) and abs(part.arg(0)) == 1
    return is_constant(part) or part.is_variable_type()


def function_of(node: Any) -> Function | None:
    """Our function, if the node is a call of one."""
    ours = isinstance(node, ExternalFunctionExpression) and isinstance(node._fcn, Function)
    return node._fcn if ours else None
