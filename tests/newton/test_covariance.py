"""Error bars of likelihoods and of fits, against statsmodels and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.newton import likelihoods
from jaxtrs import Constraint, least_squares, minimize

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-T) + 0.5 + np.random.default_rng(0).normal(0, 0.02, 30)


@pytest.mark.parametrize(
    ("name", "precision", "digits"),
    [
        ("logit", "float64", 8),
        pytest.param("Poisson", "float32", 3, marks=pytest.mark.slow),
        pytest.param("negative binomial", "float32", 3, marks=pytest.mark.slow),
    ],
)
def test_errors_agree_with_statsmodels_on_raw_features(name, precision, digits):
    for seed in range(3):
        X, y = likelihoods.sample(name, seed)
        x, errors = likelihoods.reference(name, X, y)
        with jax.enable_x64(precision == "float64"):
            result = likelihoods.fit(name, X, y)
            assert result.success and "±" in str(result) and result.stderr.dtype == precision
            assert_allclose(result.stderr, errors, rtol=10.0**-digits)
        assert_allclose(result.x / errors, x / errors, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_what_the_data_do_not_determine_is_infinite_in_a_batch(precision):
    """A product, a sum, a variable that is not used and one that runs off, beside a slope."""

    def fit(y):
        def f(p):
            line = p["product"].prod() * jnp.exp(-T) + p["sum"].sum() + p["slope"] * T
            return jnp.sum((line - y) ** 2) / 2 + jnp.exp(-p["away"])

        start = {"product": jnp.ones(2), "sum": jnp.ones(2), "unused": 1.0, "away": 1.0}
        return minimize(f, start | {"slope": 1.0}, covariance=True)

    design = np.c_[np.exp(-T), np.ones(30), T]
    with jax.enable_x64(precision == "float64"):
        errors = jax.jit(jax.vmap(fit))(jnp.outer(jnp.arange(1.0, 7), Y)).stderr
    expected = np.linalg.inv(design.T @ design)[2, 2] ** 0.5
    assert_allclose(errors.pop("slope"), expected, rtol=1e-3)
    assert all(np.isinf(leaf).all() for leaf in errors.values())


@pytest.mark.slow
def test_equal_bounds_and_active_constraints_remove_their_directions():
    """A multinomial's probabilities, of which two are fixed."""
    counts = np.array([30.0, 50, 20, 40, 60])
    lower, upper = np.array([0.01, 0.01, 0.01, 0.2, 0.25]), np.array([1, 1, 1, 0.2, 0.25])
    rows = [Constraint(jnp.sum, 1, 1), Constraint(lambda p: p[0], upper=0.9)]
    result = minimize(
        lambda p: -counts @ jnp.log(p),
        np.full(5, 0.2),
        lower=lower,
        upper=upper,
        constraints=rows,
        covariance=True,
    )
    share = counts[:3] / 100
    expected = 0.55**2 * (np.diag(share) - np.outer(share, share)) / 100
    assert_allclose(result.covariance, scipy.linalg.block_diag(expected, 0, 0), atol=1e-10)


def test_a_fixed_parameter_of_a_fit_has_no_error_and_adds_none():
    lower, upper = [-9.0, -9.0, 0.5], [9.0, 9.0, 0.5]
    result = least_squares(
        lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - Y, np.ones(3), lower=lower, upper=upper
    )
    _, expected = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 0.5, T, Y)
    assert_allclose(result.covariance, scipy.linalg.block_diag(expected, 0), rtol=1e-3)
    assert "x[2] = 0.5 ± 0\n" in str(result)


@pytest.mark.slow
def test_a_bound_that_fixes_nothing_is_ignored():
    A = np.array([[2.0, 1], [1, 3]])
    result = minimize(lambda x: x @ A @ x / 2 + x[0] - x[1], np.ones(2), lower=0, covariance=True)
    assert result.x[0] == 0
    assert_allclose(result.covariance, np.linalg.inv(A))


def test_errors_need_the_option_and_few_enough_unknowns():
    with pytest.raises(AttributeError, match="covariance=True"):
        _ = minimize(lambda x: x @ x, np.ones(2)).stderr
    with pytest.raises(ValueError, match="limited to n = 2,000"):
        minimize(lambda x: 1 / 0, np.ones(2001), covariance=True)
    with pytest.raises(ValueError, match="True or False"):
        minimize(lambda x: 1 / 0, np.ones(2), covariance="sandwich")


@pytest.mark.slow
def test_a_mean_that_is_far_larger_than_its_error_in_float32():
    def loss(p, y):
        return jnp.sum(p[1] + ((y - p[0]) * jnp.exp(-p[1])) ** 2 / 2)

    for rng in map(np.random.default_rng, range(5)):
        y = np.float32(rng.normal(1e5, 1, 100))
        result = minimize(loss, np.float32([99_990, 1]), y, covariance=True)
        assert_allclose(result.stderr, [np.float64(y).std() / 10, 200**-0.5], rtol=0.01)
