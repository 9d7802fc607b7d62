"""Failing simulators, on every kind of executor."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtrs import distributed
from tests.distributed.executors import Inline

SQUARE = {"lower": -2, "upper": 2}
STARTS = [[-1.0, 0.5], [1.5, 0.7]]  # the second is where simulations fail


def faulty(fault):
    """‖x − 1‖², with a fault beside the minimum. A closure, so that it travels by value."""

    def simulate(x):
        if x.sum() <= 2.1:
            return np.sum((x - 1) ** 2)
        if fault == "raise":
            raise ArithmeticError("no convergence")
        if fault == "exit":
            sys.exit(3)
        if fault == "hang":
            time.sleep(3)
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        return {"nan": np.nan, "inf": -np.inf, "shape": x, "none": None}.get(fault, -1.0)

    return simulate


def assert_survived(result, reason):
    simulations = result.simulations
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)
    assert_array_equal(simulations.failed, simulations.x.sum(axis=1) > 2.1)
    assert result.nfailed == simulations.failed.sum() > 0
    assert np.isnan(simulations.y[simulations.failed]).all()
    assert all(reason in text for text in simulations.reasons if text is not None)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise", "raised ArithmeticError: no convergence"),
        ("exit", "raised SystemExit"),
        ("nan", "returned NaN"),
        ("inf", "returned infinity"),
        ("shape", "wrong shape (2,)"),
        ("none", "returned NoneType"),
    ],
)
def test_bad_outputs(fault, reason, inline):
    assert_survived(distributed.minimize(faulty(fault), STARTS, executor=inline, **SQUARE), reason)


@pytest.mark.parametrize(("fault", "reason"), [("hang", "was killed"), ("die", "SIGKILL")])
def test_the_default_pool_survives(fault, reason):
    timeout = 0.5 if fault == "hang" else None
    result = distributed.minimize(faulty(fault), STARTS, workers=2, timeout=timeout, **SQUARE)
    assert_survived(result, reason)


def test_a_timeout_also_kills_what_the_simulator_started(tmp_path):
    def simulate(x):
        if x[0] == 0:
            child = subprocess.Popen(["sleep", "60"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()
        return x[0]

    distributed.minimize(simulate, [[0], [1]], workers=1, timeout=1, max_simulations=2)
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_the_default_pool_runs_simulations_side_by_side(tmp_path):
    def simulate(x):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.01)
        return "jax" in sys.modules  # which a forked worker would have

    result = distributed.minimize(simulate, np.eye(3), workers=3, timeout=30, max_simulations=3)
    assert_array_equal(result.simulations.y, 0)


def test_a_simulator_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        distributed.minimize(lambda x: lock.locked(), [0.0])


def test_threads_that_hang_are_abandoned():
    with ThreadPoolExecutor(2) as pool:
        result = distributed.minimize(faulty("hang"), STARTS, executor=pool, timeout=0.3, **SQUARE)
    assert_survived(result, "was abandoned")


def test_a_users_process_pool_that_breaks_is_replaced():
    with loky.ProcessPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="pool broke"):
        result = distributed.minimize(faulty("die"), STARTS, executor=pool, **SQUARE)
    assert_survived(result, "worker died")


def test_an_executor_that_shuts_down_ends_the_search_with_what_it_has():
    class Brief(Inline):
        def submit(self, *args):
            if len(self.points) == 7:
                raise RuntimeError("cannot schedule new futures after shutdown")
            return super().submit(*args)

    result = distributed.minimize(faulty("nan"), STARTS[0], executor=Brief(), **SQUARE)
    assert not result.success and result.nsim == 7 and result.threads[0].status == "executor"


def test_a_simulator_that_always_fails(inline):
    def simulate(x):
        raise OSError(f"no licence, call {len(inline.points)}")

    with pytest.raises(RuntimeError, match=r"simulations failed.*OSError: no licence, call 1\n"):
        distributed.minimize(simulate, 4, lower=[0, 0], upper=1, executor=inline)
    assert len(inline.points) <= 20


@pytest.mark.parametrize("seed", range(5))
def test_a_fifth_of_the_simulations_fail_at_random(seed, inline):
    rng = np.random.default_rng(seed)

    def simulate(x):
        return np.nan if rng.random() < 0.2 else np.arange(1, 6) @ (x - 1) ** 2

    result = distributed.minimize(simulate, np.zeros(5), executor=inline, **SQUARE)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_the_edge_of_a_failing_region_is_not_a_minimum(inline):
    result = distributed.minimize(
        lambda x: np.nan if x[0] > 0.5 else np.sum((x - 1) ** 2), [0, 0], executor=inline
    )
    assert not result.success and result.threads[0].status == "blocked"
    assert result.x[0] == pytest.approx(0.5, abs=1e-4) and not len(result.minima)


def test_the_order_of_finishing_does_not_matter(inline):
    delays = np.random.default_rng(0)

    def simulate(x):
        time.sleep(delays.uniform(0, 0.004))
        return np.nan if x[0] > 1.5 else x**2 - 1

    box = {"lower": [-2, -2], "upper": 2}
    ordered = distributed.least_squares(simulate, 8, executor=inline, **box)
    with ThreadPoolExecutor(8) as pool:
        shuffled = distributed.least_squares(simulate, 8, executor=pool, **box)
        other = distributed.least_squares(simulate, 8, executor=pool, seed=1, **box)
    assert_array_equal(shuffled.simulations.x, ordered.simulations.x)
    assert_array_equal(shuffled.minima, ordered.minima)
    assert not np.array_equal(other.simulations.x[:8], ordered.simulations.x[:8])


@pytest.fixture(scope="module")
def client():
    dask = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        dask.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("fault", "reason"), [("raise", "ArithmeticError"), ("hang", "abandoned"), ("die", "died")]
)
def test_dask(fault, reason, client, tmp_path):
    simulate = faulty(fault)

    def logged(x):
        with open(tmp_path / "log", "a") as log:
            print(x.tolist(), file=log)
        return simulate(x)

    timeout = 0.5 if fault == "hang" else None
    result = distributed.minimize(logged, STARTS, executor=client, timeout=timeout, **SQUARE)
    assert_survived(result, reason)
    assert len((tmp_path / "log").read_text().splitlines()) == result.nsim
