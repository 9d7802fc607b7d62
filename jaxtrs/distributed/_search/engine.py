"""The rounds of a search: threads ask, the ledger simulates, threads that meet are merged."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxtrs._optional import require
from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._problem.options import Options
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending, ThreadResult
from jaxtrs.distributed._running import LocalPool, Simulator, make_runner
from jaxtrs.distributed._search.ledger import Ledger
from jaxtrs.distributed._search.progress import Progress
from jaxtrs.distributed._search.thread import Settings, Thread
from jaxtrs.distributed._store.store import Store
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.training import TrainingSet


class Engine:
    """Everything that the threads of one call share. Use it in a `with` block."""

    def __init__(
        self,
        simulate: Simulator,
        space: Space,
        options: Options,
        progress: bool,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        checks.function("simulate", simulate)
        self._options, self._seeds = options, np.random.SeedSequence(options.seed)
        self.training = TrainingSet(space)
        self._threads: list[Thread] = []
        self._resources = contextlib.ExitStack()
        timeout, budget = options.timeout, options.max_simulations

        def stand_in(workers: int) -> LocalPool:
            return self._own(LocalPool(simulate, workers, timeout))

        try:
            runner = self._own(make_runner(simulate, options.executor, options.workers, timeout))
            store = None
            if options.store is not None:
                store = self._own(Store(options.store, len(space.box.lower), options.label))
            self._progress = self._own(Progress(progress, budget))
            count = self._progress.count
            self._ledger = Ledger(self.training, runner, store, budget, shape, stand_in, count)
        except BaseException:
            self._resources.close()
            raise

    def _own(self, resource: Any) -> Any:
        self._resources.callback(resource.close)
        return resource

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def stopped(self) -> bool:
        """Whether no more simulations can be had."""
        return self._ledger.stop is not None

    def rng(self) -> np.random.Generator:
        """A new stream of random numbers."""
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def search(
        self,
        starts: Sequence[np.ndarray] | np.ndarray,
        objectives: Sequence[Objective],
        make_hessian: Callable[[], Hessian],
    ) -> list[Thread]:
        """Run a thread from each start, with its objective, until all have ended."""
        settings = Settings(self._options.radius, self._options.xtol, len(starts))
        threads = [
            Thread(self.training, objective, make_hessian, start, settings, self.rng())
            for start, objective in zip(starts, objectives, strict=True)
        ]
        self._threads += threads
        self._run(threads)
        return threads

    def simulate(self, points: Sequence[np.ndarray]) -> None:
        """One round."""
        self._ledger.simulate(points)

    def _run(self, threads: Sequence[Thread]) -> None:
        # Only threads with one and the same objective can merge.
        rivals: dict[int, list[Thread]] = {}
        for thread in self._threads:
            rivals.setdefault(id(thread.objective), []).append(thread)
        live = list(threads)
        while live:
            with arithmetic():
                asked = [thread.ask() for thread in live]
                for group in rivals.values():
                    if len(group) > 1:
                        _merge(group)
            points = [x for t, xs in zip(live, asked, strict=True) if t.ending is None for x in xs]
            live = [thread for thread in live if thread.ending is None]
            self.simulate(points)
            with arithmetic():
                for thread in live:
                    thread.look()
            best = min(thread.value for thread in self._threads)
            self._progress.show(self._ledger.rounds, len(live), best)
            if self.stopped:
                break
        for thread in live:
            assert self._ledger.stop is not None
            thread.end(self._ledger.stop)
        self._ledger.require_success()
        if all(thread.center is None for thread in self._threads):
            raise RuntimeError("The objective is not finite at any start, or at the points around.")

    def outcomes(self) -> tuple[ThreadResult, ...]:
        index = {thread: number for number, thread in enumerate(self._threads)}
        return tuple(self._describe(thread, index) for thread in self._threads)

    def report(self, success: bool) -> dict[str, Any]:
        """The fields that all results share."""
        ledger, simulations = self._ledger, self._ledger.simulations()
        endings = Counter(thread.ending for thread in self._threads if thread.ending is not None)
        lines = [f"{count} {ending}: {ending.message}" for ending, count in endings.most_common()]
        if ledger.nreused:
            lines.append(f"Reused {ledger.nreused} simulations from the store.")
        return {
            "success": success and ledger.stop is None,
            "message": "\n".join([f"Of {len(self._threads)} threads:", *lines]),
            "nsim": len(simulations.x),
            "nfailed": int(simulations.failed.sum()),
            "nreused": ledger.nreused,
            "rounds": ledger.rounds,
            "threads": self.outcomes(),
            "simulations": simulations,
        }

    def _describe(self, thread: Thread, index: dict[Thread, int]) -> ThreadResult:
        assert thread.ending is not None
        if thread.center is None:
            x, y, value = thread.start, np.full(self._ledger.shape or (), np.nan), np.nan
        else:
            (x, y), value = self.training.simulation(thread.center), thread.value
        met = None if thread.merged_into is None else index[thread.merged_into]
        return ThreadResult(x.copy(), y.copy(), value, thread.ending, met)


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """For the search's own work, never the simulator's. Overflow ends as a thread's status."""
    blas = _thread_pools()
    # NumPy and SciPy each bring a pool of BLAS threads, which fight when their calls alternate.
    serial = contextlib.nullcontext() if blas is None else blas.limit(limits=1, user_api="blas")
    with serial, jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@functools.cache
def _thread_pools() -> Any:
    try:
        return require("threadpoolctl", "distributed").ThreadpoolController()
    except ImportError:  # only slower
        return None


def _merge(threads: list[Thread]) -> None:
    """End each thread that has met a better one, or is about to."""
    standing = [t for t in threads if t.center is not None and t.ending in (None, Ending.CONVERGED)]
    standing.sort(key=lambda thread: thread.value)
    places = np.array([thread.u for thread in standing])
    for rank, thread in enumerate(standing):
        distances = np.linalg.norm(places[:rank] - places[rank], axis=1)
        near = np.flatnonzero(distances <= thread.reach)
        for other in (standing[i] for i in near[np.argsort(distances[near], kind="stable")]):
            if other.ending is not Ending.MERGED and thread.leads_to(other):
                thread.end(Ending.MERGED, other)
                break
