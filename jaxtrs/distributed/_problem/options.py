"""The keyword arguments that all four entry points share."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from typing import Any, Self, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem.checks import count, positive

EntryPoint = TypeVar("EntryPoint", bound=Callable[..., Any])


class Shared(TypedDict, total=False):
    """Their types, for editors and type checkers. `minimize` says what they mean."""

    lower: ArrayLike | None
    upper: ArrayLike | None
    integers: ArrayLike | None
    executor: Any
    workers: int | None
    asynchronous: bool
    store: str | os.PathLike[str] | None
    label: str | None
    retry_failed: bool
    timeout: float | None
    max_simulations: int | None
    seed: int
    progress: bool


@dataclasses.dataclass(frozen=True)
class Options:
    """Their values and defaults, with those that differ by entry point, or that `rml` lacks."""

    radius: float
    xtol: float
    log: ArrayLike | None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    integers: ArrayLike | None = None
    executor: Any = None
    workers: int | None = None
    asynchronous: bool = False
    store: str | os.PathLike[str] | None = None
    label: str | None = None
    retry_failed: bool = False
    timeout: float | None = None
    max_simulations: int | None = None
    seed: int = 0
    progress: bool = False

    @classmethod
    def of(
        cls, caller: str, radius: float, xtol: float, log: ArrayLike | None, shared: Shared
    ) -> Self:
        for name in shared.keys() - Shared.__annotations__:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
        return cls(radius, xtol, log, **shared)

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
        for name in ("asynchronous", "retry_failed"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False, got {value!r}.")


def show_shared(function: EntryPoint) -> EntryPoint:
    """Have `help` and `inspect.signature` list each shared argument in place of `**shared`."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Options, name), annotation=kind
        )
        for name, kind in Shared.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *shared])
    return function
