"""What the searches return."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jaxtrs.distributed._running import Outcome


class Ending(enum.StrEnum):
    """Why a thread ended. Each member equals its name in lower case."""

    CONVERGED = enum.auto()
    MERGED = enum.auto()
    BLOCKED = enum.auto()
    NO_START = enum.auto()
    NO_GRADIENT = enum.auto()
    DIVERGED = enum.auto()
    STALLED = enum.auto()
    BUDGET = enum.auto()
    EXECUTOR = enum.auto()
    FLAT = enum.auto()
    INFEASIBLE = enum.auto()
    KINK = enum.auto()

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Ending.CONVERGED: "Its point is a local minimum, to within xtol or the noise.",
    Ending.MERGED: "It met a better thread.",
    Ending.BLOCKED: "The way down leads to points that fail; see result.simulations.reasons.",
    Ending.NO_START: "Its start and the points tried around it failed, or had no finite objective.",
    Ending.NO_GRADIENT: "The objective's derivative is not finite at its point.",
    Ending.DIVERGED: "The objective seems to fall without limit; give bounds.",
    Ending.STALLED: (
        "It took many steps and gained next to nothing, or did not end. Try `log` for positive "
        "variables, tighter tolerances in the simulator, or bounds on what the data leave open."
    ),
    Ending.BUDGET: "max_simulations was reached; raise it, and with a store the search resumes.",
    Ending.EXECUTOR: "The executor stopped working; with a store, the same call resumes.",
    Ending.INFEASIBLE: (
        "It ended outside the constraints, where no short step comes nearer to them; check that "
        "they can be met, or try other starts."
    ),
    Ending.KINK: (
        "An active constraint has a kink here, as max, min and abs make; give the smooth pieces "
        "instead, such as the whole vector in place of its largest entry."
    ),
    Ending.FLAT: "The objective is flat around its start; try other starts, or a larger scale.",
}


@dataclass(frozen=True, eq=False)
class Simulations:
    """Simulations, one a row.

    Attributes:
        x: The points.
        y: Their outputs, NaN where the simulation failed.
        failed: Whether it did.
        reasons: Why it did, or None.
    """

    x: np.ndarray
    y: np.ndarray
    failed: np.ndarray
    reasons: tuple[str | None, ...]

    @classmethod
    def of(cls, x: np.ndarray, outcomes: Sequence[Outcome], shape: tuple[int, ...] | None) -> Self:
        """From raw outcomes, of which those that are not of `shape` count as failed."""
        shape = commonest_shape(outcomes) if shape is None else shape
        reasons = tuple(failure(outcome, shape) for outcome in outcomes)
        y = np.full((len(x), *(shape or ())), np.nan)
        for row, outcome in enumerate(outcomes):
            if reasons[row] is None:
                y[row] = np.reshape(outcome, y.shape[1:])
        return cls(x, y, np.array([reason is not None for reason in reasons], bool), reasons)


def commonest_shape(outcomes: Sequence[Outcome]) -> tuple[int, ...] | None:
    """The shape of most of the outputs; of equally common ones, the largest."""
    shapes = [outcome.shape for outcome in outcomes if not isinstance(outcome, str)]
    return max(set(shapes), key=lambda shape: (shapes.count(shape), shape), default=None)


def failure(outcome: Outcome, shape: tuple[int, ...] | None) -> str | None:
    """Why the outcome is of no use where outputs have `shape`, if it is not."""
    if isinstance(outcome, str):
        return outcome
    if shape is None or outcome.size == np.prod(shape):  # a number is as good as a vector of one
        return None
    return f"returned the wrong shape {outcome.shape}, not {shape}"


@dataclass(frozen=True, eq=False)
class ThreadResult:
    """Where a thread ended, and why.

    Attributes:
        x: Its best point.
        y: The simulator's output there.
        fun: Its objective there. Both are NaN if no simulation of the thread succeeded.
        status: "converged", "merged", "blocked", "no_start", "no_gradient", "diverged",
            "stalled", "flat", "infeasible", "kink", "budget" or "executor".
        merged_into: The index of the thread that it met, or None.
        violation: The most by which `x` violates a constraint; 0 without constraints.
    """

    x: np.ndarray
    y: np.ndarray = field(repr=False)
    fun: float
    status: Ending
    merged_into: int | None
    violation: float = 0.0

    @property
    def message(self) -> str:
        """The status in words, with what to try next."""
        return self.status.message


@dataclass(frozen=True, eq=False)
class Search:
    """What every result holds.

    Attributes:
        success: Whether the search ran to its end, and its answer comes from converged threads.
        message: How the threads ended, in words.
        nsim: The simulations that the search asked for, failed and reused ones included.
        nfailed: Those of them that failed.
        nreused: Those of them that were read from the store.
        rounds: The batches in which they were run. Without rounds, the longest chain of them.
        threads: For each thread, where it ended and why.
        simulations: The `nsim` points with their outputs, or the reasons why they failed.
    """

    success: bool
    message: str
    nsim: int
    nfailed: int
    nreused: int
    rounds: int
    threads: tuple[ThreadResult, ...] = field(repr=False)
    simulations: Simulations = field(repr=False)


@dataclass(frozen=True, eq=False)
class Result(Search):
    """The result of `minimize` and `least_squares`.

    Attributes:
        x: The best point of any thread: a feasible one, if any was found.
        y: The simulator's output there.
        fun: The objective there.
        minima: The distinct points at which threads converged, one a row, best first.
        values: The objective at each.
        violation: The most by which `x` violates a constraint, in that constraint's units.
        multipliers: An entry for each constraint, shaped like its output: the derivative of `fun`
            by the side that is active. They are estimates, and NaN unless the thread converged.
    """

    x: np.ndarray
    y: np.ndarray = field(repr=False)
    fun: float
    minima: np.ndarray
    values: np.ndarray
    violation: float = 0.0
    multipliers: tuple[Any, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Posterior(Search):
    """The result of `rml`. Row i of each array belongs to thread i.

    Attributes:
        samples: The posterior samples. With a prior from `pca` they are `Fields`, as are
            `threads[i].x` and `simulations.x`.
        outputs: The simulator's output for each.
        values: The objective of each, against its own draws of the prior mean and the data.
        converged: Whether its thread converged. The other rows are not posterior samples.
        misfits: (y − data)ᵀ data_cov⁻¹ (y − data) for each, against the data as observed. Expect
            about the number m of measured data, give or take √(2m). A far larger one marks a poor
            local minimum, or a model that cannot explain the data. None in results of 0.1.0.
    """

    samples: np.ndarray = field(repr=False)
    outputs: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    converged: np.ndarray = field(repr=False)
    misfits: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Front(Search):
    """The result of `pareto`.

    Attributes:
        points: The threads' feasible points that no other dominates, by rising first objective.
        outputs: The simulator's output at each.
        values: The two objectives at each.
    """

    points: np.ndarray
    outputs: np.ndarray = field(repr=False)
    values: np.ndarray
