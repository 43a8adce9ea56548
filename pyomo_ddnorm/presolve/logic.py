"""Least sizes and logic, taken out of a problem's rows for a host that keeps them in its domains.

Logic is linear in the counts l0(x), with either sign: a child needs its parent, or not both.
A binary z that switches x is written as l0(x) + idle, where `idle` says that z is 1 while x is 0,
and has z's column. So z's price, and its place in a limit, pass to a term of x.

No idle part is needed if x has a floor. Nor is it if x can leave 0 by a hair at no cost but z's:
every bound on the points at which x is nonzero then holds for their limit too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked, with_entries, with_rows, without_rows
from pyomo_ddnorm.presolve.least_sizes import find_least_sizes, least_size, out_of_gaps
from pyomo_ddnorm.presolve.links import Links, find_links, is_plain_binary
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_SHORT, _FEW = 4, 8  # members, and rows: more than a few short limits are not worth their prices
_ROOM = 1e-9  # of the sizes in a row


@dataclass(frozen=True, eq=False)
class Binaries:
    """The way back: `switched` @ l0(x) is positive for each binary that x turns on.

    The model's own `rows` @ z + `counts` @ l0(x) <= `limits` may ask for more of them.
    """

    columns: Ints
    switched: Any
    rows: Any
    counts: Any
    limits: Floats

    def hold(self, x: Floats) -> bool:
        return bool((self.rows @ x + self.counts @ (x != 0) <= self.limits).all())

    def restore(self, x: Floats) -> None:
        is_nonzero = (x != 0).astype(float)
        x[self.columns] = np.maximum(x, self.switched @ is_nonzero > 0)[self.columns]
        room = self.limits - self.counts @ is_nonzero
        while len(broken := np.flatnonzero(self.rows @ x > room)):
            cells = self.rows[broken].tocoo()
            helps = (cells.data < 0) & (x[cells.col] < 1)
            if not helps.any():
                return
            is_forced = np.bincount(cells.row, helps)[cells.row] == 1
            chosen = cells.col[helps & is_forced]
            x[chosen if len(chosen) else np.bincount(cells.col, helps).argmax()] = 1.0


@dataclass(frozen=True, eq=False)
class Switched:
    """`problem`, in which each x[j] is 0 or has |x[j]| >= least[j], and logic @ l0(x) <= limits."""

    problem: Problem
    least: Floats
    logic: Any
    limits: Floats
    binaries: Binaries | None = None

    @classmethod
    def plain(cls, problem: Problem) -> "Switched":
        no_rows = sparse.csr_array((0, problem.size))
        return cls(problem, np.zeros(problem.size), no_rows, np.zeros(0))

    @property
    def is_plain(self) -> bool:
        return not (self.least.any() or len(self.limits) or self.binaries)


def as_domains(problem: Problem) -> Switched:
    sized = with_only_least_sizes(problem)
    return attempt("bounds/logic", _without_logic, sized) or sized


def with_only_least_sizes(problem: Problem) -> Switched:
    plain = Switched.plain(problem)
    return attempt("bounds/least-sizes", _without_least_sizes, plain) or plain


def _without_least_sizes(plain: Switched) -> Switched | None:
    found = find_least_sizes(plain.problem)
    if not len(found.rows) or (found.lower > found.upper).any():
        return None
    rest = without_rows(replace(plain.problem, lower=found.lower, upper=found.upper), found.rows)
    return replace(plain, problem=rest, least=found.least)


def _without_logic(sized: Switched) -> Switched | None:
    links = find_links(sized.problem)
    if len(links.rows) and (found := _without_links(links, sized.least)):
        return found
    problem = sized.problem
    if len(problem.entries.rows) <= _FEW:
        return None
    rows = np.flatnonzero(_is_logic(problem, np.zeros(problem.size, bool)))
    counts = _counts(problem)[rows]
    if not (short := _is_unpriced(counts)).any():
        return None
    logic, limits = counts[short], problem.row_upper[rows[short]]
    return Switched(without_rows(problem, rows[short]), sized.least, logic, _eased(logic, limits))


def _is_logic(problem: Problem, is_switch: Bools) -> Bools:
    """The rows that hold only counts and switches, and have only an upper limit."""
    entries = problem.entries
    is_logic = np.append(np.isinf(problem.row_lower), False)
    is_logic[:-1] &= abs(problem.rows) @ ~is_switch == 0
    is_logic[entries.owner[~entries.is_count]] = False
    is_logic[list(problem.formulas)] = False
    return is_logic[:-1] & np.isfinite(problem.row_upper)


def _one_sided(problem: Problem, is_switch: Bools) -> Problem:
    """A row of switches that has two limits becomes two rows."""
    has_both = np.isfinite(problem.row_lower) & (abs(problem.rows) @ ~is_switch == 0)
    has_both[[row for row in problem.formulas if row != OBJECTIVE]] = False
    if not has_both.any():
        return problem
    upper_sides = replace(problem, row_lower=np.where(has_both, -np.inf, problem.row_lower))
    return with_rows(upper_sides, -problem.rows[has_both], -np.inf, -problem.row_lower[has_both])


def _counts(problem: Problem) -> Any:
    """The weights of the rows' terms, as a matrix."""
    own = problem.entries.select(problem.entries.owner != OBJECTIVE)
    return sparse.csr_array((own.weight, (own.owner, own.variable)), problem.rows.shape)


def _is_unpriced(logic: Any) -> Bools:
    """A term cannot have a negative weight, so such a row can only be propagated."""
    has_negative = (logic < 0).sum(axis=1) > 0
    is_short = (np.diff(logic.indptr) <= _SHORT) & ~has_negative
    return has_negative | is_short & (is_short.sum() > _FEW)


def _eased(logic: Any, limits: Floats) -> Floats:
    return limits + _ROOM * (abs(logic).sum(axis=1) + np.abs(limits))


def _switches(links: Links) -> Bools:
    """The linked binaries, and those that share a row with them and with no other variable."""
    is_linked = marked(links.problem.size, links.binary)
    cells = abs(links.problem.rows)
    is_shared = (cells @ is_linked > 0) & (cells @ ~is_plain_binary(links.problem) == 0)
    return is_linked | marked(len(is_linked), cells[is_shared].indices)


def _without_links(links: Links, least: Floats) -> Switched | None:
    """None unless the switches have no reward, and appear only in links and in logic."""
    problem, size = links.bounded(), links.problem.size
    is_switch = _switches(links)
    floors = links.select(links.is_floor)
    least = least.copy()
    np.maximum.at(least, floors.variable, least_size(floors.weight, floors.slope))
    least, lower, upper = out_of_gaps(problem, least, problem.lower, problem.upper)
    problem = without_rows(replace(problem, lower=lower, upper=upper), links.rows)
    problem = _one_sided(problem, is_switch)
    is_logic = _is_logic(problem, is_switch)
    is_elsewhere = is_switch[problem.rows[~is_logic].indices].any()
    if is_elsewhere or (problem.linear[is_switch] < 0).any() or (lower > upper).any():
        return None
    rows = np.flatnonzero(is_logic)
    cells, counts, limits = problem.rows[rows], _counts(problem)[rows], problem.row_upper[rows]
    is_priced = ~_is_unpriced(cells + counts)
    prices = sparse.vstack([cells[is_priced], sparse.csr_array([problem.linear * is_switch])])

    pairs = _Pairs(links, is_switch, problem, least)
    # Caps pass a set's fee on to its members' values. As logic they would lose that bound.
    if links.slope.any() and (pairs.has_no_part & (prices.sum(axis=0) > 0)).any():
        return None
    logic, ends = pairs.logic()
    logic = pruned(sparse.vstack([logic, (cells @ pairs.exactly + counts)[~is_priced]]))
    ends = np.r_[ends, limits[~is_priced]]

    rest = without_rows(problem, rows)
    shares = sparse.csr_array(prices @ pairs.evenly)
    idle = shares @ sparse.diags_array(is_switch.astype(float))
    owners = np.append(len(rest.row_upper) + np.arange(is_priced.sum()), OBJECTIVE)
    own_counts = sparse.vstack([counts[is_priced], sparse.csr_array((1, size))])
    terms = pruned(shares - idle + own_counts).tocoo()
    rest = with_rows(rest, pruned(idle)[:-1], -np.inf, limits[is_priced])
    rest = with_entries(rest, L0(), terms.col, terms.data, owners[terms.row])
    is_gone = is_switch & ~pairs.may_idle
    rest = replace(
        rest,
        upper=np.where(is_gone, 0.0, rest.upper),
        integer=rest.integer & ~is_gone,
        linear=np.where(is_gone, 0.0, rest.linear),
    )
    switched = _cells(links.binary, links.variable, 1.0, size)
    binaries = Binaries(np.flatnonzero(is_switch), switched, cells, counts, _eased(cells, limits))
    return Switched(rest, least, logic, _eased(logic, ends), binaries)


class _Pairs:
    """Each switch z beside each variable x that it holds at zero, and z in terms of counts.

    Row z of `exactly` has one count for z, and that of `evenly` shares it among all that equal it.
    """

    def __init__(self, links: Links, is_switch: Bools, rest: Problem, least: Floats) -> None:
        size = self._size = rest.size
        keys, pair = np.unique(links.binary * size + links.variable, return_inverse=True)
        z, x = self._z, self._x = np.divmod(keys, size)
        is_loose = ~marked(size, rest.rows.indices, rest.entries.variable) & ~rest.integer
        is_loose &= (rest.lower < rest.upper) & (least == 0) & (np.bincount(x, minlength=size) == 1)
        self._is_equal = marked(len(keys), pair[links.is_floor]) | is_loose[x]
        equals = np.bincount(z, self._is_equal, size)
        members = np.bincount(z, minlength=size)
        self.may_idle = is_switch & (equals == 0)
        self.has_no_part = self.may_idle & (members != 1)  # it stands for itself

        is_part = self._is_equal | (members[z] == 1)
        z, x = z[is_part], x[is_part]
        first = np.unique(z, return_index=True)[1]
        idle = sparse.diags_array(self.may_idle.astype(float))
        self.exactly = sparse.csr_array(_cells(z[first], x[first], 1.0, size) + idle)
        shares = np.where(equals[z] > 1, (1 - 1e-15) / np.maximum(equals[z], 1), 1.0)
        self.evenly = sparse.csr_array(_cells(z, x, shares, size) + idle)

    def logic(self) -> tuple[Any, Floats]:
        """l0(x) <= z for each pair, z <= l0(x) where they are equal, and z <= 1."""
        excess = pruned(sparse.eye_array(self._size, format="csr")[self._x] - self.exactly[self._z])
        is_needed = (excess > 0).sum(axis=1) > 0
        sums = self.exactly[self.may_idle & ~self.has_no_part]
        rows = sparse.vstack([excess[is_needed], -excess[is_needed & self._is_equal], sums])
        return rows, np.r_[np.zeros(rows.shape[0] - sums.shape[0]), np.ones(sums.shape[0])]


def _cells(rows: Ints, columns: Ints, values: Any, size: int) -> Any:
    return sparse.csr_array((values * np.ones(len(rows)), (rows, columns)), (size, size))
