"""Terms as binaries and pieces, against the functions themselves."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.scad import Scad
from tests.hosts.highs.models import INF, OBJECTIVE, SCALES, make, terms


def formulation(scales, lower, upper, ridge=0.0, **dialect):
    entries = terms(*((scale, [0], 2, OBJECTIVE) for scale in scales))
    problem = make(1, lower=[lower], upper=[upper], ridge=[ridge], entries=entries)
    return Formulation(problem, Domain.box(problem.lower, problem.upper), Dialect(**dialect))


def shortfall(form, x, cuts=()):
    """The true value at x, less the least of the MILP with x fixed."""
    problem = Milp(form, cuts).problem
    problem.lower[0] = problem.upper[0] = x
    rows = LinearConstraint(problem.rows, problem.row_lower, problem.row_upper)
    box = Bounds(problem.lower, problem.upper)
    least = milp(problem.linear, constraints=rows, bounds=box, integrality=problem.integer).fun
    return form.problem.objective(np.array([x], float)) - least


@pytest.mark.parametrize(("lower", "folds"), [(-3, False), (-3, True), (1, False)])
@pytest.mark.parametrize("scales", [*([s] for s in SCALES), SCALES[::2], SCALES[:4]], ids=repr)
def test_it_lies_below_and_meets_the_terms_where_it_was_sharpened(scales, lower, folds):
    """One of the functions jumps at 1, which may be a bound."""
    form = formulation(scales, lower, 4, folds_signs=folds)
    form.spread(100)
    knots = [1.3, 2.2, 1.0, lower / 2 + 0.7]
    for knot in knots:
        form.sharpen_around(np.array([knot]), slack=0.0)
    for x in *knots, lower, 0.9 * lower + 0.2, max(lower, 0), 3.1, 4:
        assert -1e-6 < shortfall(form, x) < (1e-5 if x in knots else INF)


@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_it_lies_below_with_no_bounds(scale):
    form = formulation([scale], -INF, INF)
    form.spread(100)
    form.sharpen_around(np.array([2.0]), slack=0.0)
    assert all(shortfall(form, x) > -1e-6 for x in (-500, -2, 0, 0.3, 2, 7, 1e4))


def test_a_count_takes_one_binary_or_an_sos1_set():
    assert Milp(formulation([L0()], -3, 4, folds_signs=True)).problem.size == 2
    assert Milp(formulation([L0()], -3, INF)).unbounded.tolist() == [0]
    written = Milp(formulation([L0()], -3, INF, folds_signs=True, has_sos=True))
    assert not len(written.unbounded)
    assert written.problem.is_feasible(np.array([1e9, 1, 0]))
    assert not written.problem.is_feasible(np.array([1e-9, 0, 1]))


@pytest.mark.parametrize("scale", [Scad(0.5, 3), Mcp(1, 1.5), Lp(2)], ids=repr)
def test_parabolas_that_are_kept_are_exact(scale):
    form = formulation([scale], -3, 4, folds_signs=True, keeps_parabolas=True)
    written = Milp(form)
    assert form.is_exact
    for x in np.array([[-2.9], [-0.8], [0], [0.2], [1.4]]):
        point = np.append(written.lift(x), 0.0)
        point[-1] = written.problem.activities(point)[0]  # the least top
        assert written.problem.is_feasible(point)
        assert written.problem.objective(point) == pytest.approx(2 * scale.value(x)[0])


def test_a_square_has_tangents():
    form = formulation([L0()], -3, 4, ridge=1.5)
    form.sharpen_between([np.array([-1.2])], error=1e-3)
    assert shortfall(form, -1.2) == pytest.approx(0, abs=1e-6)
    assert all(-1e-6 < shortfall(form, x) < 0.5 for x in (-3, 0, 0.4, 4))


def test_a_cut_on_what_an_entry_pays_lifts_the_chord():
    form = formulation([Lp(0.5)], 0, 4)
    cut = Cut("diagram", np.array([1]), np.array([-1.0]), -1.0)
    assert shortfall(form, 1.0) == pytest.approx(1.0)
    assert shortfall(form, 1.0, [cut]) == pytest.approx(0.0, abs=1e-9)
