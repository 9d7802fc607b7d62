"""Which of JAX's transformations are in force, and which of its errors mean "no derivative"."""

import re

import jax
import jax.extend.core

_DIFFERENTIATING = ("JVPTrace", "LinearizeTrace")
# JAX has no class for these errors. "Unexpected tangent" is from Equinox.
_REFUSAL = re.compile(
    r"-mode (auto)?diff|do not support (JVP|transpose)"
    r"|cannot be (auto)?differentiated|Unexpected tangent",
    re.IGNORECASE,
)
_DERIVATIVE = re.compile(r"deriv|differentia|gradient|jvp|vjp|transpos|tangent", re.IGNORECASE)


def derivative_order() -> int | None:
    """How many derivatives are being taken of the running code.

    None if it is being recorded, as by `jit` or `scan`: any number may then be taken later.
    """
    names = _traces()
    if not set(names) <= {*_DIFFERENTIATING, "BatchTrace", "EvalTrace"}:
        return None
    return sum(name in _DIFFERENTIATING for name in names)


def is_eager_forward_mode() -> bool:
    """Whether the running code is under a single `jvp`, which nothing records."""
    return "JVPTrace" in _traces() and derivative_order() == 1


def is_refusal_to_differentiate(error: Exception) -> bool:
    """Whether the error says that an operation has no derivative, and so is not a bug."""
    pattern = _DERIVATIVE if isinstance(error, NotImplementedError) else _REFUSAL
    return pattern.search(str(error)) is not None


def _traces() -> list[str]:
    """The kinds of the traces in force, innermost first."""
    name = "take_current_trace"  # it has moved between versions of JAX
    with getattr(jax.extend.core if hasattr(jax.extend.core, name) else jax.core, name)() as trace:
        names = []
        while trace is not None:
            names.append(type(trace).__name__)
            trace = getattr(trace, "parent_trace", None)
        return names
