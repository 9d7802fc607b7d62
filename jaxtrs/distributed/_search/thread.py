"""What the engine sees of a local search, which pauses whenever it needs simulations."""

from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.local import Findings, LocalSearch
from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._search.scale import Scale
from jaxtrs.distributed._surrogate.model import NoGradient


class Standing(NamedTuple):
    """Sorts threads, best first."""

    is_infeasible: bool
    level: float  # its violation if so, and otherwise its objective
    is_unconverged: bool


class Thread:
    """A local search from the region's start.

    Attributes:
        asked: The points that it is waiting for.
        ending: Why it ended, once it has.
        merged_into: The thread that it met.
        findings: What it has to tell of its minimum, once it has converged.
    """

    def __init__(self, region: Region, scale: Scale | None) -> None:
        self.region = region
        self.asked: list[np.ndarray] = []
        self.ending: Ending | None = None
        self.merged_into: Thread | None = None
        self.findings: Findings | None = None
        self._search = self._run(scale)

    def _run(self, scale: Scale | None) -> Asking[Ending]:
        search = LocalSearch(self.region, scale)
        if (ending := (yield from search.run())) is Ending.CONVERGED:
            self.findings = search.findings()
        return ending

    def follow(self, search: Asking[Ending]) -> None:
        """Run this search in place of its own. Call before it begins, or after it has ended."""
        self._search, self.ending = search, None

    @property
    def center(self) -> int | None:
        return self.region.center

    @property
    def value(self) -> float:
        return self.region.value

    @property
    def violation(self) -> float:
        if self.center is None:
            return np.nan if self.region.rows else 0.0
        return float(self.region.visits.violations(self.center).max(initial=0))

    @property
    def standing(self) -> Standing:
        is_unconverged = self.ending is not Ending.CONVERGED
        if self.center is None or self.region.visits.is_feasible(self.center):
            return Standing(self.center is None, self.region.fun, is_unconverged)
        return Standing(True, self.violation, is_unconverged)

    def ask(self) -> None:
        """Go on until it needs more points, or ends."""
        self.region.trial = None
        try:
            self.asked = next(self._search)
        except StopIteration as stop:
            self.end(stop.value)
        except NoGradient:
            self.end(Ending.NO_GRADIENT)

    def look(self) -> None:
        """Take in the simulations that it asked for."""
        self.region.look(self.asked)

    def end(self, ending: Ending, merged_into: "Thread | None" = None) -> None:
        self.ending, self.merged_into, self.asked = ending, merged_into, []
        self._search.close()
        if self.center is not None and self.region.rows and ending is not Ending.CONVERGED:
            self.region.move_to(self.region.visits.best())  # it may have overshot a constraint
        self.region.release()

    def destination(self) -> np.ndarray:
        """The x at which it ended, or the threads that it merged into did."""
        thread = self
        while thread.merged_into is not None:
            thread = thread.merged_into
        return thread.region.x
