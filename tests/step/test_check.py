"""Saddles are left, minima succeed, and a point that is neither gets a status that says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxtrs import Constraint, Solver, Status, least_squares, minimize
from jaxtrs.problems import rosenbrock

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])
f32 = np.float32


def noise(seed, n):
    return np.random.default_rng(seed).normal(size=n)


def pair(x, kind):
    a, b = x
    forms = [(a * b - 1) ** 2, a**2 - b**2 + b**4, a**4 + b**4 - (a - b) ** 2, a**2 + b**3 + b**4]
    return jnp.stack(forms) @ jnp.eye(4, dtype=x.dtype)[kind]


@BOTH
@pytest.mark.parametrize(
    ("kind", "start", "least"),
    [
        (0, [0, 0], 0),
        (1, [0, 0], -1 / 4),
        (1, [1, 0], -1 / 4),
        (2, [1, 1], -2),
        (3, [0, 0], -27 / 256),
    ],
)
def test_a_saddle_is_left_in_any_units(dtype, kind, start, least):
    for units in np.array([[1, 1], [1e4, 1e4], [1e-3, 1e2]], dtype):
        result = minimize(
            lambda x, kind, units: pair(x / units, kind), units * dtype(start), (kind, units)
        )
        assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("hessian", ["lbfgs", "ssbroyden"])
def test_twin_terms_that_start_alike_come_apart(hessian):
    t = np.linspace(0, 5, 60)
    y = 2 * np.exp(-0.4 * t) + np.exp(-2 * t)

    def loss(p):
        return jnp.sum((jnp.exp(-jnp.outer(t, p[2:])) @ p[:2] - y) ** 2)

    result = minimize(loss, np.ones(4), hessian=hessian)
    assert result.success and result.fun < 1e-12


def test_a_solver_that_is_started_on_a_saddle_leaves_it():
    evaluate, solver = jax.jit(jax.value_and_grad(pair)), Solver()
    state = solver.init(np.zeros(2), *evaluate(np.zeros(2), 0))
    while not state.done:
        state = solver.tell(state, *evaluate(solver.ask(state), 0))
    assert solver.result(state).success and solver.result(state).fun < 1e-20


def test_gtol_is_met_at_a_saddle():
    result = minimize(pair, np.zeros(2), (0,), gtol=1e-8)
    assert result.success and result.nfev == 1


@pytest.mark.slow
@pytest.mark.parametrize("entry", [minimize, least_squares])
def test_a_factorisation_from_equal_or_zero_factors(entry):
    def residuals(x, M):
        return (x[:12].reshape(6, 2) @ x[12:].reshape(2, 5) - M).ravel()

    fun = residuals if entry is least_squares else lambda x, M: jnp.sum(residuals(x, M) ** 2)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        M = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5)) + rng.normal(0, 0.1, (6, 5))
        start = [np.ones(22), np.zeros(22), np.r_[np.zeros(12), rng.normal(size=10)]][seed % 3]
        result = entry(fun, f32(start), (f32(M),))
        assert result.success
        assert result.fun == pytest.approx(np.sum(np.linalg.svd(M)[1][2:] ** 2), rel=1e-3)


def test_a_saddle_along_a_constraint_is_left():
    # The start is an eigenvector, and so meets the first-order conditions.
    weights, sphere = np.array([3.0, 2, 1]), Constraint(lambda x: x @ x, 1, 1)
    result = minimize(lambda x: weights @ x**2, np.array([1.0, 0, 0]), constraints=sphere)
    assert result.success and result.fun == pytest.approx(1)


def test_an_implicit_time_step_from_rest_succeeds_and_has_a_derivative():
    rest = np.c_[0.1 * np.arange(1, 6), np.zeros(5)]

    def energy(x, gravity):
        links = jnp.diff(jnp.concatenate([jnp.zeros((1, 2)), x]), axis=0)
        springs = 100 * jnp.sum((jnp.linalg.norm(links, axis=1) - 0.1) ** 2)
        return 20 * jnp.sum((x - rest) ** 2) + springs + gravity * x[:, 1].sum()

    def height(gravity):
        return minimize(energy, rest, (gravity,)).x[-1, 1]

    assert minimize(energy, rest, (0.981,)).success
    slope = (height(0.982) - height(0.980)) / 0.002
    assert jax.grad(height)(0.981) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.slow
@BOTH
def test_ordinary_mixtures_succeed(dtype):
    def loss(x, y):
        z = (y[:, None] - x[None, 2:5]) * jnp.exp(-x[None, 5:])
        logs = (jax.nn.log_softmax(jnp.append(x[:2], 0)) - x[5:])[None] - z**2 / 2
        return -jnp.sum(jax.nn.logsumexp(logs, axis=1))

    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = rng.normal(np.cumsum(rng.uniform(3, 5, 3))[rng.integers(0, 3, 200)] - 7)
        start = np.r_[0, 0, np.quantile(y, [0.2, 0.5, 0.8]), 0, 0, 0]
        assert minimize(loss, dtype(start), (dtype(y),)).success


def test_a_polynomial_of_high_degree_in_raw_powers_succeeds():
    t = np.linspace(-9, -3, 82)
    y = 0.85 + 0.07 * np.tanh(2 * (t + 6)) + 0.003 * noise(0, 82)
    least = np.polynomial.Polynomial.fit(t, y, 10, full=True)[1][0][0]
    fit = least_squares(lambda p: t[:, None] ** np.arange(11) @ p - y, np.zeros(11))
    assert fit.success and fit.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_an_equilibrium_with_trace_species_in_float32():
    atoms, energies = f32([[2, 0, 2, 1, 0, 1], [0, 2, 1, 1, 1, 0]]), f32([0, 0, -24, 2.4, 16, 16])
    result = minimize(
        lambda n: jnp.sum(n * (energies + jnp.log(n / n.sum()))),
        np.full(6, 0.3, f32),
        lower=f32(1e-20),
        constraints=Constraint(lambda n: atoms @ n - f32([2, 1.5]), f32(0), f32(0)),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0.25, 1, 0, 0, 0], atol=1e-3)


@pytest.mark.slow
def test_a_point_among_kinks_is_no_success():
    def loss(w, A, y, penalty):
        return jnp.mean((A @ w - y) ** 2) / 2 + penalty * abs(w).sum() + 1e-3 * w @ w

    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(100, 200))
        data = f32(A), f32(2 * A[:, :10] @ rng.normal(size=10) + rng.normal(size=100))
        kinked = minimize(loss, np.zeros(200, f32), (*data, f32(0.05)), maxiter=100_000)
        assert kinked.status == Status.STALLED
        assert minimize(loss, np.zeros(200, f32), (*data, f32(0))).success


def test_a_curve_that_collapses_in_float32_is_no_success():
    def residuals(p, t, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    t, answer = np.linspace(10, 40, 31), [3, -0.15, 5]
    for seed in range(6):
        y = 3 * np.exp(0.15 * t) + 5 + 5 * noise(seed, 31)
        least = 2 * scipy.optimize.least_squares(residuals, answer, args=(t, y)).cost
        far, near = (
            least_squares(residuals, f32(x), (f32(t), f32(y))) for x in ([1, 1, 1], answer)
        )
        assert near.success and far.success == (far.fun < 1.01 * least)


def test_a_parabola_in_years_in_float32():
    def residuals(p, t, y):
        return p[0] + p[1] * t + p[2] * t**2 - y

    u = np.linspace(-0.5, 0.5, 31)
    for seed in range(6):
        y = 5 + 2 * u + 3 * u**2 + 0.1 * noise(seed, 31)
        least = np.polyfit(u, y, 2, full=True)[1][0]
        far, near = (
            least_squares(residuals, np.ones(3, f32), (f32(year + 10 * u), f32(y)))
            for year in (2015, 15)
        )
        assert near.success and (not far.success or far.fun < 2 * least)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [minimize, least_squares])
def test_a_dose_curve_in_float32_succeeds_only_at_its_best_fit(entry):
    t = np.repeat(np.linspace(-4, 4, 10), 3)

    def residuals(p, y):
        return p[0] + (p[1] - p[0]) * jax.nn.sigmoid(p[3] * (t.astype(p.dtype) - p[2])) - y

    fun = residuals if entry is least_squares else lambda p, y: jnp.sum(residuals(p, y) ** 2)
    successes = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        truth = rng.uniform([0, 2, -2, 0.6], [1, 6, 2, 2.5])
        y = f32(residuals(truth, 0.05 * rng.normal(size=30)))
        result = entry(fun, f32([0, 1, rng.uniform(-4, 4), 1]), (y,))
        assert result.success == (result.fun <= np.sum(residuals(truth, y) ** 2)), seed
        successes += result.success
    assert successes > 50


def test_a_flat_bottom_above_zero_is_no_plateau():
    def f(x, centre):
        return 1 + jnp.sum(jnp.maximum(abs(x - centre) - 0.5, 0) ** 2)

    for centre in ([0, 0], [3, -2], [40, 0.2]):
        result = minimize(f, np.ones(2), (np.array(centre, float),))
        assert result.success and result.fun == pytest.approx(1, abs=1e-15)


def test_a_gradient_that_is_nan_at_every_lower_point_is_named():
    dose = np.r_[0, np.geomspace(0.03, 100, 11)]

    def hill(top, half, n):
        return top * (dose / half) ** n / (1 + (dose / half) ** n)

    for seed in range(6):
        y = hill(100, 2, 0.7) + 1.5 * noise(seed, 12)
        fit = least_squares(lambda p, y: hill(*p) - y, np.array([80, 1, 1.5]), (y,))
        assert fit.status == Status.NONFINITE_GRADIENT and fit.nit < 300
        assert "gradient" in fit.message and np.isfinite(fit.jac).all()


@pytest.mark.slow
def test_an_equality_with_no_multipliers_succeeds_or_says_so():
    centre = np.array([0.5, -1.0])
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2,
        np.array([1, 1.5]),
        constraints=Constraint(lambda x: jnp.sum((x - centre) ** 2), 0, 0),
    )
    np.testing.assert_allclose(result.x, centre, atol=1e-6)
    assert result.success or "multipliers" in result.message


def test_a_saddle_on_a_bound_whose_multiplier_is_lost_in_rounding():
    def f(x):
        return 1 + (x[0] + x[1] - 1) ** 2 + 1e-18 * x[1] - x[1] ** 2 + x[1] ** 4

    result = minimize(f, jnp.array([1.0, 0.0]), lower=[-np.inf, 0])
    assert result.success and result.fun == pytest.approx(3 / 4)


@pytest.mark.slow
def test_a_weakly_determined_likelihood_in_a_box_succeeds_at_its_minimum():
    def garch(x, returns):
        def day(variance, shock):
            return x[1] + x[2] * shock**2 + x[3] * variance, jnp.log(variance) + shock**2 / variance

        return jax.lax.scan(day, jnp.var(returns), returns - x[0])[1].sum() / 2

    box = np.array([[-1, 1e-10, 0, 0], [1, 1, 1, 1]])
    units = np.array([1e-2, 1e-4, 1, 1])
    exact = jax.jit(jax.value_and_grad(lambda y, returns: garch(y * units, returns)))
    for seed in range(30):
        returns = f32(0.01 * noise(seed, 300) * (1 + 0.3 * np.sin(np.arange(300) / 9)))
        result = minimize(garch, np.ones(4, f32), returns, lower=f32(box[0]), upper=f32(box[1]))
        polished = scipy.optimize.minimize(
            exact, result.x / units, (np.float64(returns),), jac=True, bounds=(box / units).T
        )
        assert result.success and result.fun - polished.fun < 0.05


@pytest.mark.slow
def test_terms_that_cancel_ever_more_closely_are_no_success():
    # The best fit is the limit of two equal rates, with heights of plus and minus infinity.
    t = np.linspace(0, 5, 60)

    def fit(y, heights):
        start = np.array([*heights, 0.5, 2])
        return least_squares(lambda p: jnp.exp(-jnp.outer(t, p[2:])) @ p[:2] - y, start)

    endless = fit((1 + t - 0.05 * t**2) * np.exp(-t), (1, 1))
    assert abs(endless.x[0]) > 30 and not endless.success
    finite = fit(40 * np.exp(-0.6 * t) - 39 * np.exp(-1.8 * t) + 1e-5 * noise(0, 60), (10, -10))
    assert finite.success and finite.x[:2].max() == pytest.approx(40, rel=0.01)


def test_a_gradient_with_a_slight_bias_does_not_chase_a_minimum_of_zero():
    for seed in range(20):
        result = minimize(
            lambda x, bias: rosenbrock(x),
            1 + 0.3 * noise(seed, 5),
            1e-8 * noise(seed + 100, 5),
            jac=lambda x, bias: jax.grad(rosenbrock)(x) + bias,
        )
        assert result.success and result.nfev < 400
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_start_that_all_but_overflows_is_no_success():
    def f(b):
        return jnp.sum((b[0] * jnp.exp(b[1] / (f32([50, 90]) + b[2])) - 1e4) ** 2)

    result = minimize(f, f32([1.67, 9.32e5, 2.213e4]), hessian="ssbroyden")
    assert not result.success or result.fun < 1


def test_a_minute_bowl_is_no_plateau_of_underflow():
    for weight in f32([1, 1e-19, 1e-25]):
        found = minimize(lambda x, w: w * jnp.sum(f32([1, 2, 3]) * x**2), np.ones(3, f32), weight)
        assert found.success and abs(found.x).max() < 1e-6


def test_a_variable_that_starts_far_too_small_is_found_beside_others_that_vanish():
    def misfit(x, units, B, y):
        return jnp.sum((B @ (x / units) ** 2 - y) ** 2)

    for seed in range(150):
        random = np.random.default_rng(seed)
        units, B = 10 ** random.uniform(-4, 4, 3), random.normal(size=(30, 3))
        y = B @ random.uniform(-2, 1, 3) + random.normal(0, 0.1, 30)
        result = minimize(misfit, np.ones(3, np.float32), tuple(map(np.float32, (units, B, y))))
        assert result.success, seed
        np.testing.assert_allclose(result.fun, scipy.optimize.nnls(B, y)[1] ** 2, rtol=1e-3)


@pytest.mark.parametrize("seed", [5, 71, 87])
def test_a_variable_that_has_hardly_moved_is_not_taken_for_dead(seed):
    """Factor analysis. Its loadings can rotate freely, which ends the conjugate probes early."""

    def misfit(x, units, S):
        loadings, variances = (x * units)[:12].reshape(6, 2), (x * units)[12:]
        root = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(variances))
        solved = jax.scipy.linalg.cho_solve((root, True), S)
        return 2 * jnp.sum(jnp.log(jnp.diag(root))) + jnp.trace(solved)

    random = np.random.default_rng(seed)
    truth = random.normal(size=(6, 2))
    Y = random.normal(size=(300, 2)) @ truth.T
    Y += random.normal(size=(300, 6)) * random.uniform(0.4, 1, 6)
    S = np.cov((Y * 10 ** random.uniform(-1, 1.5, 6)).T)
    units, lower = 10 ** random.uniform(-2, 2, 18), np.repeat([-np.inf, 0], [12, 6])
    data = np.float32(units), np.float32(S)
    result = minimize(misfit, np.ones(18, np.float32), data, lower=np.float32(lower))

    natural = np.r_[np.repeat(np.diag(S) ** 0.5, 2), np.diag(S)]
    polished = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(misfit)),
        result.x * units / natural,
        (natural, S),
        jac=True,
        bounds=scipy.optimize.Bounds(lower),
    )
    assert result.success
    assert result.fun < polished.fun + 1e-3


@BOTH
@pytest.mark.parametrize("is_fit", [False, True])
def test_a_run_stays_put_along_directions_that_only_rounding_changes(dtype, is_fit):
    def residuals(x, A, y):
        return A @ x - y

    def misfit(x, A, y):
        return jnp.sum(residuals(x, A, y) ** 2)

    solve, function = (least_squares, residuals) if is_fit else (minimize, misfit)
    for seed in range(15):
        random, rank = np.random.default_rng(seed), 1 + seed % 3
        A = random.integers(-9, 10, (200, rank)) @ random.integers(-9, 10, (rank, 4))
        y = random.normal(size=200)
        result = solve(function, np.ones(4, dtype), (dtype(A), dtype(y)))
        assert result.success and np.abs(result.x).max() < 100
        np.testing.assert_allclose(A @ result.x, A @ np.linalg.lstsq(A, y)[0], atol=1e-3)
