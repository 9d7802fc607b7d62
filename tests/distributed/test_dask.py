"""Workers that die, leave and hang, on real local Dask clusters."""

import contextlib
import ctypes
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtrs import distributed
from jaxtrs.distributed._running import dask as dask_runner
from tests.distributed.faults import (
    SQUARE,
    STARTS,
    assert_paired,
    assert_survived,
    faulty,
    wait_until,
)

pytestmark = pytest.mark.slow
dask = pytest.importorskip("distributed")
config = pytest.importorskip("dask.config")

ALLOWED_FAILURES = 1  # fewer than Dask's default, since each costs a new process


@contextlib.contextmanager
def cluster_of(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options["scheduler_kwargs"] = {"allowed_failures": ALLOWED_FAILURES, "dashboard": False}
    with (
        # Or a cluster on a busy machine might close the nanny of a worker that is slow to return.
        config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        dask.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        dask.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def shared_client():
    with cluster_of(2) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """Two workers, which their nannies replace when they die."""
    shared_client.wait_for_workers(2)
    return shared_client


@pytest.fixture
def bare():
    """A client without workers, and a function that starts one without a nanny."""
    processes = []
    with cluster_of(0) as client:

        def add_worker():
            command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny"]
            options = ["--nthreads", "1", "--no-dashboard", "--host", "127.0.0.1"]
            command += [*options, client.scheduler.address]
            processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

        yield client, add_worker
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(1)
    yield pool.submit
    pool.shutdown(wait=False)


def logged(simulate, path):
    def with_log(x):
        with open(path, "a") as log:
            print(x.tolist(), file=log)
        return simulate(x)

    return with_log


def test_an_error_is_the_points_own_and_is_not_repeated(client, tmp_path):
    simulate = logged(faulty("raise"), tmp_path / "log")
    result = distributed.minimize(simulate, STARTS, executor=client, **SQUARE)
    assert_survived(result, "ArithmeticError")
    assert len((tmp_path / "log").read_text().splitlines()) == result.nsim


def test_a_timeout_leaves_the_simulator_in_its_task(client):
    def simulate(x):
        assert dask.get_worker().get_current_task() and "jax" not in sys.modules
        return x - 1

    result = distributed.least_squares(simulate, [0.0], executor=client, timeout=100)
    assert result.success
    assert_paired(result.simulations, lambda x: x - 1)


def test_large_outputs_do_not_pass_through_the_scheduler(client):
    def simulate(x):
        return np.random.default_rng(0).random(500_000) + x[0]

    counters, read = [], dask.comm.tcp.from_frames

    async def counting(frames, **options):
        message = await read(frames, **options)
        if not (isinstance(message, dict) and "data" in message):  # the reply to a fetch
            counters.append(sum(len(frame) for frame in frames))
        return message

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dask.comm.tcp, "from_frames", counting)  # the scheduler is in this process
        starts = np.arange(4.0)[:, None]
        result = distributed.least_squares(simulate, starts, executor=client, max_simulations=4)
    assert_paired(result.simulations, simulate)
    assert 0 < sum(counters) < result.simulations.y[0].nbytes / 10


def test_workers_that_hang_for_good_are_restarted(monkeypatch):
    monkeypatch.setattr(dask_runner, "_RESTART_GRACE", 0)

    def simulate(x):
        return time.sleep(3600) if x[0] == 0 else x[0] - 5

    with cluster_of(1) as client:
        result = distributed.least_squares(simulate, [[0], [4]], executor=client, timeout=1)
    assert result.success and result.nfailed == 1
    assert "timed out" in result.simulations.reasons[0]


def test_a_point_that_kills_its_workers_fails_alone_after_a_few_runs(client, tmp_path):
    def simulate(x):
        return os.kill(os.getpid(), signal.SIGKILL) if x[0] == 0 else x[0]

    starts, log = np.arange(6.0)[:, None], tmp_path / "log"
    result = distributed.minimize(logged(simulate, log), starts, executor=client, max_simulations=6)
    assert result.simulations.failed.tolist() == [True] + 5 * [False]
    assert "died" in result.simulations.reasons[0]
    assert 1 < log.read_text().count("[0.0]") <= 2 * (ALLOWED_FAILURES + 1)


@pytest.mark.parametrize("leaving", ["retired", "wall time"])
def test_a_worker_leaves_and_the_search_waits_for_another(
    leaving, bare, background, tmp_path, caplog
):
    (client, add_worker), mark, store = bare, tmp_path / "pid", tmp_path / "runs.sqlite"

    def simulate(x):
        if not mark.exists():
            mark.write_text(str(os.getpid()))
            time.sleep(3600)
        return x**2 - 4

    add_worker()
    client.wait_for_workers(1)
    search = background(distributed.least_squares, simulate, [1.0], executor=client, store=store)
    wait_until(lambda: mark.exists() and mark.read_text())
    if leaving == "retired":
        client.retire_workers(list(client.nthreads()))
    else:
        os.kill(int(mark.read_text()), signal.SIGKILL)
    wait_until(lambda: "has no workers" in caplog.text)
    add_worker()
    assert_allclose(search.result(120).x, 2, atol=1e-5)
    assert_paired(distributed.read_store(store), lambda x: x**2 - 4)


def test_a_worker_given_up_for_dead_cannot_spoil_a_later_point(bare, background, tmp_path):
    (client, add_worker), store = bare, tmp_path / "runs.sqlite"
    mark, pipe, woke = tmp_path / "address", tmp_path / "pipe", tmp_path / "woke"
    os.mkfifo(pipe)

    def simulate(x):
        if not mark.exists():
            mark.write_text(dask.get_worker().address)
            ctypes.PyDLL(None).open(bytes(pipe), os.O_RDONLY)  # blocks, and holds the GIL
            woke.touch()
        elif x[0] != 1 and not woke.exists():  # a later round
            os.close(os.open(pipe, os.O_WRONLY))
            time.sleep(0.5)
        return x**2 - 4

    async def give_up(address, dask_scheduler):
        await dask_scheduler.remove_worker(address, stimulus_id="no heartbeat")

    add_worker()
    add_worker()
    client.wait_for_workers(2)
    search = background(distributed.least_squares, simulate, [1.0], executor=client, store=store)
    wait_until(lambda: mark.exists() and mark.read_text())
    client.run_on_scheduler(give_up, mark.read_text())
    assert_allclose(search.result(120).x, 2, atol=1e-5)
    assert woke.exists()
    assert_paired(distributed.read_store(store), lambda x: x**2 - 4)


def test_a_client_that_closes_ends_the_search_with_what_it_has(bare, background, tmp_path):
    (client, add_worker), mark = bare, tmp_path / "begun"

    def simulate(x):
        if x[0] != 1:
            mark.touch()
            time.sleep(3600)
        return x

    add_worker()
    search = background(distributed.least_squares, simulate, [1.0], executor=client)
    wait_until(mark.exists)
    client.close()
    result = search.result(120)
    assert not result.success and result.nsim == 1 and result.threads[0].status == "executor"


def test_a_basis_goes_once_to_each_worker_even_to_one_that_joins_later(bare, monkeypatch):
    client, add_worker = bare
    prior = distributed.pca(np.random.default_rng(0).normal(size=(6, 10_000)), 3)
    sizes, submit = [], client.submit

    def measured_submit(task, *arguments, **options):
        if not sizes:
            add_worker()
        sizes.append(len(pickle.dumps(arguments)))
        return submit(task, *arguments, **options)

    monkeypatch.setattr(client, "submit", measured_submit)
    result = distributed.rml(
        lambda field: field[-2:],
        prior.mean,
        prior.covariance,
        [0, 1],
        1,
        samples=2,
        executor=client,
    )
    assert result.success and max(sizes) < 1000
    assert_allclose(result.outputs, result.samples[:, -2:])
    (plugins,) = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    assert not any(name.startswith("jaxtrs") for name in plugins)
