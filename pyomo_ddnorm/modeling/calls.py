"""Reading the calls of our own functions: entries of terms, norms and losses."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression, is_fixed
from scipy import sparse

from pyomo_ddnorm.modeling.absolute import OfSize, Size, Steps, as_size
from pyomo_ddnorm.modeling.arithmetic import (
    is_constant,
    is_noise,
    net_value,
    number,
    value_and_size,
)
from pyomo_ddnorm.modeling.columns import Columns, Radius
from pyomo_ddnorm.modeling.data_matrix import read_only
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form, NormTerm, Term
from pyomo_ddnorm.modeling.losses import LossFunction
from pyomo_ddnorm.modeling.matrices import stack
from pyomo_ddnorm.modeling.nodes import (
    NettedScaleTerm,
    Norm,
    UsersOwn,
    function_of,
    is_netted,
    power,
)
from pyomo_ddnorm.scales.base import Scale, Stretched
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.polyline import Polyline
from pyomo_ddnorm.scales.tariff import on_integers


class CallReader:
    """`read` turns an argument into a `Form`, and `poll` may raise to stop the reading."""

    def __init__(
        self, columns: Columns, read: Callable[[Any], Form], poll: Callable[[], None]
    ) -> None:
        self._columns = columns
        self._read = read
        self._poll = poll
        self._scales: dict[tuple[Any, ...], Scale] = {}
        self._heard: list[Any] = []

    def heard(self) -> list[Any]:
        """The calls that have been read since the last time."""
        calls, self._heard = self._heard, []
        return calls

    def add(self, node: Any, factor: float, form: Form) -> None:
        """Adds factor * node."""
        function, args = node._fcn, node.args
        self._heard.append(node)
        if function.__class__ is LossFunction:
            self._add_loss(node, factor, form)
        elif function.__class__ is Norm:
            self._add_norm(node, factor, form)
        else:
            self._add_entry(node, args[0], self._scale(node), factor, form)

    def add_run(self, nodes: Sequence[Any], factor: float, form: Form) -> bool:
        """Adds calls of one function at once, if they differ only in their entries."""
        entries, *given = zip(*[node.args for node in nodes])
        if not factor or any(len(set(map(id, items))) > 1 for items in given):
            return False
        scale = self._scale(nodes[0])
        self._heard += nodes
        if set(map(type, entries)) == {VarData} and not any(x.fixed for x in entries):
            fields = repeat(factor), repeat(scale), map(self._columns.of, entries), nodes
            form.terms.extend(map(Term._make, zip(*fields)))
        else:
            for node, entry in zip(nodes, entries):
                self._add_entry(node, entry, scale, factor, form)
        return True

    def add_power_of_norm(self, norm: NormTerm, exponent: float, factor: float, form: Form) -> None:
        """norm(x, p)^p is a plain sum."""
        if exponent != norm.p:
            raise ModelError(f"{brief(norm.source)} may be raised to no power but its own p")
        form.add(Form(norm.floor, terms=norm.terms), factor)

    def _scale(self, node: Any) -> Scale:
        function = node._fcn
        parameters = node.args[1:]
        if not native_numeric_types.issuperset(map(type, parameters)):
            parameters = [self._parameter(node, arg) for arg in parameters]
        maker = id(function.function) if function.__class__ is UsersOwn else function.scale
        key = (maker, *parameters)
        if key not in self._scales:
            if function.__class__ is UsersOwn:  # which is checked at hundreds of points
                self._poll()
            try:
                self._scales[key] = function.scale(*map(float, parameters))
            except ValueError as error:
                raise ModelError(f"{error} (at the entry {brief(node.arg(0))})") from error
        return self._scales[key]

    def _parameter(self, node: Any, arg: Any) -> float:
        if not (is_constant(arg) or is_fixed(arg)):
            raise ModelError(f"the parameter {brief(arg)} of {brief(node)} is a variable")
        return number(arg)

    def _add_entry(
        self, node: Any, argument: Any, scale: Scale, weight: float, form: Form, summed: bool = True
    ) -> None:
        """Adds weight * scale(argument). Unless the form's terms are `summed`, that is one term."""
        column = self._columns.free.get(id(argument))
        if column is None:
            netted = node.__class__ is NettedScaleTerm and is_netted(argument)
            if argument.__class__ is not LinearExpression and (size := as_size(argument)):
                if not size.multiple:
                    return
                argument = size.inside
                scale, weight = self._of_size(scale, weight, size)
                if isinstance(function_of(argument), Norm):
                    norm = self._norm(argument, 1.0)
                    if summed and isinstance(scale, Lp) and scale.p == norm.p:
                        return form.add(Form(norm.floor, terms=norm.terms), weight)
                    return self._add_group(node, norm, scale, weight, form)
            affine = self._affine(node, argument)
            linear = affine.nonzeros()
            if not linear:
                level = _constant_argument(argument, affine, netted)
                form.constant += weight * float(scale.value(np.array([level]))[0])
                return
            if netted and is_noise(affine.constant, argument):
                affine = Form.affine(0.0, linear)
            if len(linear) == 1 and affine.constant == 0 and _may_stretch(scale, argument):
                [(column, stretch)] = linear.items()
                scale, weight = _stretched(scale, weight, stretch)
            elif weight:
                column = self._columns.argument(linear, affine.constant, argument, netted)
                if scale.may_jump:
                    self._columns.admit_corners(column, argument)
        if weight and column is not None:
            if isinstance(scale, Polyline) and self._columns.integer[column]:
                scale = on_integers(scale)
            form.terms.append(Term(weight, scale, column, node))

    def _add_group(
        self, node: Any, norm: NormTerm, scale: Scale, weight: float, form: Form
    ) -> None:
        """Adds weight * scale(norm), as a term on a variable that is at least the norm."""
        p, members = norm.p, [(term.column, term.weight) for term in norm.terms]
        is_count = isinstance(scale, L0)
        if not members or is_count and norm.floor:
            form.constant += weight * float(scale.value(np.array([_root(norm.floor, p)]))[0])
        elif p == 0 and not is_count:
            raise ModelError(f"{brief(norm.source)} is a count, which only l0 takes as an entry")
        elif not weight:
            return
        elif len(members) == 1 and not norm.floor and not scale.may_jump:
            scale, weight = _stretched(scale, weight, _root(members[0][1], p))
            form.terms.append(Term(weight, scale, members[0][0], node))
        else:
            if is_count:  # all norms vanish together, and this one needs linear rows only
                p, members = math.inf, [(j, 1.0) for j in sorted({j for j, _ in members})]
            column = self._columns.radius(Radius(norm.source, p, norm.floor, members))
            form.terms.append(Term(weight, scale, column, node))

    def _of_size(self, scale: Scale, weight: float, size: Size) -> tuple[Scale, float]:
        """weight * scale(size), as a term on its inside.

        Only a table or a user's function can differ from side to side. It may jump, so it sees the
        very floats that `value()` gives it.
        """
        if isinstance(scale, Polyline):
            return scale.of_size(size.of), weight
        stretch = abs(size.multiple)
        if isinstance(scale, Custom):
            steps: Steps = ((operator.mul, math.copysign(1.0, size.multiple)),)
            if not size.is_one_product:
                steps, stretch = size.steps, 1.0
            if (key := (scale, steps)) not in self._scales:
                self._scales[key] = Custom(OfSize(scale.function, steps))
            scale = self._scales[key]
        return _stretched(scale, weight, stretch)

    def _affine(self, node: Any, argument: Any) -> Form:
        try:
            form = self._read(argument)
        except ModelError as error:
            raise ModelError(f"{error} (at the entry {brief(argument)})") from error
        if not form.is_affine:
            raise ModelError(
                f"the argument {brief(argument)} of {node.getname()}() is not linear, nor a norm. "
                "Give it a variable of its own, and a constraint that defines it."
            )
        return form

    def _add_norm(self, node: Any, factor: float, form: Form) -> None:
        norm = self._norm(node, factor)
        if norm.p in (0, 1):
            form.add(Form(norm.floor, terms=norm.terms), factor)
        elif not norm.terms:
            form.constant += factor * _root(norm.floor, norm.p)
        elif factor:
            form.norms.append(norm)

    def _norm(self, node: Any, factor: float) -> NormTerm:
        p, entries, weights = node._fcn.split(node.args)
        p = self._parameter(node, p)
        if not p >= 0:
            raise ModelError(f"norm needs p >= 0, not {p:g}")
        scale = power(1.0 if p == math.inf else p)
        inside, floors = Form(), [0.0]
        for entry, given in zip(entries, weights):
            weight = self._parameter(node, given)
            if not 0 <= weight < math.inf:
                raise ModelError(f"the weight of {brief(entry)} in norm() is {weight:g}")
            self._add_entry(node, entry, scale, weight, inside, summed=p < math.inf)
            floors.append(inside.constant)
            inside.constant = 0.0
        floor = max(floors) if p == math.inf else math.fsum(floors)
        return NormTerm(factor, p, floor, inside.terms, node)

    def _add_loss(self, node: Any, factor: float, form: Form) -> None:
        loss = node._fcn.loss(node.args)
        entries = node.args[: len(loss.columns)]
        plain = all(isinstance(entry, VarData) for entry in entries)
        columns = [self._columns.of(entry) for entry in entries] if plain else []
        if plain and len(set(columns)) == len(columns):
            loss = replace(loss, columns=np.array(columns, np.int64))
        else:
            loss = self._substituted(node, loss, entries)
        form.constant += factor * loss.floor
        if all(self._columns.owners[j].fixed for j in loss.columns):
            form.constant += factor * loss.value(np.array(self._columns.lower))
        elif factor and len(loss.target):
            form.losses.append((factor, loss))

    def _substituted(self, node: Any, loss: Any, entries: Sequence[Any]) -> Any:
        """With entries T x + c, the matrix X becomes X T and the offset gains X c."""
        forms = [self._affine(node, entry) for entry in entries]
        change, columns, constants = stack(forms)
        matrix = loss.matrix @ change
        matrix = sparse.csc_array(matrix) if sparse.issparse(matrix) else np.asfortranarray(matrix)
        offset = loss.offset + loss.matrix @ constants
        return replace(loss, matrix=read_only(matrix), columns=columns, offset=offset)


def _root(total: float, p: float) -> float:
    """A norm, from its sum or its peak."""
    return total ** (1 / p) if 0 < p < math.inf else total


def _constant_argument(argument: Any, affine: Form, netted: bool) -> float:
    """As `value()` has it, so that the two agree on whether it is 0."""
    if affine.linear:  # variables that cancel
        return affine.constant
    return net_value(argument, number) if netted else value_and_size(argument, number)[0]


def _may_stretch(scale: Scale, multiple: Any) -> bool:
    """Not if a jump could tell this multiple of x from one product, as 3 / 10 from 0.1 * 3."""
    if not scale.may_jump or multiple.is_variable_type():
        return True
    return multiple.__class__ is MonomialTermExpression and not isinstance(scale, Stretched)


def _stretched(scale: Scale, weight: float, stretch: float) -> tuple[Scale, float]:
    """weight * scale(stretch * x), with the plain scale where there is a way."""
    if stretch == 1 or isinstance(scale, L0):
        return scale, weight
    if isinstance(scale, Lp):
        if abs(scale.p * math.log10(abs(stretch))) > 200:
            raise ModelError(
                f"the factor {stretch:g} overflows or vanishes at the power {scale.p:g}"
            )
        return scale, weight * abs(stretch) ** scale.p
    if isinstance(scale, Polyline):
        return scale.stretched(stretch), weight
    return Stretched(scale, stretch), weight
