import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtrs import distributed
from tests.distributed.executors import Inline

FORMAT_1 = Path(__file__).with_name("format1.sqlite")


def residuals(x):
    if x[0] > 1.5:
        raise ValueError("too far")
    return x**2 - 1


def search(store, simulate=residuals, starts=6, **options):
    options = {"lower": [-2, -2], "upper": 2, "executor": Inline()} | options
    return distributed.least_squares(simulate, starts, store=store, **options)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"


def test_the_same_call_again_simulates_nothing(store, inline, caplog):
    first, again = search(store), search(store, executor=inline)
    assert not inline.points
    assert (first.nreused, again.nreused) == (0, first.nsim)
    assert_array_equal(again.minima, first.minima)
    assert f"Reusing the {first.nsim} simulations" in caplog.text
    assert f"Reused {first.nsim}" in again.message


def test_simulations_are_read_back_as_arrays(store):
    result, stored = search(store), distributed.read_store(store)
    assert_array_equal(stored.x, result.simulations.x)
    assert_array_equal(stored.failed, stored.x[:, 0] > 1.5)
    assert_array_equal(stored.y[~stored.failed], stored.x[~stored.failed] ** 2 - 1)
    assert "too far" in stored.reasons[np.flatnonzero(stored.failed)[0]]


def test_a_larger_budget_carries_on(store, inline):
    search(store, max_simulations=25)
    resumed, whole = search(store, executor=inline), search(None)
    assert len(inline.points) == whole.nsim - 25
    assert_array_equal(resumed.simulations.x, whole.simulations.x)


def test_other_starts_build_on_the_store_and_can_be_resumed_too(store, inline):
    search(store)
    second = search(store, seed=1)
    assert second.nsim < search(None, seed=1).nsim
    assert_array_equal(search(store, seed=1, executor=inline).minima, second.minima)
    assert not inline.points


def test_pareto_and_rml_resume(store, inline):
    both = (lambda x, y: y[0] ** 2, lambda x, y: (y[0] - 1) ** 2 + y[1] ** 2)
    for executor in (Inline(), inline):
        options = {"store": store, "executor": executor}
        distributed.pareto(residuals, [0.5, 0.5], objectives=both, tradeoffs=3, **options)
        distributed.rml(residuals, [1, 1], 0.1, [0, 0], 0.1, samples=3, **options)
    assert not inline.points


SCRIPT = """
import os, sys
import numpy as np
from jaxtrs import distributed

parent, number = os.getpid(), int(sys.argv[1])

def simulate(x):
    with open("log", "a+") as log:
        print(x.tolist(), file=log, flush=True)
        log.seek(0)
        if len(log.readlines()) >= 20 and not os.path.exists("sent"):
            open("sent", "x").close()
            os.kill(parent, number)
    return x**2 - 1

distributed.least_squares(simulate, 6, lower=[-2, -2], upper=2, store="runs.sqlite", workers=2)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_resumes_after_a_signal(number, store, inline):
    # A shell starts its background jobs with Ctrl-C ignored.
    code = f"import signal; signal.signal(2, signal.default_int_handler)\n{SCRIPT}"
    command = [sys.executable, "-c", code, str(int(number))]
    run = subprocess.run(command, cwd=store.parent, capture_output=True, timeout=120)
    assert run.returncode == -number
    begun = len(store.with_name("log").read_text().splitlines())
    resumed = search(store, lambda x: x**2 - 1, executor=inline)
    whole = search(None, lambda x: x**2 - 1)
    assert resumed.nreused >= begun - 2
    assert len(inline.points) == resumed.nsim - resumed.nreused
    assert_allclose(sorted(resumed.minima.tolist()), sorted(whole.minima.tolist()), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [-2, -2, -2]}, "2 variables, but this one has 3"),
        ({"label": "fine grid"}, "label 'coarse grid'"),
        ({"label": None}, "label 'coarse grid'"),
        ({"simulate": lambda x: np.ones(3), "seed": 1}, r"outputs of shape \(2,\)"),
        ({"simulate": lambda x: np.ones(3), "starts": [0.1, 0.2]}, r"outputs of shape \(2,\)"),
    ],
)
def test_a_store_of_another_problem_is_refused_untouched(change, message, store):
    search(store, label="coarse grid", max_simulations=10)
    before = store.read_bytes()
    with pytest.raises(ValueError, match=message):
        search(store, **{"label": "coarse grid"} | change)
    assert store.read_bytes() == before


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("x,y\n1,2\n"), "not a jaxtrs store"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "not a jaxtrs store"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "format version 2"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "cannot be used"),
    ],
)
def test_a_file_that_is_no_store_is_refused_untouched(spoil, message, store):
    shutil.copy(FORMAT_1, store)
    spoil(store)
    before = store.read_bytes()
    for use in (search, distributed.read_store):
        with pytest.raises(ValueError, match=message):
            use(store)
    assert store.read_bytes() == before
    assert list(store.parent.iterdir()) == [store]


def test_missing_paths(store):
    with pytest.raises(FileNotFoundError, match="no store"):
        distributed.read_store(store)
    with pytest.raises(FileNotFoundError, match="folder"):
        search(store / "runs.sqlite")


def test_a_store_of_nothing_but_failures_is_tried_again(store):
    with pytest.raises(RuntimeError, match="simulations failed"):
        search(store, lambda x: 1 / 0)
    assert search(store).success


def test_format_1_can_be_read_and_resumed(store):
    shutil.copy(FORMAT_1, store)
    stored = distributed.read_store(store)
    assert_array_equal(stored.x, [[0.5, 2], [2, 0], [-1, 0.25]])
    assert_array_equal(stored.y, [[-0.75, 3], [np.nan, np.nan], [0, -0.9375]])
    assert stored.reasons == (None, "returned NaN", None)
    result = search(store, starts=stored.x, label="example")
    assert result.success and result.nreused == 3
