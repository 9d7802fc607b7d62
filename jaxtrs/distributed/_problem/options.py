"""The arguments that all four searches share. `minimize` documents them."""

import os
from dataclasses import dataclass
from typing import Any

from jaxtrs.distributed._problem.checks import count, positive


@dataclass(frozen=True)
class Options:
    radius: float
    xtol: float
    executor: Any
    workers: int | None
    store: str | os.PathLike[str] | None
    label: str | None
    timeout: float | None
    max_simulations: int | None
    seed: int

    def __post_init__(self) -> None:
        if positive("xtol", self.xtol) > positive("radius", self.radius):
            raise ValueError(f"`xtol` = {self.xtol} must not exceed `radius` = {self.radius}.")
        count("seed", self.seed, least=0)
        if self.workers is not None:
            count("workers", self.workers)
        if self.timeout is not None:
            positive("timeout", self.timeout)
        if self.max_simulations is not None:
            count("max_simulations", self.max_simulations)
        if not isinstance(self.store, str | os.PathLike | None):
            raise TypeError(f"`store` must be the path of a file, got {self.store!r}.")
        if not isinstance(self.label, str | None):
            raise TypeError(f"`label` must be a string, got {self.label!r}.")
