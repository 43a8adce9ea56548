"""One response on a design: its loss, and the solves of it, each of which starts from the last."""

import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from pyomo_ddnorm.estimators.design import Design
from pyomo_ddnorm.estimators.penalties import Penalty
from pyomo_ddnorm.modeling.columns import Columns, Radius
from pyomo_ddnorm.modeling.magnitudes import require_ordinary
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.options import require_room
from pyomo_ddnorm.search.result import Result, Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve
from pyomo_ddnorm.solver.log import Log
from pyomo_ddnorm.solver.statistics import Statistics


@dataclass(eq=False)
class Response:
    """`null` is the fit with no feature, `level` was taken off the targets, and `point` is the
    latest fit.
    """

    design: Design
    loss: Loss
    null: Floats
    level: float
    point: Floats

    @classmethod
    def of(
        cls, kind: str, design: Design, y: Floats, intercept: bool, parameter: float = 0.0
    ) -> "Response":
        weights, (samples, size) = design.weights, design.matrix.shape
        null, level = np.zeros(size), 0.0
        if intercept and kind == "logistic":
            null[-1] = logit(weights @ (y > 0))
        elif intercept and kind == "poisson":
            null[-1] = np.log(weights @ y)
        elif intercept and kind == "squared":
            first = y[weights.argmax()]  # so that a constant y leaves exact zeros
            level = float(first + weights @ (y - first))
        elif intercept:
            order, share = np.argsort(y), parameter if kind == "quantile" else 0.5
            level = float(y[order[np.searchsorted(np.cumsum(weights[order])[:-1], share)]])
        if (y - level)[weights > 0].any():
            with np.errstate(over="ignore", invalid="ignore"):
                require_ordinary(float(weights @ (y - level) ** 2), "the spread of y")
        shares = weights / 2 if kind in ("squared", "huber") else weights
        columns, offset = np.arange(size), np.zeros(samples)
        loss = Loss(kind, design.matrix, columns, y - level, shares, offset, parameter)
        return cls(design, loss, null, level, null)

    def noise(self, settings: Settings) -> float:
        """`abs_gap` as a share of the null fit's loss, so that the units of y do not matter."""
        return settings.abs_gap * self.loss.value(self.null)

    def coefficients(self) -> tuple[Floats, float]:
        """Those of the latest fit in the user's units, and its intercept."""
        coefficients, intercept = self.design.in_user_units(self.point)
        return coefficients, intercept + self.level

    def descent(self) -> tuple[Floats, Floats]:
        """Minus the loss's gradient at the null fit, and its curvature along each feature."""
        design, loss = self.design, self.loss
        pulls, bends = loss.derivatives(loss.fit(self.null))
        bend, used = bends.sum(), design.weights > 0
        if loss.kind in ("huber", "quantile") and (value := loss.value(self.null)):
            bend = (pulls[used] ** 2 / design.weights[used]).sum() / (2 * value)  # as for squares
        pulls -= design.has_ones * pulls.sum() * design.weights  # what the intercept would take
        return -(design.matrix.T @ pulls)[: design.features], bend * design.variance

    def problem(
        self, penalty: Penalty, ridge: float, positive: bool
    ) -> tuple[Problem, list[Radius]]:
        """Its last columns are those of the radii, if there are groups."""
        entries, bounds = penalty.terms()
        is_feature = np.arange(len(self.null)) < self.design.features
        plain = Problem.create(
            len(self.null),
            lower=np.where(is_feature & positive, 0.0, -np.inf),
            losses=(self.loss,),
            ridge=np.where(is_feature, ridge / 2, 0.0),
            entries=entries,
            row_upper=bounds,
        )
        return penalty.grouping.applied(plain)

    def solve(
        self, problem: Problem, radii: list[Radius], settings: Settings, verbose: bool
    ) -> Result:
        """The start is feasible, so there is a fit however soon the search stops."""
        require_room(settings, problem)
        starts = (np.r_[x, [radius.at(x) for radius in radii]] for x in (self.point, self.null))
        start = min(filter(problem.is_feasible, starts), key=problem.objective)
        # Under a count the best features change abruptly, so the last fit is one start of many.
        is_near = start[: self.design.features].any() and not problem.entries.is_count.any()
        settings = replace(settings, continues_path=bool(is_near))
        log = Log([sys.stdout] if verbose else [])
        log.model_read(Reading(problem, Columns()), 0.0)
        result = solve(problem, settings, start, observer=log, memory=self.design.memory)
        log.finished(Statistics.of(result, 1, (), 0.0))
        self.point = (start if result.point is None else result.point)[: len(self.null)]
        for column, radius in enumerate(radii, len(self.null)):
            if result.point is not None and result.point[column] == 0:  # rows have a tolerance
                self.point[[j for j, _ in radius.members]] = 0.0
        return result


def solve_each(
    responses: list[Response],
    problems: list[tuple[Problem, list[Radius]]],
    settings: Settings,
    verbose: bool,
) -> list[Result]:
    """Each gets an equal share of the time that is left."""
    results, seconds = list[Result](), settings.time_limit
    for response, problem in zip(responses, problems):
        share = seconds / (len(responses) - len(results))
        own = replace(settings, abs_gap=response.noise(settings), time_limit=share)
        results.append(result := response.solve(*problem, own, verbose))
        seconds = 0.0 if result.status is Status.INTERRUPTED else max(seconds - result.seconds, 0.0)
    return results
