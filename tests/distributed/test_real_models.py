"""ODE fits at a solver's default tolerances, textbook designs, and variables with no effect."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.distributed import hazards
from benchmarks.distributed.calibrations import calibration
from benchmarks.distributed.designs import DESIGNS
from jaxtrs import Constraint, distributed
from tests.distributed.executors import Inline

FIRST, SECOND = (lambda x, y: y[0]), (lambda x, y: y[1])
T = np.linspace(0, 5, 12)


def fit(case, **options):
    box = {"lower": case.lower, "upper": case.upper}
    return distributed.least_squares(case.residuals, case.start, executor=Inline(), **box | options)


def chi_square(case, x):
    return np.sum(case.residuals(x, exact=True) ** 2)


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_a_solvers_errors_are_found_and_do_not_end_the_fit_early(seed):
    case = calibration("growth", seed)
    result = fit(case, max_simulations=600)
    assert result.success and "noise" in result.message.splitlines()[-1]
    assert min(result.fun, chi_square(case, result.x)) < chi_square(case, case.truth)
    assert np.max(result.simulations.x / case.truth) < 100


@pytest.mark.parametrize("seed", [0, 4])
def test_a_constraint_that_is_never_active_costs_nothing(seed):
    case = calibration("growth", seed)
    limit = Constraint(lambda x, y: x[3] / x[0], upper=5)
    assert_array_equal(fit(case, constraints=limit).simulations.x, fit(case).simulations.x)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("spring", [0.07, 0.6, 8]),
        ("spring", [1, 1, 2]),
        ("welded beam", [1, 1, 1, 1]),
        ("pressure vessel", [50, 50, 100, 100]),
    ],
)
def test_designs_in_their_published_bounds(name, start):
    design = DESIGNS[name]
    result = distributed.minimize(
        design.simulate,
        start,
        objective=FIRST,
        constraints=Constraint(lambda x, y: y[1:], upper=0),
        lower=design.lower,
        upper=design.upper,
        executor=Inline(),
    )
    assert result.success and result.violation == 0 and result.nsim < 244
    assert result.fun == pytest.approx(design.least, rel=1e-4)


@pytest.mark.parametrize(
    ("start", "farthest", "options"),
    [
        (1e-7, 1.001, {"lower": 0}),
        (1e-7, 1.001, {"constraints": Constraint(lambda x, y: x[0], upper=1.9)}),
        (3.0, 3.001e4, {}),
        (3.0, 3.001e4, {"log": True}),
        (3.0, 5, {"lower": 0, "upper": 5}),
        (3.0, 10, {"scale": 1}),
    ],
)
def test_a_variable_with_no_effect_stays_near_and_is_named(start, farthest, options):
    data = 2 * np.exp(-0.7 * T) + 0.01 * np.sin(9 * T)
    result = distributed.least_squares(
        lambda x: x[0] * np.exp(-x[1] * T) - data, [1, 1, start], executor=Inline(), **options
    )
    assert result.success and result.x[2] == start and "x[2]" in result.message
    assert np.abs(result.simulations.x[:, 2]).max() < 2 * farthest
    assert np.isinf(result.stderr).tolist() == [False, False, True]


def test_float32_outputs_cost_rml_little_more():
    random, cells = np.random.default_rng(0), np.arange(30)
    prior = np.exp(-abs(cells[:, None] - cells) / 5)
    A = np.exp(-((np.linspace(0, 29, 20)[:, None] - cells) ** 2) / 8)
    data = A @ (5 + np.linalg.cholesky(prior) @ random.normal(size=30))
    exact, rounded = (
        distributed.rml(
            lambda x, dtype=dtype: dtype(A @ x),
            *(np.full(30, 5.0), prior, data, 0.05**2),
            samples=20,
            executor=Inline(),
        )
        for dtype in (np.float64, np.float32)
    )
    assert rounded.success and rounded.nsim < 1.5 * exact.nsim
    assert_allclose(rounded.samples, exact.samples, atol=0.01)


def test_the_ends_of_a_front_from_zero_in_float32_and_other_units():
    units = np.array([1, 1e9])
    front = distributed.pareto(
        lambda x: np.float32([np.sum((x / units - end) ** 2) for end in ([0, 1], [2, 2])]),
        [0, 0],
        objectives=(FIRST, SECOND),
        tradeoffs=3,
        executor=Inline(),
    )
    assert front.success
    assert_allclose(front.points[[0, -1]] / units, [[0, 1], [2, 2]], atol=3e-3)


@pytest.mark.parametrize("seed", range(12))
def test_random_units_from_ones_and_zeros(seed):
    random = np.random.default_rng(seed)
    units, A = 10.0 ** random.integers(-7, 10, 3), np.eye(3) + 0.3 * random.normal(size=(3, 3))
    answer, dtype = random.uniform(0.5, 2, 3), [np.float64, np.float32][seed % 2]

    def residuals(x):
        z = A @ (x / units - answer)
        return dtype([*(z + 0.3 * np.sin(z)), 1])

    result = distributed.least_squares(residuals, np.full(3, seed % 4 // 2), executor=Inline())
    assert result.success
    assert_allclose(result.x / units, answer, atol=0.01)


def test_a_thread_that_gains_next_to_nothing_ends_soon_with_advice():
    """The least is at infinity, along a valley that narrows and bends."""
    result = distributed.least_squares(
        lambda x: [1e3 * (x[1] - np.sin(x[0])), 1 + 1e-4 / np.log(2 + x[0] ** 2)],
        [1.0, 1.0],
        executor=Inline(),
    )
    assert result.threads[0].status == "stalled" and "`log`" in result.message
    assert result.nsim < 400


@pytest.mark.parametrize("log", [False, True])
def test_a_rate_that_starts_too_large_to_have_an_effect(log):
    t = np.linspace(0, 3600, 12)
    result = distributed.least_squares(
        lambda x: x[0] * np.exp(-x[1] * t) - 40 * np.exp(-t / 900),
        [1, 1],
        log=log,
        executor=Inline(),
    )
    assert result.success
    assert_allclose(result.x, [40, 1 / 900], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_every_variable_is_followed_as_it_grows(seed):
    random = np.random.default_rng(seed)
    (a, b), units = random.uniform(0.5, 2, (2, 3)), 10 ** random.uniform(-2.5, 2.5, 3)
    result = distributed.minimize(
        lambda x: [a @ (x / units), b @ (units / x)],
        np.ones(3),
        objective=FIRST,
        constraints=Constraint(SECOND, upper=1),
        lower=1e-6,
        max_simulations=800,
        executor=Inline(),
    )
    assert result.success and result.fun == pytest.approx(np.sqrt(a * b).sum() ** 2, rel=1e-5)


def test_a_far_answer_is_no_divergence():
    result = distributed.least_squares(lambda x: x / [1e14, 1] - 2, [1, 1], executor=Inline())
    assert result.success
    assert_allclose(result.x, [2e14, 2], rtol=1e-5)


def test_minima_that_differ_only_in_an_idle_variable_are_one():
    result = distributed.minimize(
        lambda x: (x[0] - 1) ** 2, 6, lower=[-3, -3, 0], upper=3, integers=[2], executor=Inline()
    )
    assert len(result.minima) == 1 and "x[1], x[2]" in result.message


@pytest.mark.parametrize(
    ("hazard", "seeds"),
    [
        ("offsets", [15, 23, 38]),
        ("failures", [21, 39, 77]),
        ("failures and float32", [1, 24, 29]),
        ("idle and noise", [7, 19, 26]),
    ],
)
def test_a_hazard_ends_in_success_at_the_known_minimum(hazard, seeds):
    runs = [hazards.run(hazard, "minimize", seed) for seed in seeds]
    assert all(run.is_claimed and run.is_solved for run in runs)


@pytest.mark.parametrize("seed", [1, 5, 7])
def test_a_singular_minimum_at_zero_does_not_use_up_the_budget(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    (A, B), powers = rng.normal(size=(2, n, n)), np.where(np.arange(n) < seed % n, 1, 3)
    result = distributed.least_squares(
        lambda x: B @ (A @ x) ** powers, rng.uniform(1, 5, n), executor=Inline(), seed=seed
    )
    assert result.success and result.nsim < 300 and not result.x.any()
