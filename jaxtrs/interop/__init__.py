"""Adapters that let `optax`, `scipy` and `optimistix` programs use this solver."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from jaxtrs.interop import optax as optax
    from jaxtrs.interop import optimistix as optimistix
    from jaxtrs.interop import scipy as scipy
else:

    def __getattr__(name: str) -> object:
        # Each adapter imports its library, so it is loaded only when it is asked for.
        if name in ("optax", "optimistix", "scipy"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
