"""Moves of single switches, and of groups, ranked on a `Face`."""

from collections.abc import Iterator

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.groups import Groups
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.search.points import tableau
from pyomo_ddnorm.search.points.face import Face
from pyomo_ddnorm.search.points.patterns import LEAST_GAIN, Move

MOST_IN_USE = 500  # variables in one tableau
_CANDIDATES = 60  # beside them, and one more for each
_TRIALS = 5
_MOST_CELLS = 4e6  # of a matrix over all candidates
_FAR = 1e50  # stands for no bound


def switch_moves(face: Face, barred: Bools, is_exact: bool) -> Iterator[Move]:
    """Descents on tableaus of more and more carefully chosen candidates, then single moves."""
    x = face.x
    used = np.flatnonzero(face.is_chosen & (x != 0))
    unused = np.flatnonzero(face.is_chosen & (x == 0) & ~barred)
    if not len(used) + len(unused):
        return
    most = min(MOST_IN_USE, int(_MOST_CELLS) // (face.order + 1) + 1)  # each has a dense column
    is_whole = len(used) <= most
    if not is_whole:  # the smallest are the likeliest to move
        used = np.sort(used[np.argsort(np.abs(x[used]))[:most]])
    count = _CANDIDATES + len(used)
    has_all = len(unused) <= count
    chosen = np.union1d(used, unused if has_all else _steepest(face, used, unused, count))
    face.eliminate(chosen)
    table = _Tableau(face, chosen)
    yield from table.descent(is_final=is_exact and is_whole and has_all)
    cells = (len(used) + face.order) * len(unused)
    if not (has_all or face.work.is_quick) and 0 < cells <= _MOST_CELLS:
        table = _Tableau(face, np.union1d(used, _best_swaps(face, used, unused, count // 2)))
        yield from table.descent(is_final=False)
    if not is_exact:
        yield from table.single_moves()


def _steepest(face: Face, used: Ints, unused: Ints, count: int) -> Ints:
    """With the neighbours of those in use, to which a change in a series may move."""
    problem, slopes = face.patterns.problem, face.slopes[unused]
    may_move = np.where(slopes > 0, problem.lower[unused] < 0, problem.upper[unused] > 0)
    lengths = np.sqrt(np.abs(face.expansion.diagonal()[unused]))
    pulls = np.abs(slopes) * may_move / np.where(lengths.all(), lengths, 1.0)
    pulls[~face.patterns.is_switch[unused]] = np.inf
    if face.order:
        pulls[np.isin(unused, used + 1) | np.isin(unused, used - 1)] = np.inf
    return unused[np.argpartition(-pulls, count)[:count]]


def _best_swaps(face: Face, used: Ints, unused: Ints, count: int) -> Ints:
    """Those that gain most in place of one in use, and those that gain most beside them all."""
    patterns = face.patterns
    droppable = np.flatnonzero(patterns.may_vanish[used])
    costs, gains = face.gains(used, list(droppable[:, None]), unused)
    costs[:-1] -= patterns.by_variable(patterns.paid(face.x) * patterns.is_priced)[used[droppable]]
    swaps = (gains - costs[:, None])[:-1].max(axis=0, initial=-np.inf)
    best = [np.argpartition(-scores, count)[:count] for scores in (swaps, gains[-1])]
    return unused[np.concatenate(best)]


class _Tableau:
    """The arrays that the compiled moves take, over the `chosen` variables."""

    def __init__(self, face: Face, chosen: Ints) -> None:
        self._face, self._chosen = face, chosen
        patterns, problem, entries = face.patterns, face.patterns.problem, face.patterns.entries
        hessian = face.hessian(chosen, chosen)
        self._hessian = np.ascontiguousarray((hessian + hessian.T) / 2)
        own = entries.of_variables(chosen)
        owner, weight = entries.owner[own], patterns.weights[own]
        # A budget that shrinking can meet has a multiplier. The others are kept by counting.
        prices = np.append(np.maximum(face.multipliers, 0.0), 1.0)[owner]
        budget = np.where(prices > 0, tableau.NONE, owner)
        first = np.searchsorted(entries.variable[own], np.append(chosen, problem.size))
        self._charges = tableau.Charges(
            entries.table, first, entries.scale[own], prices * weight, budget, weight
        )
        self._room = problem.row_upper + problem.row_tolerance / 2 - face.activities

    def descent(self, is_final: bool) -> Iterator[Move]:
        """Where the model's own descent ends, unless that gains nothing."""
        face = self._face
        x, _, gain = self._run(max(face.work.products_left, 1e6))
        has_new_zeros = not np.array_equal(x == 0, face.x[self._chosen] == 0)
        if has_new_zeros or gain > LEAST_GAIN * abs(face.value):
            start = face.x.copy()
            start[self._chosen] = x
            yield Move(start, is_final=is_final and not face.work.is_over)

    def single_moves(self) -> Iterator[Move]:
        ranking, chosen = self._run(0.0)[1], self._chosen
        for j in np.argsort(-ranking.gain, kind="stable")[:_TRIALS]:
            if ranking.gain[j] > -np.inf:
                start = self._face.x.copy()
                start[chosen[j]] = ranking.target[j]
                if ranking.partner[j] != tableau.NONE:
                    start[chosen[ranking.partner[j]]] = 0.0
                yield Move(start)

    def _run(self, most_products: float) -> tuple[Floats, tableau.Ranking, float]:
        face, chosen, problem = self._face, self._chosen, self._face.patterns.problem
        bounds = np.maximum(problem.lower[chosen], -_FAR), np.minimum(problem.upper[chosen], _FAR)
        least = face.patterns.least[chosen]
        model = tableau.Model(
            self._hessian, face.slopes[chosen], face.x[chosen], *bounds, least, self._room.copy()
        )
        size = len(chosen)
        ranking = tableau.Ranking(np.empty(size), np.empty(size), np.empty(size, np.int64))
        least_gain = 10 * LEAST_GAIN * abs(face.value) + 1e-100
        gain, products = tableau.descend(self._charges, model, ranking, least_gain, most_products)
        face.work.add(products, calls=3)
        return model.x, ranking, gain


def group_moves(face: Face, groups: Groups, barred: Bools) -> Iterator[Move]:
    """Adds, drops and swaps of whole groups, each of which has one switch."""
    patterns, x = face.patterns, face.x
    switches = np.flatnonzero(patterns.is_switch)
    inside = np.flatnonzero((x[switches] != 0) & patterns.may_vanish[switches])
    outside = np.flatnonzero((x[switches] == 0) & ~barred[switches])
    if (gains := _group_gains(face, groups, inside, outside)) is None:
        return
    dropped, added = switches[inside], switches[outside]
    _charge_terms(face, gains, dropped, added)
    targets = patterns.signed(np.ones(len(x)), face.slopes)
    for flat in np.argsort(-gains, axis=None, kind="stable")[: 2 * _TRIALS]:
        out, into = divmod(flat, gains.shape[1])
        if gains[out, into] > -np.inf:
            start = x.copy()
            start[dropped[out : out + 1]] = 0.0
            start[added[into : into + 1]] = targets[added[into : into + 1]]
            yield Move(start)


def _group_gains(face: Face, groups: Groups, inside: Ints, outside: Ints) -> Floats | None:
    """Of each swap, without the terms. The last row drops none, and the last column adds none.

    What a group gains is taken as the sum of what its members would gain alone.
    """
    x = face.x
    used = np.flatnonzero(face.is_chosen & (x != 0))
    entering = [groups.members[g] for g in outside]
    candidates = np.flatnonzero(marked(len(x), *entering) & (x == 0))
    if (len(used) + face.order) * (len(used) + len(candidates)) > _MOST_CELLS:
        return None
    face.eliminate(used)
    places = [np.flatnonzero(np.isin(used, groups.members[g])) for g in inside]
    costs, alone = face.gains(used, places, candidates)
    by_variable = np.zeros((len(alone), len(x)))
    by_variable[:, candidates] = alone
    gains = np.zeros((len(alone), len(outside) + 1))
    for g, members in enumerate(entering):
        gains[:, g] = by_variable[:, members].sum(axis=1)
    gains[-1, -1] = -np.inf
    return gains - costs[:, None]


def _charge_terms(face: Face, gains: Floats, dropped: Ints, added: Ints) -> None:
    """Subtract the prices, and rule out what breaks a budget. A broken one leaves only drops."""
    patterns, problem, entries = face.patterns, face.patterns.problem, face.patterns.entries

    def usage(owner: int, switches: Ints) -> Floats:
        return np.append(
            patterns.by_variable(patterns.weights * (entries.owner == owner))[switches], 0.0
        )

    gains += usage(OBJECTIVE, dropped)[:, None] - usage(OBJECTIVE, added)
    room = problem.row_upper + problem.row_tolerance - face.activities
    broken = entries.rows[room[entries.rows] < 0]
    if len(broken):
        freed = sum(usage(row, dropped) for row in broken)
        gains[:, :-1] = -np.inf
        gains[:, -1] = np.where(freed > 0, gains[:, -1] / freed, -np.inf)
        return
    for row in entries.rows:
        gains[usage(row, added) - usage(row, dropped)[:, None] > room[row]] = -np.inf
