"""Fits against SciPy and dense algebra. Compiling is what costs, so tests share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxtrs import Status, least_squares
from jaxtrs._api import residuals as limits
from jaxtrs._api.losses import LOSSES

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, t=T, y=Y, units=1.0):
    height, rate, floor = p * units
    return height * jnp.exp(-rate * t) + floor - y


def fit_decay(t=T, y=Y, units=(1.0, 1.0, 1.0), start=(1.0, 1.0, 0.0), dtype=np.float64):
    t, y, units, start = (np.asarray(a, dtype) for a in (t, y, units, start))
    return least_squares(decay, start / units, (t, y, units))


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_agrees_with_curve_fit_in_any_units(dtype, rtol):
    x, covariance = scipy.optimize.curve_fit(
        lambda t, *p: decay(np.array(p), t, 0), T, Y, [1, 1, 0], **TIGHT
    )
    counts = []
    for units in 10 ** np.random.default_rng(1).uniform(-7, 7, (8, 3)):
        fit = fit_decay(units=units, dtype=dtype)
        assert fit.success and fit.x.dtype == fit.stderr.dtype == dtype and fit.njev == fit.nfev
        assert_allclose(fit.x * units, x, rtol)
        assert_allclose(fit.covariance * np.outer(units, units), covariance, 10 * rtol)
        assert_allclose(fit.stderr * units, np.sqrt(np.diag(covariance)), 10 * rtol)
        assert_allclose([fit.fun, np.sum(fit.residuals**2)], np.sum(decay(x) ** 2), rtol)
        counts.append(int(fit.nfev))
    assert max(counts) <= 15


def test_prints_each_parameter_with_its_error():
    fit = fit_decay()
    assert f"x[1] = {fit.x[1]:.3f} ± {fit.stderr[1]:.3f}\n" in str(fit)


def test_says_what_the_data_do_not_determine():
    flat = fit_decay(t=np.ones_like(T))  # only height · exp(−rate) + floor is known
    assert flat.success and np.isinf(flat.stderr).all() and "not determined" in str(flat)
    assert flat.fun == pytest.approx(T.size * np.var(Y))

    fit = least_squares(lambda p: (p[0] + 1e6 * p[1]) * T + p[2] - Y, jnp.ones(3))
    line, covariance = np.polyfit(T, Y, 1, cov="unscaled")
    assert fit.success and fit.x[2] == pytest.approx(line[1])
    error = np.sqrt(covariance[1, 1] * fit.fun / (T.size - 3))
    assert_allclose(fit.stderr, [np.inf, np.inf, error])


def test_redundancy_shows_in_a_long_fit_too():
    t = np.linspace(0, 1, 5000, dtype=np.float32)
    y = 1 + 2 * t + np.random.default_rng(0).normal(0, 0.1, t.size).astype(t.dtype)
    for factor in (1.0, 3.0, 0.1):
        fit = least_squares(lambda p, c: p[0] + c * p[1] + p[2] * t - y, 0 * t[:3], (factor,))
        assert fit.success and np.isinf(fit.stderr).tolist() == [True, True, False]


@pytest.mark.slow
def test_float32_gives_no_success_short_of_the_minimum():
    t = T.astype(np.float32)

    def peaks(p):
        first, second = (p[i] * jnp.exp(-(((t - 2) / p[i + 2]) ** 2)) for i in range(2))
        return jnp.stack([first + p[4], second])

    def solve(start, truth):
        data = peaks(np.float32(truth))
        return least_squares(lambda p: peaks(p) - data, np.float32(start))

    # The first curve is fitted from the start, and is ten million times the size of the second.
    fit = solve([1e7, 1, 0.6, 1, 1e7], [1e7, 2, 0.6, 0.7, 1e7])
    assert fit.success
    assert_allclose(fit.x[1::2], [2, 0.7], 1e-3)
    # On a high baseline, the first steps lead to a broad peak, in a valley too narrow to follow.
    for height, width in np.random.default_rng(0).uniform(0.5, 1.5, (60, 2)):
        fit = solve([height, 2, width, 0.7, 0], [2, 2, 0.6, 0.7, 1001])
        assert fit.success == (fit.fun < 1e-3)


def test_bad_data_gets_a_status_that_names_it():
    fit = fit_decay(y=np.where(T == 0, np.nan, Y))
    assert fit.status == Status.NONFINITE_VALUE and "NaN or inf in the data" in str(fit)
    assert np.isnan(fit.residuals[0]) and np.isnan(fit.stderr).all()
    tiny = fit_decay(y=1e-22 * Y, start=(1e-22, 1, 0), dtype=np.float32)
    assert tiny.status == Status.UNDERFLOW


@pytest.mark.parametrize(
    "residuals, options, error, text",
    [
        (lambda p: p[:0], {}, ValueError, "no residuals"),
        (lambda p: None, {}, ValueError, "no residuals"),
        (lambda p: (p, "note"), {}, TypeError, "has_aux=True"),
        (decay, {"has_aux": True}, TypeError, r"must return \(residuals, aux\)"),
        (decay, {"loss": "l1"}, ValueError, "soft_l1"),
        (decay, {"loss_scale": 0}, ValueError, "loss_scale"),
        (Y, {}, TypeError, "must be a function"),
    ],
)
def test_bad_arguments_are_refused(residuals, options, error, text):
    with pytest.raises(error, match=text):
        least_squares(residuals, jnp.ones(3), **options)


def test_large_residuals_at_the_solution():
    """Brown and Dennis's problem, on which plain Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residuals, jnp.array([25.0, 5, -5, -1]))
    assert fit.success and fit.fun == pytest.approx(85822.2016, rel=1e-9) and fit.nfev < 80


@pytest.mark.parametrize("name", ["huber", "soft_l1", "cauchy", "arctan"])
def test_each_loss_is_scipys_with_its_derivatives(name):
    r = np.array([1e-9, 0.3, 0.9, 1.1, 20.0])
    cost, slope, curvature = LOSSES[name](r**2)
    for one, own in zip(r[1:], cost[1:], strict=True):
        theirs = scipy.optimize.least_squares(lambda x, one=one: one + 0 * x, [1.0], loss=name)
        assert own == pytest.approx(2 * theirs.cost)
    assert cost[0] == pytest.approx(1e-18, rel=1e-12, abs=0)
    first = jax.grad(lambda r: LOSSES[name](r**2).cost)
    assert_allclose(2 * r * slope, jax.vmap(first)(r))
    assert_allclose(2 * curvature, jax.vmap(jax.grad(first))(r), atol=1e-12)


def test_a_robust_fit_with_bounds_agrees_with_scipy():
    y, upper = Y + 5 * (np.arange(T.size) % 7 == 3), np.array([np.inf, 0.6, np.inf])
    start = np.array([1, 0.3, 0])
    fit = least_squares(decay, start, (T, y), loss="cauchy", loss_scale=0.1, upper=upper)
    theirs = scipy.optimize.least_squares(
        decay, start, "3-point", (-np.inf, upper), loss="cauchy", f_scale=0.1, args=(T, y), **TIGHT
    )
    assert fit.success and fit.x[1] == 0.6 and fit.fun == pytest.approx(2 * theirs.cost)
    assert_allclose(fit.x, theirs.x, 1e-6)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * fit.fun / (T.size - 3)
    assert_allclose(fit.covariance, covariance, 1e-4)


def test_pytrees_complex_residuals_aux_watching_and_resuming():
    signal = (2 - 1j) * np.exp(0.8j * T) + Y - Y.mean()

    def residuals(p):
        parts = {"wave": p["size"] * jnp.exp(1j * p["turn"] * T) - signal, "prior": p["turn"] - 1}
        return parts, {"power": abs(p["size"]) ** 2}

    def as_real(x):
        parts = residuals({"size": x[0] + 1j * x[1], "turn": x[2]})[0]
        return np.r_[parts["wave"].real, parts["wave"].imag, parts["prior"]]

    def solve(least_power, state):
        return least_squares(
            residuals,
            {"size": 1 + 0j, "turn": 0.7, "name": "passenger"},
            has_aux=True,
            callback=lambda iterate: iterate.aux["power"] > least_power,
            history=True,
            maxiter=50,
            state=state,
        )

    part = solve(jnp.array(2.0), None)
    fit = solve(jnp.array(np.inf), part.state)
    theirs = scipy.optimize.least_squares(as_real, [1, 0, 0.7], "3-point", **TIGHT)
    assert part.status == Status.STOPPED and fit.success and fit.x["name"] == "passenger"
    assert_allclose([fit.x["size"].real, fit.x["size"].imag, fit.x["turn"]], theirs.x, 1e-6)
    assert fit.aux["power"] == pytest.approx(abs(fit.x["size"]) ** 2)
    assert_allclose(fit.residuals["wave"], residuals(fit.x)[0]["wave"], atol=1e-14)
    assert fit.history.fun[fit.nit - 1] == fit.fun < part.fun
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * fit.fun / (2 * T.size + 1 - 3)
    assert_allclose(fit.covariance, covariance, 1e-5)
    assert fit.stderr["turn"] == pytest.approx(float(covariance[2, 2]) ** 0.5, rel=1e-5)


def test_a_batch_gives_each_fit_its_own_answer():
    curves = np.stack([Y, 2 * Y + 1, np.nan * Y])
    fits = jax.vmap(lambda y: least_squares(decay, jnp.array([1.0, 1, 0]), (T, y)))(curves)
    assert fits.success.tolist() == [True, True, False]
    for i in range(2):
        assert_allclose(fits.x[i], fit_decay(y=curves[i]).x, 1e-8)
        assert_allclose(fits.stderr[i], fit_decay(y=curves[i]).stderr, 1e-7)


@pytest.mark.slow
def test_few_residuals_of_many_unknowns_need_no_square_matrix():
    A = np.random.default_rng(2).normal(size=(12, 20_000))

    def solve(A):
        return least_squares(lambda x: jnp.tanh(A @ x) - 0.5, jnp.zeros(A.shape[1]))

    program = jax.jit(solve).lower(A).compile()
    fit = program(A)
    assert fit.success and np.isinf(fit.stderr).all() and fit.nfev < 20
    assert_allclose(A @ fit.x, np.arctanh(0.5), 1e-12)
    assert program.memory_analysis().temp_size_in_bytes < 12 * A.nbytes


def test_a_jacobian_too_large_to_hold_is_never_formed(monkeypatch):
    assert limits.can_hold_jacobian(10**6, 10) and limits.can_hold_jacobian(100, 10**6)
    monkeypatch.setattr(limits, "ENTRIES_LIMIT", 10)
    monkeypatch.setattr(limits, "linearize", None)
    fit = least_squares(decay, jnp.ones(3))
    monkeypatch.undo()
    assert fit.success and fit.njev == 0 and fit.state.S.shape == (3, 10)
    assert "went on by L-BFGS" in fit.message and "L-BFGS" not in fit_decay().message
    assert_allclose(fit.x, fit_decay().x, 1e-7)
    with pytest.raises(ValueError, match="was not formed"):
        _ = fit.stderr


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_where_columns_of_the_jacobian_vanish_is_a_success(dtype):
    def residuals(x, units, B, y):
        return B @ (x / units) ** 2 - y

    for seed in range(40):
        random = np.random.default_rng(seed)
        units, B = 10 ** random.uniform(-3, 3, 3), random.normal(size=(30, 3))
        y = B @ (random.uniform(1, 2, 3) * [-1, -1, (-1) ** seed]) + random.normal(0, 0.1, 30)
        x0 = units * 10 ** random.uniform(-5, 1) * random.uniform(0.5, 2, 3)
        fit = least_squares(residuals, dtype(x0), (dtype(units), dtype(B), dtype(y)))
        assert fit.success
        assert_allclose((fit.x / units) ** 2, scipy.optimize.nnls(B, y)[0], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("decades", "shift"), [(4, 0), (0, 3)])
def test_squared_variables_from_ones_end_at_the_minimum_and_say_so(dtype, decades, shift):
    """Zero is a minimum for some and a saddle for others, and JᵀJ is blind to both."""
    for seed in range(60):
        random = np.random.default_rng(seed)
        units, B = 10 ** random.uniform(-decades, decades, 3), random.normal(size=(30, 3))
        y = B @ random.uniform(-2, 1, 3) + random.normal(0, 0.1, 30)
        data = tuple(map(dtype, (units, shift * random.normal(size=3), B, y)))
        fit = least_squares(_squared, np.ones(3, dtype), data)
        assert fit.success, seed
        assert_allclose(fit.fun, scipy.optimize.nnls(B, y)[1] ** 2, rtol=1e-3)


def _squared(x, units, centre, B, y):
    return B @ ((x - centre) / units) ** 2 - y
