"""The code that runs beside the simulator.

The local pool and Dask send this module to their workers by value, so that those need not import
JAX. It must import nothing from jaxtrs.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, cast

import numpy as np

Simulator = Callable[[np.ndarray], Any]
Outcome = np.ndarray | str  # the output, or why there is none

_LONGEST_ALARM = 1e8  # seconds; some systems refuse more


class OnField:
    """A simulator of fields, as one of their coefficients.

    The basis is large, so a runner sends it once to each worker, or not at all.
    """

    def __init__(self, simulate: Simulator, mean: np.ndarray, factor: np.ndarray) -> None:
        self.simulate, self._mean, self._factor = simulate, mean, factor

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        return self._mean + coefficients @ self._factor

    def __call__(self, coefficients: np.ndarray) -> Any:
        return self.simulate(self.field(coefficients))


def attempt(simulate: Simulator, x: np.ndarray) -> Outcome:
    """Simulate `x`. An error comes back as text, which unlike an exception always pickles."""
    try:
        output = simulate(np.array(x))  # a copy, which the simulator is free to change
    except (Exception, SystemExit) as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[1:])
        return f"raised {type(error).__name__}: {error}\n{frames}".rstrip()
    try:
        y = np.array(output)
    except (TypeError, ValueError):
        y = np.array(None)
    if y.dtype.kind not in "biuf":
        return f"returned {type(output).__name__}, not real numbers"
    if y.ndim > 1 or y.size == 0:
        return f"returned the wrong shape {y.shape}, not a number or a vector"
    if not np.isfinite(y).all():
        return "returned NaN" if np.isnan(y).any() else "returned infinity"
    return y.astype(np.float64)


def timed_out(timeout: float, fate: str) -> str:
    return f"timed out after {timeout:g} s, and was {fate}"


class _Overdue(BaseException):
    """Not an Exception, which a simulator might catch."""


def attempt_within(timeout: float, mark: str, simulate: Simulator, x: np.ndarray) -> Outcome:
    """Simulate `x` in the worker's own thread, where its initializer has run.

    The search times the simulation from the `mark`. In a main thread, which is where a process
    pool runs it, an alarm also interrupts it, and so frees the worker.
    """
    _write_mark(mark)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (in_main_thread and os.name == "posix") or signal.getitimer(signal.ITIMER_REAL)[0]:
        return attempt(simulate, x)

    def interrupt(*_: object) -> None:
        raise _Overdue

    handler = signal.signal(signal.SIGALRM, interrupt)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, min(timeout, _LONGEST_ALARM))
            return attempt(simulate, x)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Overdue:
        return timed_out(timeout, "abandoned")
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)


def _write_mark(path: str) -> None:
    # A worker on another machine has no such folder.
    with contextlib.suppress(OSError), open(path, "w") as file:
        file.write(str(os.getpid()))


def attempt_on_dask(
    timeout: float | None, topic: str, ticket: int, simulate: Simulator | str, x: np.ndarray
) -> Outcome:
    """A timer reports a timeout from here, so time in a queue or on a dead worker is left out.

    `simulate` may be the name of the worker's plugin that holds the simulator.
    """
    import distributed

    host = distributed.get_worker()
    if isinstance(simulate, str):
        simulate = vars(host.plugins[simulate])["simulate"]
    report = (ticket, host.address, host.nanny is not None)
    timer = threading.Timer(min(timeout or 0, _LONGEST_ALARM), host.log_event, (topic, report))
    timer.daemon = True
    if timeout is not None:
        timer.start()
    try:
        outcome = attempt(cast(Simulator, simulate), x)
    finally:
        timer.cancel()
    if isinstance(outcome, str) and host.status.name.startswith("clos"):
        # The signal that ends a worker's allocation also ends the simulator's programs.
        raise distributed.Reschedule
    return outcome


def start(pickled: bytes, parent: int) -> None:
    """Set up a worker of the local pool."""
    # A module sent by value has no lasting globals, so the process object holds the state.
    vars(multiprocessing.current_process())["pickled"] = pickled
    if os.name != "posix":
        return
    # In a session of its own, the simulator does not get the terminal's Ctrl-C, which would be
    # stored as a failure of its point; and all that it starts can be killed as one group.
    os.setsid()

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=die_with_parent, daemon=True).start()


def attempt_loaded(mark: str, x: np.ndarray) -> Outcome:
    """Simulate `x` in the local pool. The simulator's imports come first, and are not timed."""
    state = vars(multiprocessing.current_process())
    if "simulator" not in state:
        prepare, state["simulator"] = pickle.loads(state["pickled"])
        if prepare is not None:
            prepare()
    _write_mark(mark)
    return attempt(state["simulator"], x)
