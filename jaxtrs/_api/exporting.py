"""Letting `jax.export` serialise a function that takes or returns a result or a state.

Saved programs hold the names and the JSON that are written here, so neither may change.
"""

import json
from typing import Any

import jax.numpy as jnp
from jax import export
from jax.tree_util import PyTreeDef

from jaxtrs._api import formats
from jaxtrs._api.fit_result import LeastSquaresResult
from jaxtrs._api.layout import Layout, _Unknown
from jaxtrs._api.likelihood import LikelihoodResult
from jaxtrs._api.result import InverseHessian, Result
from jaxtrs._api.state import State
from jaxtrs._jax import tree_text
from jaxtrs._jax.trees import Split, Static
from jaxtrs._models.gauss_newton import GaussNewton, Rival
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._models.lbfgs.model import LBFGS
from jaxtrs._models.lbfgs.preconditioned import Preconditioned
from jaxtrs._models.newton import Newton
from jaxtrs._models.self_scaled.matrix import Matrix
from jaxtrs._models.self_scaled.model import SelfScaled
from jaxtrs._models.self_scaled.pairs import Pairs
from jaxtrs._solve.watching import History
from jaxtrs._step.constraints.state import Constraints, Fallback, Rows
from jaxtrs._step.points import Point


def register_for_export() -> None:
    stored = [kind for name, kind in vars(formats).items() if name.startswith("Stored")]
    constrained = Constraints, Rows, Fallback, Point, Memory
    for kind in (History, SelfScaled, Pairs, Matrix, Rival, *constrained, *stored):
        export.register_namedtuple_serialization(kind, serialized_name=f"jaxtrs.{kind.__name__}")
    for kind in (
        Result,
        LeastSquaresResult,
        LikelihoodResult,
        InverseHessian,
        State,
        Layout,
        Split,
        GaussNewton,
        LBFGS,
        Newton,
        Preconditioned,
    ):
        export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxtrs.{kind.__name__}",
            serialize_auxdata=lambda fields: json.dumps(_encode(fields)).encode(),
            deserialize_auxdata=lambda text: _decode(json.loads(text)),
        )


def _encode(value: Any) -> Any:
    """The static fields of a pytree, as JSON."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is tuple:
        return [_encode(part) for part in value]
    if isinstance(value, Static):
        return {"static": _encode(value.value)}
    if isinstance(value, PyTreeDef):
        return {"tree": tree_text.to_text(value)}
    if isinstance(value, _Unknown):
        return {"unknown": [value.shape, value.dtype.name, value.sharded]}
    raise TypeError(
        f"jax.export cannot serialise {value!r}, which is a leaf of x or aux. Keep it out of them, "
        "or return only the arrays that you need in place of the whole result."
    )


def _decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(_decode, value))
        case {"static": inner}:
            return Static(_decode(inner))
        case {"tree": text}:
            return tree_text.from_text(text)
        case {"unknown": [shape, dtype, sharded]}:
            return _Unknown(tuple(shape), jnp.dtype(dtype), sharded)
    return value
