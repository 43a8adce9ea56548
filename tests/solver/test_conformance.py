"""Pyomo's own conformance suite, with ddsbc in the place of the solvers that it lists."""

import inspect
import warnings

import pytest
from pyomo.environ import SolverFactory

from pyomo_ddnorm import Ddsbc

with warnings.catch_warnings():  # the suite uses marks that this project does not declare
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

NOT_APPLICABLE = {
    "test_presolve_with_zero_coef": "the NL writer",
    "test_external_function": "the NL writer",
    "test_node_limit": "an option of HiGHS",
}


def cases(group):
    """Each test of a class, without the solver that it was made for."""
    made = [case for case in vars(group).values() if hasattr(case, "place_as")]
    tests = {test.__name__: test for test in (inspect.unwrap(case.place_as) for case in made)}
    return [
        pytest.param(group, test, id=name)
        for name, test in tests.items()
        if name not in NOT_APPLICABLE
    ]


GROUPS = suite.TestSolvers, suite.TestDualSignConvention, suite.TestLegacySolverInterface
CASES = [case for group in GROUPS for case in cases(group)]


def test_the_suite_was_found():
    assert len(CASES) >= 30


@pytest.mark.parametrize(("group", "test"), CASES)
def test_conformance(group, test, monkeypatch):
    # The tests of the classic interface look the solver up under this name.
    monkeypatch.setitem(SolverFactory._cls, "ddsbc_v2", SolverFactory.get_class("ddsbc"))
    # Many tests go on to check the duals of the solvers on this list.
    monkeypatch.setattr(suite, "dual_solvers", [("ddsbc", Ddsbc)], raising=False)
    arguments = ("ddsbc", Ddsbc, None)[: len(inspect.signature(test).parameters) - 1]
    test(group(), *arguments)
