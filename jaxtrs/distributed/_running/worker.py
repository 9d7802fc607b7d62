"""The code that runs beside the simulator.

The local pool sends this module to its workers by value, so that they need not import JAX. It must
import nothing from jaxtrs.
"""

import multiprocessing
import os
import pickle
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

Simulator = Callable[[np.ndarray], Any]
Outcome = np.ndarray | str  # the output, or why there is none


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


def attempt_within(timeout: float | None, simulate: Simulator, x: np.ndarray) -> Outcome:
    """Simulate `x` on a worker that is not ours to kill, abandoning it after `timeout` seconds.

    Only the worker knows when the simulation starts, which on a cluster can be hours after it was
    submitted, so the clock runs here. The abandoned thread does not hold up the worker's next task.
    """
    if timeout is None:
        return attempt(simulate, x)
    box: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    threading.Thread(target=lambda: box.put(attempt(simulate, x)), daemon=True).start()
    try:
        return box.get(timeout=timeout)
    except queue.Empty:
        return timed_out(timeout, "abandoned")


def start(pickled_simulator: bytes, parent: int) -> None:
    """Set up a worker of the local pool."""
    # A module sent by value has no lasting globals, so the process object holds the state.
    vars(multiprocessing.current_process())["pickled_simulator"] = pickled_simulator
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


def _simulator() -> Simulator:
    state = vars(multiprocessing.current_process())
    if "simulator" not in state:
        state["simulator"] = pickle.loads(state["pickled_simulator"])
    return state["simulator"]


def load() -> int:
    """Do the simulator's imports, which should not count against a timeout. Returns the pid."""
    _simulator()
    return os.getpid()


def attempt_loaded(x: np.ndarray) -> Outcome:
    return attempt(_simulator(), x)
