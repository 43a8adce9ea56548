"""Why a problem lacks a structure, in the model's own names."""

from pyomo_ddnorm.problem.problem import Problem


def other_loss(problem: Problem) -> str | None:
    """None if all losses are squares."""
    for loss in problem.losses:
        if loss.kind != "squared":
            return f"{problem.objective_name} has a {loss.kind}_loss, and it takes only squares"
    return None
