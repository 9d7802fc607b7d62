"""The arguments that `minimize` and `Solver` share: checked, then cast for one problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api import formats
from jaxtrs._api.layout import Layout
from jaxtrs._api.state import State
from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._checks import check_choice, check_number, is_traced
from jaxtrs._jax.trees import Split, floating, is_numeric, split, static_field
from jaxtrs._models.choice import EXACT, HESSIANS, SELF_SCALED, empty_model
from jaxtrs._models.gauss_newton import GaussNewton
from jaxtrs._models.lbfgs.model import SUBPROBLEMS
from jaxtrs._models.model import Model
from jaxtrs._models.newton import Newton
from jaxtrs._status import Status
from jaxtrs._step import start
from jaxtrs._step.constraints.state import blank
from jaxtrs._step.methods.constrained import Constrained
from jaxtrs._step.methods.jacobian import Jacobian
from jaxtrs._step.methods.krylov import Krylov
from jaxtrs._step.methods.newton import FullNewton
from jaxtrs._step.methods.plain import Method
from jaxtrs._step.points import Box, clip
from jaxtrs._step.run import Run
from jaxtrs._step.settings import (
    RULES,
    Rules,
    Settings,
    for_constraints,
    for_jacobians,
)
from jaxtrs._subproblem.dense import check_size

DEFAULT_MAXITER = 10_000
MEMORY_LIMIT = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    bounds: Split | None
    gtol: Any
    maxiter: Any
    radius: Any
    noise: Any  # None for a plain zero, which leaves the averaging out of the program
    memory: int = static_field()
    subproblem: str = static_field()
    rules: Rules = static_field()
    # With defaults, so that older pickles open.
    ftol: Any = None
    scale: Split | None = None
    slack: Any = None
    size: Any = None  # the number of unknowns, if x is padded
    hessian: str = dataclasses.field(default="lbfgs", metadata={"static": True})
    rows: int | None = dataclasses.field(default=None, metadata={"static": True})  # of J's factor
    constraints: int = dataclasses.field(default=0, metadata={"static": True})  # their rows

    @property
    def is_noisy(self) -> bool:
        return self.noise is not None

    @property
    def model_options(self) -> dict[str, Any]:
        """Those that a stored state must have been made with."""
        return {
            "hessian": self.hessian,
            "memory": self.memory,
            "rows": self.rows,
            "constraints": self.constraints,
        }

    def for_gauss_newton(self, rows: int) -> "Options":
        rules = for_jacobians(self.rules)
        return dataclasses.replace(self, hessian="gauss-newton", rows=rows, rules=rules)

    def for_newton(self, rows: int | None) -> "Options":
        """H has so many rows, if it is formed."""
        if self.is_noisy:
            raise ValueError('hessian="exact" needs noise=0. For a noisy objective, leave it out.')
        rules = self.rules if rows is None else for_jacobians(self.rules)
        return dataclasses.replace(self, rows=rows, rules=rules)

    @property
    def takes_products(self) -> bool:
        """Whether a step calls the objective, for products by its Hessian."""
        return self.hessian == EXACT and self.rows is None

    def for_constraints(self, count: int) -> "Options":
        if self.hessian == EXACT:
            raise ValueError(
                'hessian="exact" takes bounds, but no constraints. Leave it out, to use the '
                'default hessian="lbfgs". covariance=True still uses the true Hessian.'
            )
        if self.hessian != "lbfgs" or self.subproblem != "mil" or self.is_noisy:
            raise ValueError(
                'Constraints need the defaults hessian="lbfgs", subproblem="mil" and noise=0.'
            )
        return dataclasses.replace(self, constraints=count, rules=for_constraints(self.rules))

    def empty_model(self, like: Vector, eps: float) -> Model:
        if self.rows is not None:
            if self.hessian == EXACT:
                return Newton.empty(like, eps)
            return GaussNewton.empty(like, self.rows, eps)
        loose_boundary = self.rules.loose_boundary
        return empty_model(self.hessian, like, self.memory, self.subproblem, loose_boundary)

    def settings(self, layout: Layout, eps: float) -> Settings:
        if self.subproblem != "mil":
            check_size(f'subproblem="{self.subproblem}"', layout.size)
        return Settings(
            gtol=_cast(self.gtol, layout.dtype),
            ftol=_cast(self.ftol, layout.dtype),
            slack=_cast(self.slack, layout.dtype),
            maxiter=_cast(self.maxiter, jnp.int32),
            radius=_cast(self.radius, layout.dtype),
            noise=jnp.asarray(self.noise if self.is_noisy else 0, layout.dtype),
            is_noisy=self.is_noisy,
            eps=eps,
            rules=self.rules,
            method=self._method(),
            is_self_scaled=self.hessian in SELF_SCALED,
        )

    def _method(self) -> Method:
        if self.constraints:
            return Constrained()
        if self.hessian == EXACT:
            return Krylov() if self.takes_products else FullNewton()
        return Method() if self.rows is None else Jacobian()

    def load(self, state: State) -> Run:
        settings = self.settings(state._layout, state._eps)
        run = formats.load(state.version, state._run, settings, self.subproblem)
        return run._replace(unpadded=self.size)

    def box(self, layout: Layout, like: Vector | None = None) -> Box | None:
        if self.bounds is None:
            return None
        lower, upper = self.bounds.merge()
        box = Box(layout.spread(lower, "lower", -np.inf), layout.spread(upper, "upper", np.inf))
        # Adding to zeros gives the bounds the sharding of x.
        return (
            box if like is None else Box(*(vectors.add(vectors.zeros_like(like), b) for b in box))
        )

    def blank_run(
        self, settings: Settings, layout: Layout, x: Vector, aux: Any, model: Model | None = None
    ) -> Run:
        """A run that has yet to evaluate x, or the nearest point within the bounds."""
        box, scale = self.box(layout, like=x), vectors.each(jnp.ones_like, x)
        if self.scale is not None:
            # A traced scale cannot be refused, so an entry that makes no sense is left out.
            scale = vectors.multiply(scale, layout.spread_sizes(self.scale.merge(), "scale"))
            scale = vectors.each(lambda s: jnp.where((s > 0) & (s < jnp.inf), s, 1), scale)
        model = self.empty_model(x, settings.eps) if model is None else model
        run = start.blank(settings, clip(x, box), aux, box, scale, model)
        return run._replace(
            constraints=blank(run.here, self.constraints) if self.constraints else None,
            unpadded=self.size,
        )


def make_options(
    *,
    memory: Any,
    lower: Any,
    upper: Any,
    gtol: Any,
    maxiter: Any,
    radius: Any,
    scale: Any,
    ftol: Any,
    subproblem: Any = "mil",
    noise: Any = 0.0,
    rules: Any = "default",
    hessian: Any = "lbfgs",
) -> Options:
    _check_model(hessian, memory, subproblem)
    check_choice("rules", rules, RULES)
    check_number("noise", noise, finite=True)
    if gtol is not None:
        check_number("gtol", gtol)
    if ftol is not None:
        check_number("ftol", ftol, finite=True)
    _check_scale(scale)
    if radius is not None:
        check_number("radius", radius, positive=True, finite=True)
    if maxiter is not None:
        check_number("maxiter", maxiter, integer=True)
        maxiter = maxiter if is_traced(maxiter) else min(int(maxiter), np.iinfo(np.int32).max)
    noise = None if not is_traced(noise) and noise == 0 else noise
    unbounded = lower is None and upper is None
    return Options(
        bounds=None if unbounded else split(jax.tree.map(floating, (lower, upper)), is_numeric),
        gtol=floating(gtol),
        maxiter=maxiter,
        radius=floating(radius),
        noise=floating(noise),
        memory=int(memory),
        subproblem=subproblem,
        hessian=hessian,
        rules=RULES[rules],
        ftol=floating(ftol),
        scale=None if scale is None else split(jax.tree.map(floating, scale), is_numeric),
    )


def _check_model(hessian: Any, memory: Any, subproblem: Any) -> None:
    check_choice("hessian", hessian, HESSIANS)
    check_static("memory", memory, "it sets the size of the buffers")
    check_number("memory", memory, positive=True, integer=True)
    if memory > MEMORY_LIMIT:
        raise ValueError(f"memory must be at most {MEMORY_LIMIT}, but is {memory}. 10 is usual.")
    check_choice("subproblem", subproblem, SUBPROBLEMS)
    if subproblem != "mil" and hessian != "lbfgs":
        reason = "no subproblem to solve, since the step is simply shortened to the trust radius"
        reason = "a method of its own" if hessian == EXACT else reason
        raise ValueError(
            f'subproblem="{subproblem}" needs hessian="lbfgs". With hessian="{hessian}" there is '
            f"{reason}."
        )


def refuse_exact(hessian: Any) -> None:
    if isinstance(hessian, str) and hessian == EXACT:
        raise ValueError(
            'hessian="exact" needs second derivatives, but Solver and the adapters are given only '
            'values and gradients. Call jaxtrs.minimize(fun, x0, hessian="exact"), or leave it out.'
        )


def _check_scale(scale: Any) -> None:
    for leaf in jax.tree.leaves(scale):
        if is_numeric(leaf) and jnp.iscomplexobj(leaf):
            raise TypeError(f"scale must be real, even for a complex variable, but holds {leaf!r}.")
        if is_numeric(leaf) and not is_traced(leaf):
            sizes = np.ravel(leaf)
            for size in sizes[~((sizes > 0) & np.isfinite(sizes))][:1]:
                raise ValueError(f"scale must be positive and finite, but holds {size}.")


def check_static(name: str, value: Any, reason: str) -> None:
    if is_traced(value):
        raise TypeError(f"{name} must be a Python integer, not a traced one, because {reason}.")


def check_value(value: Any, what: str, hint: str = "") -> Array:
    """The objective's value, which must be a real scalar."""
    if not is_numeric(value):
        found = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{what} {found}, but a real scalar was expected.{hint}")
    array = jnp.asarray(value)
    if array.shape != () or jnp.iscomplexobj(array):
        found = f"{array.dtype} with shape {array.shape}"
        raise TypeError(f"{what} {found}, but a real scalar was expected.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def coarsest_eps(layout: Layout, value_type: Any) -> float:
    return max(layout.eps, float(jnp.finfo(value_type).eps))


def refuse_invalid_bounds(options: Options, layout: Layout, status: Array) -> None:
    """Raise, if the bounds are known by now. Under a transformation, the status has to do."""
    if options.bounds is None or is_traced(status) or int(status) != Status.INVALID_BOUNDS:
        return
    for lower, upper in zip(*jax.device_get(options.box(layout)), strict=True):
        for index in np.flatnonzero(~Box.has_room(lower, upper))[:1]:
            found = f"lower = {lower.flat[index]} and upper = {upper.flat[index]}"
            raise ValueError(f"{Status.INVALID_BOUNDS.message} Found {found}.")


def _cast(number: Any, dtype: Any) -> Array | None:
    return None if number is None else jnp.asarray(number, dtype)
