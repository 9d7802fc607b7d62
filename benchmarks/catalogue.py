"""The CUTEst problems of `sif2jax`."""

import functools
from typing import Any

import jax


@functools.cache
def catalogue(*groups: str) -> dict[str, Any]:
    """The problems of these groups, by name."""
    # The import takes a minute or more, and needs float64.
    with jax.enable_x64():
        import sif2jax

    return {problem.name: problem for group in groups for problem in getattr(sif2jax, group)}
