"""The state as users hold it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._api.formats import READABLE, StoredRun, load_model, model_options
from jaxtrs._api.layout import Layout
from jaxtrs._checks import is_traced
from jaxtrs._jax.trees import static_field
from jaxtrs._models.lbfgs import hessian
from jaxtrs._models.lbfgs.memory import Memory
from jaxtrs._status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """Everything that a run needs in order to resume, as an immutable pytree of arrays.

    With either L-BFGS model, you can read the matrices of the method from it: see docs/maths.md.
    Each has a column for each of the last `memory` steps, oldest first, with zeros in front until
    there are that many. Each step and its change of gradient are divided by the step's length. The
    n unknowns are flattened into one vector, and divided by `scale`.

    Attributes:
        version: the number of the format in which the state is stored.
    """

    version: Array
    _run: StoredRun
    _layout: Layout
    _eps: float = static_field()

    @property
    def done(self) -> Array:
        """Whether the run has ended. `Solver.result` says why."""
        return self._run.status != Status.RUNNING

    @property
    def radius(self) -> Array:
        """The trust radius Δ."""
        return self._run.radius

    @property
    def scale(self) -> Array:
        """The size that the solver takes each unknown to have, of shape (n,)."""
        return self._flatten(self._run.scale, 0)

    @property
    def S(self) -> Array:
        """The steps, of shape (n, memory)."""
        return self._columns()[..., 0, :, :].mT

    @property
    def Z(self) -> Array:
        """The change of gradient over each step, of shape (n, memory)."""
        return (self._columns()[..., 1, :, :] * self._lengths()[..., 1, :, None]).mT

    @property
    def A(self) -> Array:
        """SᵀS, of shape (memory, memory)."""
        return self._block(0, 0)

    @property
    def B(self) -> Array:
        """SᵀZ, of shape (memory, memory)."""
        return self._block(0, 1)

    @property
    def C(self) -> Array:
        """ZᵀZ, of shape (memory, memory)."""
        return self._block(1, 1)

    @property
    def u(self) -> Array:
        """Sᵀg followed by Zᵀg, of shape (2·memory,), for the projected gradient g."""
        u = self._memory.u * self._lengths()
        return u.reshape(*u.shape[:-2], -1)

    @property
    def alpha(self) -> Array:
        """zᵀz / sᵀz for the newest step s and its change of gradient z, or one before any."""
        return self._model.alpha

    def __repr__(self) -> str:
        options = model_options(self._run).items()
        shown = "".join(
            f", {name}={value!r}" for name, value in options if value not in ("lbfgs", 0)
        )
        return f"State(unknowns={self._layout.size}{shown})"

    @property
    def _model(self) -> Any:
        return load_model(self.version, self._run)

    @property
    def _memory(self) -> Memory:
        if not hasattr(model := self._model, "memory"):
            raise AttributeError(f"{self} holds no pairs.")
        return model.memory

    def _lengths(self) -> Array:
        memory = self._memory
        z = memory.alphas * jnp.diagonal(memory.P[..., 0, :, 1, :], axis1=-2, axis2=-1)
        return jnp.stack([jnp.ones_like(z), z], axis=-2)

    def _block(self, row: int, column: int) -> Array:
        lengths, cosines = self._lengths(), self._memory.P[..., row, :, column, :]
        return lengths[..., row, :, None] * cosines * lengths[..., column, None, :]

    def _columns(self) -> Array:
        columns = hessian.columns
        for _ in self.radius.shape:
            columns = jax.vmap(columns)
        return self._flatten(columns(self._memory), 2)

    def _flatten(self, blocks: tuple[Array, ...], rows: int) -> Array:
        kept = self.radius.ndim + rows
        return jnp.concatenate([block.reshape(*block.shape[:kept], -1) for block in blocks], -1)


def check_state(state: Any, model: dict[str, Any], layout: Layout | None = None) -> None:
    """`model` is the call's own `model_options`."""
    if not isinstance(state, State):
        kind = type(state).__name__
        raise TypeError(f"state must be a State, such as result.state, but is a {kind}.")
    if jnp.ndim(state.version):
        raise ValueError("state is a batch of states: use it under jax.vmap.")
    if not is_traced(state.version) and int(state.version) not in READABLE:
        known = f"{READABLE[0]} to {READABLE[-1]}"
        raise ValueError(f"state has format {state.version}, but this jaxtrs reads {known}.")
    for name, stored in model_options(state._run).items():
        if stored != model[name]:
            raise ValueError(
                f"state was made with {name}={stored!r}, but {name} is {model[name]!r}."
            )
    if layout is not None and layout.unknowns != state._layout.unknowns:
        raise ValueError(
            f"state was made for the unknowns {state._layout.unknowns}, "
            f"but x0 has {layout.unknowns}."
        )
