"""The CUTEst problems that were not tuned on: which they are, and what is told of them."""

from types import SimpleNamespace

import numpy as np

from benchmarks.cutest import problems, report


def test_the_remaining_problems_are_those_of_like_size_that_were_not_tuned_on(monkeypatch):
    sizes = {"ZEBRA": 10_000, "ROSENBR": 2, "HUGE": 10_001, "HS4": 2}
    sources = {name: SimpleNamespace(y0=np.zeros(size)) for name, size in sizes.items()}
    monkeypatch.setattr(problems, "catalogue", lambda *groups: sources)
    assert problems.remaining_names("unconstrained") == ["HS4", "ZEBRA"]
    assert problems.remaining_names("bounded") == ["ROSENBR", "ZEBRA"]


def test_the_totals_name_no_problem():
    def run(solved, evaluations, status=""):
        return {"solved": solved, "evaluations": evaluations, "f": 0.0, "status": status}

    runs = {
        "jaxtrs": {"EASY": run(True, 10, "CONVERGED"), "HARD": run(False, 3000, "MAXITER")},
        "SciPy": {"EASY": run(True, 40), "HARD": run(True, 900)},
    }
    text = report.totals(runs)
    assert "| jaxtrs | 1 of 2 | 0.25 |" in text and "1 MAXITER, unsolved" in text
    assert "EASY" not in text and "HARD" not in text
    assert report.unsolved(runs) == "Not solved by jaxtrs: HARD"
