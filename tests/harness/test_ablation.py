"""The cases that are written in Pyomo, and the command that switches mechanisms off."""

import itertools

import numpy as np
import pytest

from benchmarks.cases.catalogue import CASES, WRITTEN
from benchmarks.cases.written.case import Written
from benchmarks.cases.written.fits import data, fit
from benchmarks.cli import main
from benchmarks.judging import Run
from benchmarks.solvers.answer import Task
from benchmarks.studies.ablation import Trial, page, solve
from pyomo_ddnorm.mechanisms import Tally
from pyomo_ddnorm.modeling.reader import read_model

SMALL = Written(fit, shape=(20, 8), k=2, signed=False)


def rows(text):
    cells = (line.strip("| ").split(" | ") for line in text.splitlines())
    return {name: rest for name, *rest in cells}


@pytest.mark.parametrize("family", WRITTEN)
def test_each_case_is_read_with_no_slip(family):
    for name, case in WRITTEN[family].items():
        reading = read_model(case.model())
        assert not reading.warnings and not reading.contradiction, name


def test_a_written_case_values_and_checks_points():
    X, y = data(np.random.default_rng(1), 20, 8, true=8)
    x = np.r_[1.0, 0.5, np.zeros(6)]
    assert SMALL.objective(x) == pytest.approx(((X @ x - y) ** 2).sum())
    assert SMALL.infeasibility(x) == 0
    assert SMALL.infeasibility(-x) == 1  # below a bound
    assert SMALL.infeasibility(x + np.eye(8)[7]) == 0.5  # three features for two


def test_another_host_finds_the_optimum_once_the_first_is_off():
    X, y = data(np.random.default_rng(1), 20, 8, true=8)
    fits = (np.linalg.lstsq(X[:, s], y, rcond=None) for s in itertools.combinations(range(8), 2))
    least = min(error[0] for x, error, *_ in fits if (x >= 0).all())
    answer = solve(Task(SMALL, 60), ["method/quadratic"], {})
    assert answer.finished and "method/quadratic" not in answer.details["tallies"]
    assert answer.details["tallies"]["method/highs"].successes
    assert [answer.bound, SMALL.objective(answer.point)] == pytest.approx([least] * 2, rel=2e-4)


def test_the_figures():
    def run(seconds, verdict="closed", **tallies):
        named = {f"cut/{name}": tally for name, tally in tallies.items()}
        return Run("ddsbc", "native", 8, verdict, seconds, details={"tallies": named})

    trials = [
        Trial("a/lost", run(2, x=Tally(5, 2, 0.5)), {"cut/x": run(9, "open")}),
        Trial("a/idle", run(1, x=Tally(1, 0, 0.0), y=Tally(3, 0, 0.0))),
        Trial("b/gained", run(8, "open", x=Tally(1, 1, 7.0)), {"cut/x": run(4)}),
    ]
    table = rows(page(trials, ["cut"]))
    assert table["cut/x"][:6] == ["7", "3", "7.50", "2", "a/lost", "b/gained"]
    assert table["cut/x"][6:] == ["a 2.00x, b 0.50x", "a/lost 4x"]
    assert table["cut/y"] == ["3", "0", "0.00", "0", "-", "-", "-", "-"]
    assert "cut/y" not in rows(page(trials, ["*/x"]))


def test_the_command_counts_a_case_with_no_other_host_as_lost(monkeypatch, capsys):
    monkeypatch.setitem(CASES, "fits/small", SMALL)
    line = "ablate fits/small --mechanisms method --option host=quadratic --seconds 60"
    assert main(line.split()) == 0
    calls, successes, _, tried, lost, *_ = rows(capsys.readouterr().out)["method/quadratic"]
    assert (calls, successes, tried, lost) == ("1", "1", "1", "fits/small")
