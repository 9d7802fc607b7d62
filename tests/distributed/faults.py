"""A simulator that fails in a chosen way, and what a search must make of it."""

import os
import signal
import sys
import time

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

SQUARE = {"lower": -2, "upper": 2}
STARTS = [[-1.0, 0.5], [1.5, 0.7]]  # the second is where simulations fail


def faulty(fault, hang=3600):
    """‖x − 1‖², with a fault beside the minimum. A closure, so that it travels by value."""

    def simulate(x):
        if x.sum() <= 2.1:
            return np.sum((x - 1) ** 2)
        if fault == "raise":
            raise ArithmeticError("no convergence")
        if fault == "exit":
            sys.exit(3)
        if fault == "hang":
            time.sleep(hang)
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


def assert_paired(simulations, function):
    """Nothing has failed, and each output is that of its own point."""
    assert not simulations.failed.any()
    assert_array_equal(simulations.y, [function(x) for x in simulations.x])


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
