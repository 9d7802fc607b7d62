"""`log=`, and the error bars of a fit against SciPy's."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxtrs import Constraint, distributed
from tests.distributed.executors import Inline

T = np.linspace(0, 5e3, 15)


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


DATA = decay(T, 3e4, 8e-4, 500) + 200 * np.random.default_rng(0).normal(size=15)
START = [1e4, 1e-3, 1]


def fit(start=START, dtype=np.float64, **options):
    return distributed.least_squares(
        lambda x: dtype(decay(T, *x) - DATA), start, executor=Inline(), **options
    )


@pytest.mark.parametrize("options", [{}, {"log": [0, 1]}, {"dtype": np.float32}])
def test_errors_are_those_of_curve_fit(options):
    result, (x, covariance) = fit(**options), scipy.optimize.curve_fit(decay, T, DATA, START)
    assert_allclose(result.x, x, rtol=1e-3)
    sizes = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(result.covariance / sizes, covariance / sizes, atol=0.01)
    assert_allclose(pickle.loads(pickle.dumps(result)).stderr ** 2, np.diag(covariance), rtol=0.01)
    assert f"± {result.stderr[1]:#.2g}" in str(result)


@pytest.mark.parametrize(
    "options",
    [
        {"lower": [None, None, 400], "upper": [None, None, 400]},
        {"constraints": Constraint(lambda x, y: x[2], 400, 400)},
    ],
)
def test_a_parameter_that_is_held_has_no_error_and_adds_none(options):
    covariance = scipy.optimize.curve_fit(lambda t, a, k: decay(t, a, k, 400), T, DATA, START[:2])[
        1
    ]
    errors = fit(**options).stderr
    assert_allclose(errors[:2] ** 2, np.diag(covariance), rtol=0.01)
    assert errors[2] < 1e-3


def test_a_fit_that_is_cut_short_has_no_errors():
    result = fit(max_simulations=6)
    assert np.isnan(result.stderr).all() and np.isnan(result.covariance).all()
    assert "±" not in str(result)


def test_logarithms_cross_many_decades_and_stay_positive(tmp_path):
    store, answer = tmp_path / "runs.sqlite", np.array([1e-9, 1e7, -2])

    def simulate(x):
        return np.sum(np.log(x[:2] / answer[:2]) ** 2) + (x[2] + 2) ** 2

    options = {"log": [True, True, False], "store": store, "executor": Inline()}
    result = distributed.minimize(simulate, [1, 1, 1], **options)
    assert result.success and result.nfailed == 0
    assert_allclose(result.x, answer, rtol=1e-4)
    assert_allclose(distributed.read_store(store).x, result.simulations.x)


def test_logarithms_with_spread_starts_bounds_and_a_constraint():
    result = distributed.minimize(
        lambda x: 1 / x[0] + 4 / x[1] + x[2],
        12,
        constraints=Constraint(lambda x, y: x[0] + x[1], upper=3),
        log=True,
        lower=[1e-4] * 3,
        upper=1e4,
        executor=Inline(),
    )
    assert_allclose(result.x[:2], [1, 2], rtol=1e-4)
    assert result.x[2] == 1e-4 and result.multipliers[0] == pytest.approx(-1, rel=1e-3)
    assert np.mean(result.simulations.x[:12] < 1) == 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": [1, 0, 1]}, "starts must be positive"),
        ({"integers": [1]}, "is an integer"),
        ({"upper": [5, -1, 5]}, "has `upper`"),
        ({"scale": 1000}, "change of its natural logarithm"),
        ({"log": [3]}, "`log` must be indices"),
        ({"start": 4, "lower": [0, 0, 0], "upper": 1}, "positive for the variables in `log`"),
    ],
)
def test_bad_logarithms(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"log": [1]} | options)


@pytest.mark.parametrize("seed", range(6))
def test_a_logarithm_that_has_fallen_out_of_sight_comes_back(seed):
    random = np.random.default_rng(seed)
    A = random.uniform(0, 1, (12, 4)) / 10 ** random.uniform(-3, 3, 4)
    data = A @ (random.uniform(0.5, 2, 4) / A.mean(axis=0)) + 0.01 * random.normal(size=12)
    result = distributed.least_squares(
        lambda x: A @ x - data, np.ones(4), log=True, executor=Inline()
    )
    assert result.success
    assert result.fun == pytest.approx(scipy.optimize.nnls(A, data)[1] ** 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_redundant_parameters_in_float32_leave_the_others_their_errors(seed):
    data = np.exp(-T / 2e3) + 0.01 * np.random.default_rng(seed).normal(size=15)
    covariance = scipy.optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0), T, data, [1, 1e-3])[1]
    errors = distributed.least_squares(
        lambda x: np.float32(decay(T, x[0] * x[1], x[2], 0) - data), [1, 2, 1e-3], executor=Inline()
    ).stderr
    assert np.isinf(errors[:2]).all()
    assert errors[2] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.05)


def test_a_parameter_that_is_fixed_has_no_error_and_adds_none():
    data = decay(T, 2, 1e-3, -0.1) + 0.01 * np.random.default_rng(0).normal(size=len(T))
    covariance = scipy.optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0), T, data, [1, 1e-3])[1]
    fit = distributed.least_squares(
        lambda x: decay(T, *x) - data, [1, 2e-3, 0], lower=0, upper=[9, 9, 0], executor=Inline()
    )
    assert fit.stderr == pytest.approx([*np.diag(covariance) ** 0.5, 0], rel=1e-2)
    assert "x[2] = 0 ± 0" in str(fit)
