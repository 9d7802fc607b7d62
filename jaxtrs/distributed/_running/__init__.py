"""Ways to run a batch of simulations. Each tells of every one as soon as it has finished."""

import sys
from concurrent.futures import Executor
from typing import Any

from jaxtrs.distributed._running.dask import DaskRunner
from jaxtrs.distributed._running.executor import ExecutorRunner
from jaxtrs.distributed._running.pool import LocalPool
from jaxtrs.distributed._running.runner import Runner, RunnerBroken
from jaxtrs.distributed._running.worker import Outcome, Simulator

__all__ = ["LocalPool", "Outcome", "Runner", "RunnerBroken", "Simulator", "make_runner"]


def make_runner(
    simulate: Simulator, executor: Any, workers: int | None, timeout: float | None
) -> Runner:
    """The runner for the user's `executor`. Nothing starts until it is given points."""
    if executor is None:
        return LocalPool(simulate, workers, timeout)
    if workers is not None:
        raise ValueError("`workers` sizes the default pool; give it or `executor`, not both.")
    # Whoever holds a Dask client has imported Dask; nobody else should have to.
    dask = sys.modules.get("distributed.client")
    if dask is not None and isinstance(executor, dask.Client):
        return DaskRunner(simulate, executor, timeout)
    if isinstance(executor, Executor):
        return ExecutorRunner(simulate, executor, timeout)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a Dask Client, "
        f"got {type(executor).__name__}."
    )
