"""Posterior samples by randomized maximum likelihood."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from jaxtrs.distributed._api.pca import ReducedPrior
from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.box import Box
from jaxtrs.distributed._problem.fields import Fields, LowRankCovariance
from jaxtrs.distributed._problem.gaussian import Covariance
from jaxtrs.distributed._problem.objectives import Misfit
from jaxtrs.distributed._problem.options import Options, Shared, show_shared
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending, Posterior
from jaxtrs.distributed._running import OnField, Simulator
from jaxtrs.distributed._search.arithmetic import arithmetic
from jaxtrs.distributed._search.basins import Basins
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.global_search import GlobalSearch
from jaxtrs.distributed._search.scouts import scout_starts
from jaxtrs.distributed._store import Fingerprint
from jaxtrs.distributed._surrogate.hessians import GaussNewton
from jaxtrs.distributed._surrogate.kernels import check_choice

_UNLIKELY = 1e-3  # the chance that a true posterior sample has a misfit that counts as too large


class _Request(NamedTuple):
    """The arguments that are the same in the user's variables and in a prior's components."""

    data: np.ndarray
    noise: Covariance
    samples: int
    search: str
    options: Options


@show_shared
def rml(
    simulate: Simulator,
    prior_mean: ArrayLike,
    prior_cov: ArrayLike | LowRankCovariance,
    data: ArrayLike,
    data_cov: ArrayLike,
    *,
    samples: int = 100,
    search: str = "local",
    radius: float = 0.5,
    xtol: float = 1e-3,
    **shared: Unpack[Shared],
) -> Posterior:
    """Sample the posterior of x given data = y(x) + noise, for a Gaussian prior and noise.

    The method is randomized maximum likelihood. For each sample it draws m from the prior, and adds
    a draw of the noise to the data to get d. A Gauss-Newton search from x = m then minimises

        (x − m)ᵀ prior_cov⁻¹ (x − m) + (y(x) − d)ᵀ data_cov⁻¹ (y(x) − d)

    The searches share their simulations. The samples are exact for a linear simulator without
    bounds, and otherwise approximate.

    Args:
        simulate: Takes a NumPy vector x and returns y, a vector like `data`.
        prior_mean: The mean of the prior, as a vector.
        prior_cov: The covariance of the prior: a matrix, a vector of variances, or one variance for
            all. It can also be the `covariance` of a prior from `pca`. The search then varies only
            the principal components, but the simulator and the result still have whole fields.
        data: The observations.
        data_cov: The covariance of their noise: a matrix, a vector of variances, or one variance.
        samples: How many samples to draw.
        search: With "local", each sample ends at the local minimum that its start leads to. With
            "global", it also tries the minima that other searches have found, and moves to one if
            its own objective is lower there.
        radius: The first trust radius, in standard deviations of the prior.
        xtol: The trust radius at which a search stops, in the same units.

    The other arguments are as in `minimize`.

    Examples:
        >>> from jaxtrs import distributed
        >>> total = lambda x: [x.sum()]
        >>> posterior = distributed.rml(total, [0, 0], 1.0, [3.0], 1e-6, samples=5)
        >>> posterior.samples.sum(axis=1).round(1)
        array([3., 3., 3., 3., 3.])
    """
    options = Options.of("rml", radius, xtol, None, shared)
    check_choice("`search`", search, ("local", "global"))
    if isinstance(prior_mean, ReducedPrior) or isinstance(prior_cov, ReducedPrior):
        raise TypeError(
            "Pass the result of `pca` in two parts: `prior.mean` for `prior_mean`, and "
            "`prior.covariance` for `prior_cov`."
        )
    mean, observed = checks.vector("prior_mean", prior_mean), checks.vector("data", data)
    noise = Covariance("data_cov", data_cov, len(observed))
    request = _Request(observed, noise, samples, search, options)
    if not isinstance(prior_cov, LowRankCovariance):
        return _sample(request, simulate, mean, prior_cov)
    checks.function("simulate", simulate)
    factor = _checked_factor(prior_cov, len(mean), options)
    on_field, basis = OnField(simulate, mean, factor), Fingerprint.of(mean, factor)
    posterior = _sample(request, on_field, np.zeros(len(factor)), 1.0, basis)
    return _with_fields(posterior, mean, factor)


def _sample(
    request: _Request,
    simulate: Simulator,
    mean: np.ndarray,
    prior_cov: ArrayLike,
    basis: Fingerprint | None = None,
) -> Posterior:
    data, noise, samples, search, options = request
    box = Box(len(mean), options)
    samples = checks.threads("samples", samples, len(mean))
    prior = Covariance("prior_cov", prior_cov, len(mean))
    # One stream each, so that asking for more samples leaves the first ones' draws as they were.
    prior_rng, noise_rng = (np.random.default_rng([options.seed, stream]) for stream in (1, 2))
    means = mean + prior.draw(prior_rng, samples)
    targets = data + noise.draw(noise_rng, samples)
    objectives = [Misfit(m, prior, d, noise) for m, d in zip(means, targets, strict=True)]
    starts = box.nearest(means)

    space, precision = _whitened(box, mean, prior)
    make_hessian = partial(GaussNewton, noise.whiten, precision)
    with Engine(simulate, space, options, make_hessian, data.shape, basis=basis) as engine:
        threads = engine.start(starts, objectives)
        if search == "global":
            with arithmetic():
                places = scout_starts(box, mean, prior, starts, engine.rng())
                basins = Basins(engine.training, prior, noise, means, targets)
            scouts = engine.start(places, [Misfit(mean, prior, data, noise)] * len(places))
            GlobalSearch(engine, basins, threads, scouts).run()
        else:
            engine.run()
        return _posterior(engine, request)


def _posterior(engine: Engine, request: _Request) -> Posterior:
    threads = engine.outcomes()
    converged = np.array([thread.status is Ending.CONVERGED for thread in threads])
    outputs = np.array([thread.y for thread in threads])
    misfits = np.sum(request.noise.whiten((outputs - request.data).T) ** 2, axis=0)
    report = engine.report(success=bool(converged.all()))
    if converged.any():
        report["message"] += "\n" + _describe(misfits[converged], request)
    return Posterior(
        **report,
        samples=np.array([thread.x for thread in threads]),
        outputs=outputs,
        values=np.array([thread.fun for thread in threads]),
        converged=converged,
        misfits=misfits,
    )


def _describe(misfits: np.ndarray, request: _Request) -> str:
    median, count = np.median(misfits), len(request.data)
    text = f"The samples' misfits have a median of {median:.3g} and reach {misfits.max():.3g}."
    if median <= chdtri(count, _UNLIKELY):
        return f"{text} Noise alone adds about 1 to a misfit for each measured value."
    remedy = 'search="global"' if request.search == "local" else "more samples"
    return (
        f"{text}\nWarning: noise alone would give only about {count}, the number of data. "
        f"Either most samples are in poor local minima (try {remedy}), or the simulator, the "
        "prior and the noise cannot explain the data."
    )


def _checked_factor(covariance: LowRankCovariance, cells: int, options: Options) -> np.ndarray:
    factor = np.asarray(covariance.factor, np.float64)
    if factor.ndim != 2 or not np.isfinite(factor).all():
        raise ValueError("The factor of `prior_cov` must be a matrix of finite numbers.")
    if factor.shape[1] != cells:
        raise ValueError(f"`prior_mean` has {cells} cells, but `prior_cov` has {factor.shape[1]}.")
    if len(factor) > checks.MAX_VARIABLES:
        raise ValueError(
            f"`prior_cov` has {len(factor)} components, and the limit is {checks.MAX_VARIABLES}. "
            "Ask `pca` for fewer."
        )
    for name in ("lower", "upper", "integers"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"`{name}` cannot be used with a prior from `pca`, whose components move all cells "
                "together. Transform the field in the simulator instead, for example by exp."
            )
    return factor


def _with_fields(posterior: Posterior, mean: np.ndarray, factor: np.ndarray) -> Posterior:
    """The result of a search in the coefficients, with fields in their place."""

    def expand(result: Any, name: str) -> Any:
        return dataclasses.replace(result, **{name: Fields(getattr(result, name), mean, factor)})

    return dataclasses.replace(
        expand(posterior, "samples"),
        threads=tuple(expand(thread, "x") for thread in posterior.threads),
        simulations=expand(posterior.simulations, "x"),
    )


def _whitened(box: Box, mean: np.ndarray, prior: Covariance) -> tuple[Space, np.ndarray | int]:
    """Coordinates in units of the prior, and its precision in them: if possible, the identity."""
    constrained = box.integers.any() or np.isfinite([box.lower, box.upper]).any()
    if prior.factor.ndim == 1:
        return Space(box, mean, prior.factor[box.is_free]), 1
    if not constrained:
        return Space(box, mean, np.ones(len(mean)), prior.factor), 1
    # Bounds and integers must stay along the axes, so the correlations stay in the Hessian.
    space = Space(box, mean, prior.deviations[box.is_free])
    root = space.pull_back(prior.whiten(np.eye(len(mean))))
    return space, root.T @ root
