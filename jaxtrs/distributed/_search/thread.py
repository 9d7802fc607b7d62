"""A search thread: one local search, which pauses whenever it needs simulations."""

import numpy as np

from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.convergence import is_flat, refine
from jaxtrs.distributed._search.descent import descend
from jaxtrs.distributed._search.integers import try_neighbours
from jaxtrs.distributed._search.noise import NoiseWatch
from jaxtrs.distributed._search.region import Asking, Region
from jaxtrs.distributed._search.start import find_start, sample_first
from jaxtrs.distributed._search.valleys import check_curvature
from jaxtrs.distributed._search.walls import probe_sideways
from jaxtrs.distributed._surrogate.model import NoGradient


def local_search(region: Region) -> Asking[Ending]:
    """From the start to the nearest minimum."""
    if not (yield from find_start(region)):
        return Ending.NO_START
    return (yield from region.conclude((yield from _minimize(region))))


def _minimize(region: Region) -> Asking[Ending]:
    """Descend, and go on for as long as any check doubts that the end is a minimum."""
    if region.space.size == 0:
        return Ending.CONVERGED
    yield from sample_first(region)
    noise = NoiseWatch(region)
    while True:
        ending = yield from descend(region)
        if region.is_at_kink():
            return Ending.KINK
        if ending is None:
            yield from check_curvature(region)
        elif ending not in (Ending.CONVERGED, Ending.BLOCKED):
            return ending
        elif is_flat(region):
            return Ending.FLAT
        elif not (yield from _find_way_on(region, noise, ending)):
            return Ending.FLAT if region.noise and is_flat(region, region.noise) else ending


def _find_way_on(region: Region, noise: NoiseWatch, ending: Ending) -> Asking[bool]:
    if (yield from noise.restart()) or refine(region) or region.tighten():
        return True
    if ending is Ending.BLOCKED:
        return (yield from probe_sideways(region))
    return (yield from check_curvature(region)) or (yield from try_neighbours(region))


class Thread:
    """What the engine sees of a search.

    Attributes:
        asked: The points that it is waiting for.
        ending: Why it ended, once it has.
        merged_into: The thread that it met.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self.asked: list[np.ndarray] = []
        self.ending: Ending | None = None
        self.merged_into: Thread | None = None
        self._search = local_search(region)

    def follow(self, search: Asking[Ending]) -> None:
        """Run this search in place of its own. Call before it begins, or after it has ended."""
        self._search, self.ending = search, None

    @property
    def center(self) -> int | None:
        return self.region.center

    @property
    def value(self) -> float:
        return self.region.value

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
        self.region.release(converged=ending is Ending.CONVERGED)

    def destination(self) -> np.ndarray:
        """Where it ended, or the threads that it merged into did."""
        thread = self
        while thread.merged_into is not None:
            thread = thread.merged_into
        return thread.region.u
