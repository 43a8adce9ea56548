"""The options that a family of solvers needs for true answers, under any of its interfaces."""

from typing import Any

from pyomo_ddnorm.problem.problem import Problem

_ALWAYS: dict[str, dict[str, Any]] = {
    "gurobi": {"IntFeasTol": 1e-8},  # so that less leaks past a binary at 0
}
# Or Gurobi turns SOS1 sets back into rows with a huge M, and reports false optima.
_WITH_SETS = {"gurobi": {"PreSOS1BigM": 1e4, "ImpliedCuts": 0}}


def family_options(family: str, problem: Problem) -> dict[str, Any]:
    return _ALWAYS.get(family, {}) | (_WITH_SETS.get(family, {}) if problem.sos else {})
