"""The costs of a series as the kernels take them, under linear prices and bounds."""

import numpy as np

from pyomo_ddnorm.blocks.segments.arcs import Arcs, Fits
from pyomo_ddnorm.blocks.segments.channels import OBSERVATION, PARABOLA
from pyomo_ddnorm.blocks.segments.newton import Workspace
from pyomo_ddnorm.blocks.segments.observations import TERMS, Observations, as_terms
from pyomo_ddnorm.blocks.segments.series import NONE, Series
from pyomo_ddnorm.losses.table import LOGISTIC, POISSON, SQUARED
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain

# A square gives up this share of itself to take in an error: 2 e |r| <= share r^2 + e^2 / share.
_SHARE = 1e-9


class Costs:
    """`levels` is the series' table, with its channels in the order that the kernels have."""

    def __init__(self, series: Series, observations: Observations, ridge: Floats) -> None:
        times, width = series.levels.shape
        self._is_coupled = observations.is_coupled
        self.levels = series.levels
        self._parabolas = np.zeros(times * width, PARABOLA)
        self._observations = np.zeros(0, OBSERVATION)
        self._first = np.zeros((width, times + 1), np.int64)
        self._rows = np.zeros((0, width + 1))
        self._terms = np.zeros(0, TERMS)
        self._row_times = np.zeros(0, np.int64)
        if self._is_coupled:
            self._read_rows(observations)
            self._parabolas["square"] = self._by_cell(ridge)
        else:
            is_square = observations.terms["kind"] == SQUARED
            self._read_squares(observations.select(is_square), self._by_cell(ridge))
            self._read_others(observations.select(~is_square))

    def arcs(self, slopes: Floats, errors: Floats, box: Domain) -> Arcs:
        """With slopes @ x added, each of which may be off by its error."""
        times, width = self.levels.shape
        parabolas = self._parabolas.copy()
        parabolas["lower"], parabolas["upper"] = self._by_cell(box.lower), self._by_cell(box.upper)
        _add_slopes(parabolas, self._by_cell(slopes), self._by_cell(errors))
        fits = self._fits(parabolas)
        return Arcs(
            reached=np.arange(times) + 1,
            parabolas=parabolas.reshape(times, width),
            observations=self._observations,
            first=self._first,
            fits=fits,
            work=np.zeros(1),
        )

    def _fits(self, parabolas: np.ndarray) -> Fits:
        times, width = self.levels.shape
        rows, terms, row_times = self._rows, self._terms, self._row_times
        if self._is_coupled:
            rows, terms, row_times = self._with_ridge_as_rows(parabolas)
        return Fits(
            rows=rows,
            terms=terms,
            first=np.searchsorted(row_times, np.arange(times + 1)),
            are_squares=bool((terms["kind"] == SQUARED).all()),
            factors=np.zeros((times if self._is_coupled else 0, width + 2, width + 1)),
            factored=np.arange(times),
            space=_workspace(len(rows), width),
        )

    def _by_cell(self, by_column: Floats) -> Floats:
        return np.where(self.levels == NONE, 0.0, by_column[self.levels]).ravel()

    def _read_squares(self, squares: Observations, ridge: Floats) -> None:
        """Each cell's sum of weight (gain x - target)^2 and ridge x^2, about its minimiser."""
        cell, gain, terms = squares.cell, squares.matrix.data, squares.terms
        weight, target, parabolas = (
            terms["weight"],
            terms["target"] - terms["offset"],
            self._parabolas,
        )

        def total(amounts: Floats) -> Floats:
            return np.bincount(cell, amounts, len(ridge)).astype(float)

        square = total(weight * gain * gain) + ridge
        centre = total(weight * gain * target) / np.where(square > 0, square, 1.0)
        fit = gain * centre[cell]
        miss = np.abs(fit - target)
        miss_error = 2 * UNIT * (abs(fit) * (abs(gain) != 1) + abs(target) * (terms["offset"] != 0))
        rounding = (np.bincount(cell, minlength=len(ridge)) + 8) * UNIT
        steepness = 2 * (total(weight * abs(gain) * miss) + ridge * abs(centre))
        constant = total(weight * np.maximum(miss - miss_error, 0.0) ** 2) + ridge * centre**2
        parabolas["square"] = square * (1 - rounding)
        parabolas["slope"] = 2 * (total(weight * gain * (fit - target)) + ridge * centre)
        parabolas["error"] = rounding * steepness + 2 * total(weight * abs(gain) * miss_error)
        parabolas["constant"] = constant * (1 - rounding)
        parabolas["centre"] = parabolas["level"] = centre

    def _read_others(self, others: Observations) -> None:
        """By channel and then by time, so that those of a segment lie together."""
        times, width = self.levels.shape
        cell, terms = others.cell, others.terms
        place = cell % width * times + cell // width
        order = np.argsort(place, kind="stable")
        self._observations = np.zeros(len(terms), OBSERVATION)
        for name in TERMS.names or ():
            self._observations[name] = terms[name][order]
        self._observations["coefficient"] = others.matrix.data[order]
        starts = times * np.arange(width)[:, None] + np.arange(times + 1)
        self._first = np.searchsorted(place[order], starts)

        best_fit = np.where(terms["kind"] == LOGISTIC, 0.0, terms["target"])
        is_count = terms["kind"] == POISSON
        best_fit[is_count] = np.log(best_fit[is_count] + 0.5)
        self._parabolas["level"][cell] = (best_fit - terms["offset"]) / others.matrix.data

    def _read_rows(self, observations: Observations) -> None:
        """The channel whose coefficients vary least comes first, as an intercept does."""
        width, terms = self.levels.shape[1], observations.terms.copy()
        cells = observations.matrix.tocoo()
        fits = np.zeros((len(terms), width))
        fits[cells.row, cells.col % width] = cells.data
        with np.errstate(invalid="ignore"):
            order = np.argsort(abs(fits).std(axis=0) / abs(fits).mean(axis=0), kind="stable")
        self.levels = self.levels[:, order]
        target = terms["target"] - terms["offset"]
        error = 2 * UNIT * abs(target) * ((terms["offset"] != 0) & (terms["kind"] == SQUARED))
        lost = terms["weight"] * error**2 / _SHARE
        np.subtract.at(self._parabolas["constant"], observations.cell, lost)
        terms["weight"] *= 1 - 2 * _SHARE * (error > 0)
        self._rows, self._terms = np.column_stack([fits[:, order], target]), terms
        self._row_times = observations.cell // width

    def _with_ridge_as_rows(self, parabolas: np.ndarray) -> tuple[Floats, np.ndarray, Ints]:
        """All rows by time. A parabola with a square becomes one, and keeps only a constant."""
        width, cells = self.levels.shape[1], np.flatnonzero(parabolas["square"])
        curved = parabolas[cells]
        square = curved["square"]
        centre = -curved["slope"] / (2 * square)
        pull = curved["error"] + 4 * UNIT * abs(curved["slope"])  # what is left of the slope
        lost = square * centre**2 + pull * abs(centre) + pull**2 / (_SHARE * square)
        parabolas["constant"][cells] = (curved["constant"] - lost) * (1 + 8 * UNIT)  # it is <= 0
        for name in ("square", "slope", "error"):
            parabolas[name][cells] = 0.0

        rows = np.r_[self._rows, np.column_stack([np.eye(width)[cells % width], centre])]
        added = as_terms(len(cells), kind=SQUARED, target=centre, weight=square * (1 - _SHARE))
        row_times = np.r_[self._row_times, cells // width]
        order = np.lexsort((rows[:, 0] == 0, row_times))
        return np.ascontiguousarray(rows[order]), np.r_[self._terms, added][order], row_times[order]


def _add_slopes(parabolas: np.ndarray, slopes: Floats, errors: Floats) -> None:
    """slope x = slope (x - centre) + slope centre."""
    if not (slopes.any() or errors.any()):
        return
    centre = parabolas["centre"]
    moved = slopes * centre
    rounding = 4 * UNIT * (abs(moved) + abs(parabolas["constant"]))
    parabolas["constant"] += moved - 1.01 * errors * abs(centre) - rounding
    parabolas["slope"] += slopes
    parabolas["error"] += 1.01 * errors + 2 * UNIT * abs(parabolas["slope"])


def _workspace(count: int, width: int) -> Workspace:
    free = np.zeros(width + 1, PARABOLA)
    free["lower"], free["upper"] = -np.inf, np.inf
    return Workspace(
        rows=np.zeros((count, width + 1)),
        moving=np.zeros(count, OBSERVATION),
        drift=np.zeros(count),
        factor=np.zeros((width + 2, width + 1)),
        gradient=free[:width],
        line=free[width:],
        zeros=np.zeros(width + 1),
        scratch=np.zeros((3, width + 1)),
    )
