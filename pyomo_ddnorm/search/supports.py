"""Heuristics that choose which variables may be nonzero, for any host. None is part of a proof."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem

# The host's own solver, with a limit on its work: a point of a problem with no scale term.
Solver = Callable[[Problem], Floats | None]

_SMOOTHINGS = 0.3, 0.1, 0.02  # of a variable's reach, in each round of reweighting
_CHANCE = 0.6  # against a difference of 1 from a guide
_NOISE, _STEP = 1e-9, 1e-6


def first_points(problem: Problem, solve: Solver, guide: Floats | None = None) -> Iterator[Floats]:
    """Candidates, the cheapest first. Each takes one solve, so a host stops when it has had enough.

    `guide` is a relaxation's point. Without one, the problem is solved without its terms.
    """
    entries = problem.entries
    if guide is None:
        guide = solve(replace(problem, entries=Entries()))
        if guide is None:
            return
        yield guide
    if not len(entries):
        return
    reach = np.maximum(-problem.lower, problem.upper)
    typical = np.abs(guide[entries.variable]).max() or 1.0
    reach = np.where(reach > 0, np.minimum(reach, 10 * typical), 1.0)
    found = False
    for smoothing in None, *_SMOOTHINGS:
        if smoothing is not None:
            moved = solve(_reweighted(problem, np.abs(guide) + smoothing * reach))
            if moved is None:
                break
            guide = moved[: problem.size]
        if (x := solve(_on_support(problem, _cut_down(problem, guide, reach)))) is not None:
            found = True
            yield x
    if not found and (x := solve(_on_support(problem, problem.snap(0 * guide)))) is not None:
        yield x  # change nothing


def least_use(problem: Problem) -> Problem:
    """Minimise what the budgets hold, in place of the objective. A tight one is met sooner so."""
    entries = problem.entries.select(problem.entries.owner != OBJECTIVE)
    return replace(
        problem,
        linear=np.asarray(problem.rows[entries.rows].sum(axis=0), float),
        ridge=np.zeros(problem.size),
        constant=0.0,
        quadratic=None,
        losses=(),
        entries=replace(entries, owner=np.full(len(entries), OBJECTIVE)),
        formulas={row: formula for row, formula in problem.formulas.items() if row != OBJECTIVE},
    )


def neighbourhood(
    problem: Problem, best: Floats, guide: Floats, count: int, random: np.random.Generator
) -> Domain:
    """The points that make the choices of `best`, but for up to `count` of them.

    A choice is an integer's value, or whether a scale variable is zero. Those on which `guide`
    differs are opened first. Then come nonzeros that share a row with them, so that they can swap.
    """
    scaled = np.isin(np.arange(problem.size), problem.entries.variable) & ~problem.integer
    differs = np.where(scaled, (best == 0) != (guide == 0), np.abs(best - guide) > 0.01)
    choices = np.flatnonzero(scaled | problem.integer)
    draws = random.random(problem.size)
    opened = np.zeros(problem.size, bool)
    opened[choices[np.argsort((draws - differs)[choices])[: 2 * count // 3]]] = True
    pattern = abs(problem.rows).sign()
    near = pattern.T @ (pattern @ opened / np.maximum(pattern.sum(axis=1), 1))
    others = choices[~opened[choices] & (best[choices] != 0)]
    opened[others[np.argsort(-(draws * (near + _NOISE))[others])[: count // 3]]] = True
    domain = Domain.box(problem.lower, problem.upper)
    fixed = ~opened & (problem.integer | (scaled & (best == 0)))
    domain.lower[fixed] = domain.upper[fixed] = best[fixed]
    domain.hole[~opened & scaled & (best != 0)] = 0.0
    return domain


def nearby(
    problem: Problem, x: Floats, guide: Floats, share: float, random: np.random.Generator
) -> Problem:
    """With all but a share of its integers fixed as in x, and lines in place of its terms.

    The integers on which `guide` differs tend to stay free. A term in use has its tangent at x.
    The others have chords if they cannot change sign, and else stay at zero.
    """
    entries, lower, upper = problem.entries, problem.lower.copy(), problem.upper.copy()
    choices = np.flatnonzero(problem.integer & (lower < upper))
    urge = np.minimum(np.abs(guide - x), 1.0) + _CHANCE * random.random(problem.size)
    fixed = np.zeros(problem.size, bool)
    fixed[choices[np.argsort(-urge[choices])[int(share * len(choices)) :]]] = True
    scaled = np.isin(np.arange(problem.size), entries.variable)
    lower[scaled & (x > 0)], upper[scaled & (x < 0)] = (
        np.maximum(lower, 0)[scaled & (x > 0)],
        np.minimum(upper, 0)[scaled & (x < 0)],
    )
    fixed |= scaled & (lower < 0) & (upper > 0)
    lower[fixed] = upper[fixed] = x[fixed]
    typical = np.abs(x[entries.variable]).max(initial=0.0) or 1.0
    far = np.where(upper > 0, np.minimum(upper, typical), np.maximum(lower, -typical))
    slopes, heights = _tangents(problem, x)
    unused = (x == 0)[entries.variable] & (far != 0)[entries.variable]
    slopes[unused] = entries.values(far)[unused] / far[entries.variable[unused]]
    return _with_lines(
        replace(problem, lower=lower, upper=upper), entries.variable, slopes, heights
    )


def _tangents(problem: Problem, x: Floats) -> tuple[Floats, Floats]:
    """The slope of each entry at x, and its tangent's height at zero."""
    paid, at = problem.entries.values(x), x[problem.entries.variable]
    rise = (paid - problem.entries.values(x * (1 - _STEP))) / _STEP
    return rise / np.where(at != 0, at, 1.0), paid - rise


def _cut_down(problem: Problem, x: Floats, reach: Floats) -> Floats:
    """Zero the variables that are least used, until each scale constraint holds."""
    entries, x = problem.entries, np.clip(x, problem.lower, problem.upper)
    may_vanish = (problem.lower <= 0) & (problem.upper >= 0)
    x[may_vanish & (np.abs(x) <= _NOISE * reach)] = 0.0
    excess, paid = problem.activities(x) - problem.row_upper, entries.values(x)
    order = np.lexsort(((np.abs(x) / reach)[entries.variable], entries.owner))
    order = order[may_vanish[entries.variable[order]]]
    owner, saved = entries.owner[order], np.append(0.0, np.cumsum(paid[order]))
    before = saved[:-1] - saved[np.searchsorted(owner, owner)]  # by lesser entries of the same row
    x[entries.variable[order[before < np.append(excess, 0.0)[owner] - _NOISE]]] = 0.0
    return x


def _on_support(problem: Problem, x: Floats) -> Problem:
    """With the zeros and signs of x, and each term replaced by its tangent there."""
    entries, scaled = problem.entries, np.isin(np.arange(problem.size), problem.entries.variable)
    lower = np.where(scaled & (x >= 0), np.maximum(problem.lower, 0), problem.lower)
    upper = np.where(scaled & (x <= 0), np.minimum(problem.upper, 0), problem.upper)
    bounded = replace(problem, lower=lower, upper=upper)
    return _with_lines(bounded, entries.variable, *_tangents(problem, x))


def _reweighted(problem: Problem, sizes: Floats) -> Problem:
    """With no integers, and each term as the multiple of |x| that meets it at this size."""
    entries, size = problem.entries, problem.size
    signs = np.where(problem.upper > 0, 1.0, -1.0)
    slopes = entries.values(signs * sizes) / (signs * sizes)[entries.variable]
    split = np.isin(np.arange(size), entries.variable) & (problem.lower < 0) & (signs > 0)
    count, pick = int(split.sum()), sparse.identity(size, format="csr")[split]
    zeros, minus = np.zeros(count), -sparse.identity(count)
    quadratic = problem.quadratic
    if quadratic is not None:
        quadratic = sparse.block_diag([quadratic, sparse.csr_array((count, count))], "csr")
    lifted = replace(
        problem,
        lower=np.append(problem.lower, zeros),
        upper=np.append(problem.upper, zeros + np.inf),
        integer=np.zeros(size + count, bool),
        linear=np.append(problem.linear, zeros),
        ridge=np.append(problem.ridge, zeros),
        quadratic=quadratic,
        rows=sparse.csr_array(sparse.bmat([[problem.rows, None], [pick, minus], [-pick, minus]])),
        row_lower=np.append(problem.row_lower, np.full(2 * count, -np.inf)),
        row_upper=np.append(problem.row_upper, np.zeros(2 * count)),
    )
    columns = np.where(split, size + np.cumsum(split) - 1, np.arange(size))
    return _with_lines(lifted, columns[entries.variable], slopes, 0 * slopes)


def _with_lines(problem: Problem, columns: Ints, slopes: Floats, heights: Floats) -> Problem:
    """With each entry replaced by its height, plus its slope times a column."""
    count = len(problem.row_upper)
    owner = problem.entries.owner % (count + 1)
    lines = sparse.csr_array((slopes, (owner, columns)), (count + 1, problem.size))
    fixed = np.bincount(owner, heights, count + 1)
    return replace(
        problem,
        linear=problem.linear + lines[count:].toarray()[0],
        constant=problem.constant + fixed[count],
        rows=sparse.csr_array(problem.rows + lines[:count]),
        row_upper=problem.row_upper - fixed[:count],
        entries=Entries(),
    )
