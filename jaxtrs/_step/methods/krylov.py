"""Newton's method for many unknowns: the plain method, but for how a step is found."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.matrices import symmetric_jacobian
from jaxtrs._models.model import Prediction
from jaxtrs._models.products import Products
from jaxtrs._step.check import rounding
from jaxtrs._step.inside_bounds import Move
from jaxtrs._step.methods.plain import Method, Step, minimum_of, model_for_steps
from jaxtrs._step.points import Evaluation
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Report, Trial

_LOOSEST, _POWER = 0.1, 1.5  # of the forcing term, and on the gradient's fall


@dataclasses.dataclass(frozen=True)
class Krylov(Method):
    def resumed(self, run: Run) -> Run:
        return run._replace(model=dataclasses.replace(_model(run), products=jnp.int32(0)))

    def propose(self, settings: Settings, run: Run) -> tuple[Move, None]:
        def step() -> Move:
            times_H = symmetric_jacobian(settings.objective.grad, run.here.x)

            def times(v: Vector) -> Vector:
                return vectors.multiply(run.scale, times_H(vectors.multiply(run.scale, v)))

            model = Products(times, model_for_steps(run), _forcing(settings, run))
            return minimum_of(cast(Any, model), run)

        zero = jnp.zeros_like(run.radius)
        nothing = Prediction(vectors.zeros_like(run.scale), zero, zero, products=jnp.int32(0))
        return fall_back(run.wants_step, step, Move(run.here.x, nothing)), None

    def conclude(
        self, step: Step, settings: Settings, run: Run, trial: Trial, seen: Evaluation
    ) -> tuple[Run, Report]:
        """The faster the gradient falls, the closer the next solve (Eisenstat and Walker, 1996)."""
        new, report = step(settings, run, trial, seen)
        model, is_step = _model(new), trial.is_for(Purpose.STEP)
        fall = (model.g_norm / run.model.g_norm) ** _POWER
        model = dataclasses.replace(
            model,
            products=model.products + jnp.int32(is_step) * cast(Array, trial.prediction.products),
            forcing=jnp.where(is_step & report.is_accepted, jnp.fmin(fall, 1), model.forcing),
        )
        return new._replace(model=model), report


def _forcing(settings: Settings, run: Run) -> Array:
    """It is no use to solve beyond the gradient's rounding error, or far beyond `gtol`."""
    model, size = _model(run), vectors.norm(vectors.divide(run.here.x, run.scale))
    alpha = jnp.where(model.is_informed, model.alpha, 0)
    least = rounding.of_gradient(settings, run.here.value, alpha, size) / model.g_norm
    if settings.gtol is not None:
        least = jnp.maximum(least, settings.gtol / run.here.steepness / 2)
    return jnp.fmin(jnp.maximum(model.forcing, least), _LOOSEST)


def _model(run: Run) -> Any:
    """An L-BFGS model with `products` and `forcing`."""
    return run.model
