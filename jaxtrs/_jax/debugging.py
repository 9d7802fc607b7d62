"""JAX's checks for NaN and inf, which look at every output of a compiled program."""

import contextlib
from collections.abc import Iterator

import jax


def has_debug_checks() -> bool:
    return bool(jax.debug_nans.value or jax.debug_infs.value)


@contextlib.contextmanager
def debug_checks_off() -> Iterator[None]:
    """Leave the checks out in this thread, for a program whose healthy outputs hold NaN or inf."""
    with contextlib.ExitStack() as stack:
        if has_debug_checks():
            stack.enter_context(jax.debug_nans(False))
            stack.enter_context(jax.debug_infs(False))
        yield
