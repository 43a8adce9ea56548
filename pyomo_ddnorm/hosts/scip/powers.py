"""SCIP needs x^y as exp(y log x), which has no value unless x is positive."""

from pyomo_ddnorm.problem.formula import nodes, unordered_nodes
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.tape import Tape


def row_with_unsafe_power(problem: Problem) -> int | None:
    """The first row in which the variables' bounds do not keep such a base positive."""
    powers = (node for node in unordered_nodes(*problem.formulas.values()) if node[0] == "^")
    powers_of_variables = [node for node in powers if isinstance(node[2], tuple)]
    ranges = Ranges(Tape({i: node[1] for i, node in enumerate(powers_of_variables)}))
    ranges.forward(problem.lower, problem.upper)
    for power, root in zip(powers_of_variables, ranges.tape.roots):
        if not ranges.low[root] > 0:
            rows = problem.formulas.items()
            return next(i for i, formula in rows if any(node is power for node in nodes(formula)))
    return None
