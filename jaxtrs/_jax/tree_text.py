"""The structure of a pytree as text. Unlike a pickle, reading it runs none of its writer's code."""

import base64

import jax
import numpy as np
from jax import export
from jax.tree_util import PyTreeDef


def to_text(structure: PyTreeDef) -> str:
    """Any structure that `jax.export` can serialise, which it does only as part of a program."""
    program = jax.jit(lambda: structure.unflatten([np.int32(0)] * structure.num_leaves))
    return base64.b64encode(export.export(program, platforms=["cpu"])().serialize()).decode()


def from_text(text: str) -> PyTreeDef:
    return export.deserialize(bytearray(base64.b64decode(text))).out_tree
