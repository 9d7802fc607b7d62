"""The loop of a search: threads ask, the ledger simulates, and threads that meet are merged.

Rounds and the asynchronous search differ in one choice: whether the ledger receives all awaited
simulations before any thread goes on, or only the next.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._problem.options import Options
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending, ThreadResult
from jaxtrs.distributed._running import Dispatcher, Simulator
from jaxtrs.distributed._search.arithmetic import arithmetic
from jaxtrs.distributed._search.ledger import Ledger
from jaxtrs.distributed._search.merging import merge
from jaxtrs.distributed._search.progress import Progress
from jaxtrs.distributed._search.region import Asking, Region, Settings
from jaxtrs.distributed._search.scale import Probes, Scale
from jaxtrs.distributed._search.thread import Thread
from jaxtrs.distributed._store import Archive, Fingerprint, Store
from jaxtrs.distributed._surrogate.hessians import Hessian
from jaxtrs.distributed._surrogate.training import TrainingSet


class Engine:
    """Everything that the threads of one call share. Use it in a `with` block.

    Args:
        shape: That of the simulator's output, if it is known.
        basis: Tells the store which fields the variables stand for, if they are coefficients.
        rows: The constraints, which hold for all threads.
    """

    def __init__(
        self,
        simulate: Simulator,
        space: Space,
        options: Options,
        make_hessian: Callable[[], Hessian],
        shape: tuple[int, ...] | None = None,
        *,
        basis: Fingerprint | None = None,
        rows: Rows | None = None,
    ) -> None:
        checks.function("simulate", simulate)
        self.options, self._make_hessian = options, make_hessian
        self.rows = Rows(()) if rows is None else rows
        self._scale: Scale | None = None
        self._seeds = np.random.SeedSequence(options.seed)
        self.training = TrainingSet(space)
        self.threads: list[Thread] = []
        self._rivals: dict[int, list[Thread]] = {}  # by objective, since only those can merge
        self._ready: list[Thread] = []  # to ask
        self._waiting: list[Thread] = []  # for their simulations
        with contextlib.ExitStack() as resources:

            def own(resource: Any) -> Any:
                return resources.enter_context(contextlib.closing(resource))

            workers = own(Dispatcher(simulate, options.executor, options.workers, options.timeout))
            store = None
            if options.store is not None:
                store = own(Store(options.store, len(space.box.lower), options.label, basis))
            self._archive = Archive(store, options.retry_failed)
            budget = options.max_simulations
            self._progress: Progress = own(Progress(options.progress, budget))
            self._ledger: Ledger = own(
                Ledger(self.training, workers, self._archive, budget, shape, self._progress.count)
            )
            self._resources = resources.pop_all()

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

    def simulate(self, points: Sequence[np.ndarray] | np.ndarray) -> None:
        """Add points to the training set, while no thread is running."""
        self._ledger.request(points)
        self._receive_until(lambda: not self._ledger.awaits(points))

    def measure_scale(
        self, guess: Scale, starts: np.ndarray, objectives: Sequence[Objective]
    ) -> None:
        """Find the scale that threads begin with, at the first start that succeeds."""
        self._scale, training = guess, self.training
        spans_box = len(starts) > 1 and np.all(guess.lengths >= training.space.box.widths)
        if spans_box and self.options.asynchronous:  # it is sure, so none need wait for probes
            self._scale = guess._replace(is_faint=np.ones(training.space.size, bool))
            return

        def first_success() -> int | None:
            numbers = (training.find(x) for x in starts)
            return next((n for n in numbers if n is not None and training.y[n] is not None), None)

        self._ledger.request(starts)
        self._receive_until(lambda: first_success() is not None or not self._ledger.awaits(starts))
        if (first := first_success()) is None or not training.space.size:
            return
        with arithmetic():
            probing = Probes(training, first, objectives, self.rows).measure(guess, guess.sizes)
        try:
            while not self.stopped:
                with arithmetic():
                    points = next(probing)
                self.simulate(points)
        except StopIteration as stop:
            self._scale = stop.value
            training.space = training.space.rescaled(starts[0], stop.value.lengths)

    def start(
        self, starts: Sequence[np.ndarray] | np.ndarray, objectives: Sequence[Objective]
    ) -> list[Thread]:
        """A new thread from each start, with its objective. `run` runs them."""
        crowd = len(starts) + len(self._waiting)
        radii = self.options.radius, self.options.xtol
        settings = Settings(*radii, crowd, self._make_hessian, self.rows)
        threads = []
        for start, objective in zip(starts, objectives, strict=True):
            region = Region(self.training, objective, start, settings, self.rng())
            threads.append(Thread(region, self._scale))
            self._rivals.setdefault(id(objective), []).append(threads[-1])
        self.threads += threads
        self._ready += threads
        return threads

    def resume(self, thread: Thread, search: Asking[Ending]) -> None:
        """Have a thread that has ended go on with another search."""
        thread.follow(search)
        self._ready.append(thread)

    def dismiss(self, threads: Sequence[Thread]) -> None:
        """Leave threads that have ended out of the result. No other may have merged into them."""
        self.threads = [thread for thread in self.threads if thread not in threads]

    def run(self, recruit: Callable[[], None] = lambda: None) -> None:
        """Until all threads have ended. `recruit` is called after each turn, and may start more."""
        while self._ready or self._waiting:
            self._ask()
            recruit()
            if self._waiting and not self._ready:
                self._wait()
            best = min(thread.value for thread in self.threads)
            live = len(self._ready) + len(self._waiting)
            self._progress.show(self._ledger.rounds, live, best)
        self._ledger.require_success()
        if all(thread.center is None for thread in self.threads):
            what = "The objective or a constraint" if self.rows else "The objective"
            raise RuntimeError(f"{what} is not finite at any start, or at the points around.")

    def _ask(self) -> None:
        """Have each ready thread request its next points, or end."""
        ready, self._ready = self._ready, []
        with arithmetic():
            if (stop := self._ledger.stop) is not None:
                for thread in ready:
                    thread.region.look([thread.region.start])  # it may not have begun
                    thread.end(stop)
                return
            for thread in ready:
                thread.ask()
            for objective in {id(thread.region.objective) for thread in ready}:
                merge(self._rivals[objective], busy=set(self._waiting))
        live = [thread for thread in ready if thread.ending is None]
        self._ledger.request(x for thread in live for x in thread.asked)
        self._waiting += live

    def _wait(self) -> None:
        """Until some threads have all their simulations, and are ready again."""
        ledger = self._ledger
        self._receive_until(lambda: not all(ledger.awaits(t.asked) for t in self._waiting))
        waiting, self._waiting = self._waiting, []
        for thread in waiting:
            (self._waiting if ledger.awaits(thread.asked) else self._ready).append(thread)
        with arithmetic():
            for thread in self._ready:
                thread.look()

    def _receive_until(self, is_enough: Callable[[], bool]) -> None:
        if self.stopped or not self.options.asynchronous:
            self._ledger.receive_all()
        while not is_enough():
            self._ledger.receive_next()

    def outcomes(self) -> tuple[ThreadResult, ...]:
        index = {thread: number for number, thread in enumerate(self.threads)}
        return tuple(self._describe(thread, index) for thread in self.threads)

    def report(self, success: bool) -> dict[str, Any]:
        """The fields that all results share."""
        simulations = self._ledger.simulations()
        return {
            "success": success and not self.stopped,
            "message": self._message(),
            "nsim": len(simulations.x),
            "nfailed": int(simulations.failed.sum()),
            "nreused": self._archive.nreused,
            "rounds": self._ledger.rounds,
            "threads": self.outcomes(),
            "simulations": simulations,
        }

    def _message(self) -> str:
        endings = Counter(thread.ending for thread in self.threads if thread.ending is not None)
        lines = [f"Of {len(self.threads)} threads:"]
        lines += [f"{count} {ending}: {ending.message}" for ending, count in endings.most_common()]
        best = min((t for t in self.threads if t.merged_into is None), key=lambda t: t.standing)
        if noise := best.region.noise:
            lines.append(
                f"The objective has noise of about {noise:.1g}, which hides smaller gains."
            )
        if best.findings is not None and best.findings.idle.any():
            names = ", ".join(f"x[{i}]" for i in np.flatnonzero(best.findings.idle))
            lines.append(f"No change of {names} had any effect at the best point.")
        if self._archive.nreused:
            lines.append(f"Reused {self._archive.nreused} simulations from the store.")
        return "\n".join([*lines, self._archive.advice()]).strip()

    def _describe(self, thread: Thread, index: dict[Thread, int]) -> ThreadResult:
        assert thread.ending is not None
        if thread.center is None:
            x, y, value = thread.region.start, np.full(self._ledger.shape or (), np.nan), np.nan
        else:
            (x, y), value = self.training.simulation(thread.center), thread.region.fun
        met = None if thread.merged_into is None else index[thread.merged_into]
        return ThreadResult(x.copy(), y.copy(), value, thread.ending, met, thread.violation)
