"""The models that `hessian=` names."""

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.lbfgs.model import LBFGS
from jaxtrs._models.lbfgs.preconditioned import Preconditioned
from jaxtrs._models.model import Model
from jaxtrs._models.self_scaled.matrix import SIZE_LIMIT, Matrix
from jaxtrs._models.self_scaled.model import SelfScaled
from jaxtrs._models.self_scaled.pairs import Pairs

SELF_SCALED = ("ss-lbfgs", "ssbroyden")
EXACT = "exact"
HESSIANS = ("lbfgs", *SELF_SCALED, EXACT)


def empty_model(
    hessian: str, like: Vector, memory: int, subproblem: str, loose_boundary: bool
) -> Model:
    """A model that knows nothing yet."""
    if hessian == "lbfgs":
        return LBFGS.empty(like, memory, subproblem, loose_boundary)
    if hessian == EXACT:
        return Preconditioned.around(LBFGS.empty(like, memory, subproblem, loose_boundary))
    if hessian == "ss-lbfgs":
        return SelfScaled.empty(like, Pairs.empty(like, memory))
    if (n := vectors.size(like)) > SIZE_LIMIT:
        raise ValueError(
            f'hessian="ssbroyden" keeps an n × n matrix, and is limited to n = {SIZE_LIMIT:,}, but '
            f'n = {n:,}. Use hessian="ss-lbfgs" with memory=100, whose storage grows only like n.'
        )
    return SelfScaled.empty(like, Matrix.empty(like))
