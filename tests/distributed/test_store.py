import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxtrs import distributed
from jaxtrs.distributed._store import pending
from tests.distributed.executors import Inline
from tests.distributed.faults import assert_paired, wait_until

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

parent, number, asynchronous = os.getpid(), int(sys.argv[1]), sys.argv[2] == "True"

def simulate(x):
    with open("log", "a+") as log:
        print(x.tolist(), file=log, flush=True)
        log.seek(0)
        if len(log.readlines()) >= 20 and not os.path.exists("sent"):
            open("sent", "x").close()
            os.kill(parent, number)
    return x**2 - 1

options = {"store": "runs.sqlite", "workers": 2, "asynchronous": asynchronous}
distributed.least_squares(simulate, 6, lower=[-2, -2], upper=2, **options)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("asynchronous", [False, True])
def test_resumes_after_a_signal(number, asynchronous, store, inline):
    # A shell starts its background jobs with Ctrl-C ignored.
    code = f"import signal; signal.signal(2, signal.default_int_handler)\n{SCRIPT}"
    command = [sys.executable, "-c", code, str(int(number)), str(asynchronous)]
    run = subprocess.run(command, cwd=store.parent, capture_output=True, timeout=120)
    assert run.returncode == -number
    begun = len(store.with_name("log").read_text().splitlines())
    resumed = search(store, lambda x: x**2 - 1, executor=inline, asynchronous=asynchronous)
    whole = search(None, lambda x: x**2 - 1)
    assert resumed.nreused >= begun - 2
    assert len(inline.points) == resumed.nsim - resumed.nreused
    assert sorted(resumed.minima.round(4).tolist()) == sorted(whole.minima.round(4).tolist())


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
        (lambda path: execute(path, "PRAGMA user_version = 3"), "format version 3"),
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


def test_a_whole_search_of_format_1_is_built_on(store):
    """The file is that of `search(store)` in version 0.1.0, whose steps were different."""
    shutil.copy(FORMAT_1.with_name("format1-search.sqlite"), store)
    before = distributed.read_store(store)
    result = search(store)
    assert result.success and result.nreused >= 6
    assert sorted(result.minima.round(4).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    assert_array_equal(distributed.read_store(store).x[: len(before.x)], before.x)


def test_a_search_of_version_0_2_0_saves_simulations_although_its_steps_were_different(store):
    t = np.linspace(0, 5, 8)
    data = 3 * np.exp(-0.7 * t) + 0.5 + 0.02 * np.sin(9 * t)
    fit = {"simulate": lambda x: x[0] * np.exp(-x[1] * t) + x[2] - data, "starts": [10, 0.1, 4]}
    shutil.copy(FORMAT_1.with_name("format2-search.sqlite"), store)
    resumed, fresh = (search(path, **fit, lower=0, upper=20) for path in (store, None))
    assert resumed.success and resumed.nsim - resumed.nreused < 0.75 * fresh.nsim
    np.testing.assert_allclose(resumed.x, fresh.x, rtol=1e-5)


def test_results_pickled_by_version_0_2_0_open():
    fit, constrained = pickle.loads(FORMAT_1.with_name("results-0.2.0.pickle").read_bytes())
    assert fit.success and fit.nsim == len(fit.simulations.x) == 25 and "nsim" in repr(fit)
    assert constrained.multipliers[0] == pytest.approx(-0.5, rel=1e-3)
    assert constrained.threads[0].violation == 0


def test_results_pickled_by_version_0_1_0_open():
    result, posterior, front = pickle.loads(FORMAT_1.with_name("results-0.1.0.pickle").read_bytes())
    assert isinstance(result, distributed.Result) and result.nfailed == 5
    assert {thread.status for thread in result.threads} == {"converged", "merged"}
    assert all(thread.message for thread in result.threads)
    assert isinstance(posterior, distributed.Posterior) and posterior.samples.shape == (3, 2)
    assert posterior.misfits is None and "nsim" in repr(posterior)
    assert isinstance(front, distributed.Front) and front.values.shape == (3, 2)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("good_calls", [1, 8, 12])
def test_failures_are_run_again_on_request(good_calls, asynchronous, store):
    def valley(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def outage(x):
        if len(first.points) > good_calls:
            raise OSError("no licence")
        return valley(x)

    first, second, third, fourth = (Inline() for _ in range(4))
    options = {"starts": [-1.2, 1], "asynchronous": asynchronous}
    assert not search(store, outage, executor=first, **options).success
    replayed = search(store, valley, executor=second, **options)
    assert not replayed.success and not second.points and "retry_failed" in replayed.message
    mended = search(store, valley, executor=third, retry_failed=True, **options)
    assert mended.success and mended.fun < 1e-9 and mended.nreused == good_calls
    assert_paired(mended.simulations, valley)
    again = search(store, valley, executor=fourth, **options)
    assert_array_equal(again.x, mended.x)
    assert not fourth.points


def test_failures_that_recur_cost_one_run_each(store, inline):
    first = search(store)
    again = search(store, executor=inline, retry_failed=True)
    assert_array_equal(inline.points, first.simulations.x[first.simulations.failed])
    assert_array_equal(again.minima, first.minima)


WATCHER = """
import os
from jaxtrs.distributed import read_store

while not os.path.exists("stop"):
    if os.path.exists("runs.sqlite"):
        stored = read_store("runs.sqlite")
        assert not len(stored.x) or (stored.y == stored.x**2 - 1).all()
        open("watching", "w").close()
"""


def test_a_thread_and_a_process_watch_the_store(store):
    stop, watching, counts = store.with_name("stop"), store.with_name("watching"), []

    def watch():
        while not stop.exists():
            if store.exists():
                counts.append(len(distributed.read_store(store).x))

    def simulate(x):
        wait_until(lambda: counts and watching.exists())
        return x**2 - 1

    command = [sys.executable, "-c", WATCHER]
    with subprocess.Popen(command, cwd=store.parent) as process, ThreadPoolExecutor(1) as pool:
        try:
            thread = pool.submit(watch)
            result = search(store, simulate, starts=12)
        finally:
            stop.touch()
        thread.result()
    assert process.returncode == 0 and result.success
    assert counts == sorted(counts)
    assert_array_equal(distributed.read_store(store).x, result.simulations.x)


def test_a_reader_that_holds_the_lock_throughout_loses_nothing(store, inline, monkeypatch):
    monkeypatch.setattr("jaxtrs.distributed._store.store._CLOSE_PATIENCE", 0)
    search(store, max_simulations=10)
    with closing(sqlite3.connect(store)) as reader:
        cursor = reader.execute("SELECT * FROM simulations")
        cursor.fetchone()
        result = search(store)
        assert result.success and pending.paths(store)
        assert_array_equal(distributed.read_store(store).x, result.simulations.x)
        search(store, executor=inline)
        assert not inline.points
        cursor.close()
        wait_until(lambda: not pending.paths(store))
        assert reader.execute("SELECT count(*) FROM simulations").fetchone() == (result.nsim,)
    assert_array_equal(distributed.read_store(store).x, result.simulations.x)


@pytest.mark.parametrize("exists", [False, True])
def test_first_calls_race_to_create_the_store(exists, store):
    if exists:
        store.touch()
    barrier = threading.Barrier(6)

    def call(start):
        barrier.wait()
        return search(store, starts=[start / 10, 0], max_simulations=1)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(call, range(6)))
    assert sorted(distributed.read_store(store).x[:, 0]) == [start / 10 for start in range(6)]
