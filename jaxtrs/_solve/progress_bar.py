"""A progress bar that compiled code can move."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxtrs._jax.control import most
from jaxtrs._optional import require
from jaxtrs._step.run import Run


def open_bar(run: Run) -> Array:
    """A handle on a new bar. Passing it from call to call keeps them in order."""
    require("tqdm", "progress")
    return io_callback(_open, _HANDLE, most(run.steps))


def update_bar(handle: Array, run: Run, *, close: bool = False) -> Array:
    """Show the run, or under `vmap` the worst of the batch."""
    figures = map(most, (run.steps_this_call, run.current.value, run.current.steepness))
    return io_callback(_update, _HANDLE, handle, close, *figures)


_HANDLE = jax.ShapeDtypeStruct((), np.int32)
_bars: dict[int, Any] = {}
_handles = itertools.count()


def _open(_: Any) -> np.int32:
    handle = next(_handles)
    _bars[handle] = require("tqdm", "progress").tqdm(desc="minimize", unit=" steps")
    return np.int32(handle)


def _update(handle: Any, close: Any, steps: Any, value: Any, steepness: Any) -> np.int32:
    bar = _bars[int(handle)]
    bar.set_postfix_str(f"f = {float(value):.8g}, max|g| = {float(steepness):.1e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if close:
        _bars.pop(int(handle)).close()
    return np.int32(handle)
