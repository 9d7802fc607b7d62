"""Success must be true in any units. Objectives take their data as arguments, to share programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxtrs import Solver, Status, minimize
from jaxtrs.problems import rosenbrock
from tests.oracles import positive_definite, relative_error

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


@pytest.mark.parametrize(
    ("t", "line"), [(np.linspace(1e7, 1e8, 30), (2e-8, 4)), (np.arange(1990, 2020), (2, -3000))]
)
def test_a_straight_line_in_float32(t, line):
    A = np.column_stack([t, np.ones(30)])
    data = A.astype(np.float32), (A @ line).astype(np.float32)
    result = minimize(squares, np.zeros(2, np.float32), data)
    assert result.success
    np.testing.assert_allclose(result.x, line, rtol=1e-4)
    strict = minimize(squares, np.zeros(2, np.float32), data, gtol=1e-3)
    assert strict.status == Status.PRECISION_LIMIT or np.abs(strict.jac).max() <= 1e-3
    np.testing.assert_allclose(strict.x, line, rtol=1e-4)


def test_a_start_that_is_tiny_but_not_zero_sets_no_limit():
    rng = np.random.default_rng(0)
    for _ in range(60):
        units = 10.0 ** rng.integers(-7, 8, 2)
        A = np.column_stack([np.linspace(0, 10, 30), np.ones(30)]) / units
        start = units * rng.normal(size=2) * 10.0 ** rng.integers(-9, 1, 2)
        result = minimize(squares, np.float32(start), (np.float32(A), np.float32(A @ units)))
        assert result.success
        np.testing.assert_allclose(result.x, units, rtol=1e-3)


@pytest.mark.slow
def test_a_circuit_with_bounds_in_float32():
    def impedance(p):
        frequencies = np.geomspace(10, 1e6, 30, dtype=np.float32)
        return p[0] + p[1] / (1 + 2j * np.pi * frequencies * p[1] * p[2])

    truth = np.float32([50, 2000, 1e-8])
    result = minimize(
        lambda p: jnp.sum(jnp.abs(impedance(p) / impedance(truth) - 1) ** 2),
        np.float32([100, 1000, 3e-8]),
        lower=0,
    )
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "n", "weakest"),
    [
        (np.float64, 10, 3e-7),
        (np.float64, 10, 1e-9),
        (np.float64, 40, 3e-7),
        (np.float32, 10, 1e-4),
    ],
)
def test_a_flat_direction_that_no_scaling_finds(dtype, n, weakest):
    for seed in range(20):
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
        A = (np.append(np.linspace(1, 0.5, n - 1), weakest)[:, None] * rotation).astype(dtype)
        result = minimize(lambda x, A: jnp.sum((A @ (x - 1)) ** 2), np.zeros(n, dtype), (A,))
        assert result.success and np.abs(result.x - 1).max() < 1e-2


@pytest.mark.slow
def test_a_step_uphill_just_before_a_check_is_not_taken_for_a_biased_gradient():
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 10, 10)))[0]
    solve = jax.jit(lambda A: minimize(lambda x: jnp.sum((A @ (x - 1)) ** 2), np.zeros(10)))
    for A in np.append(np.linspace(1, 0.5, 9), 1e-9)[:, None] * rotations:
        result = solve(A)
        assert result.success and np.abs(result.x - 1).max() < 1e-2


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("is_bounded", [False, True])
def test_random_units_change_neither_the_answer_nor_the_cost_much(dtype, is_bounded):
    def loss(x, units, factor, A, y):
        return factor * jnp.sum(jnp.exp(A @ (x / units)) - y * (A @ (x / units)))

    def solve(start, units, factor):
        data = tuple(np.asarray(a, dtype) for a in (units, factor, A, y))
        lower = (-0.1 * units).astype(dtype) if is_bounded else None
        return minimize(loss, (start * units).astype(dtype), data, lower=lower)

    rng, costs = np.random.default_rng(0), []
    for draw in range(40):
        A = rng.normal(size=(60, 5)) + rng.normal(size=(60, 1))
        y = rng.poisson(np.exp(A @ rng.normal(0, 0.3, 5)))
        start, units = draw % 2 * rng.uniform(0, 0.3, 5), 10.0 ** rng.integers(-7, 8, 5)
        result = solve(start, units, 10.0 ** rng.integers(-7, 8))
        assert result.success
        # The loss is convex, so Newton's step on the free variables says how far off x is.
        w = np.asarray(result.x, float) / units
        g, H = A.T @ (np.exp(A @ w) - y), A.T * np.exp(A @ w) @ A
        free = ~(is_bounded & (w < -0.0999999) & (g > 0))
        error = np.abs(np.linalg.solve(H[free][:, free], g[free])).max(initial=0)
        assert error < np.finfo(dtype).eps ** 0.55
        costs.append(result.nfev / solve(start, np.ones(5), 1.0).nfev)
    assert np.median(costs) < 1.5


def saturating(b, t, y):
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - y) ** 2)


@BOTH
def test_a_plateau_is_no_success(dtype):
    t = np.float32([1, 2, 3, 5, 7, 10]).astype(dtype)
    y = 200 * (1 - np.exp(-t / 2))
    statuses = set()
    for radius in np.geomspace(1, 1e5, 30):
        result = minimize(saturating, np.ones(2, dtype), (t, y), radius=radius)
        assert result.success == np.allclose(result.x, [200, 0.5], rtol=1e-3)
        statuses.add(int(result.status))
    assert Status.CONVERGED in statuses


def shape(x, kind):
    y = x * jnp.array([1, 2], x.dtype)
    return (
        jnp.stack(
            [
                jnp.sum(x**4),
                1 + jnp.sum((x + 1) ** 4),
                jnp.sum(jnp.maximum(jnp.abs(y) - 1 / 2, 0) ** 2),
                1 + (y.sum() - 1) ** 2,
                jnp.sum(jnp.logaddexp(y, -y)) - 2 * jnp.log(2),
            ]
        )
        @ jnp.eye(5, dtype=x.dtype)[kind]
    )


@BOTH
@pytest.mark.parametrize(("kind", "least"), list(enumerate([0, 1, 0, 1, 0])))
def test_a_degenerate_minimum_is_a_success(dtype, kind, least):
    result = minimize(shape, np.ones(2, dtype), (kind,))
    assert result.success and result.nit < 150
    assert result.fun == pytest.approx(least, abs=4 * float(np.finfo(dtype).eps))


@BOTH
def test_running_off_to_infinity_is_no_success(dtype):
    fading = minimize(lambda x: jnp.exp(-x), dtype(0))
    assert fading.status == Status.PLATEAU and "no finite minimum" in fading.message
    falling = minimize(lambda x: -jnp.log(x), dtype(1))
    assert falling.status == Status.UNBOUNDED and falling.nit < 800


def fits(dtype, model, t, y, starts, constant=0):
    def loss(p, t, y, constant):
        return jnp.sum((model(p, t) - y) ** 2) + constant

    args = dtype(t), dtype(y), dtype(constant)
    return jax.vmap(lambda x: minimize(loss, x, args))(dtype(starts))


@BOTH
@pytest.mark.slow
def test_a_peak_that_shrinks_away_between_the_data_is_no_success(dtype):
    def model(p, t):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]

    random, t = np.random.default_rng(0), np.linspace(0, 4, 30)
    y = model([2, 2, 0.3, 1], t) + random.normal(0, 0.05, 30)
    found = fits(dtype, model, t, y, [1, 1, 0.3, 0.5] * random.lognormal(0, 0.6, (60, 4)))
    is_lost = np.isclose(found.fun, 30 * np.var(y)) & (np.abs(found.x[:, 2]) < 0.03)
    is_right = found.fun < 0.1
    assert is_lost.sum() > 5 and not found.success[is_lost].any()
    assert is_right.sum() > 5 and found.success[is_right].all()
    # Beside a constant, every slope is below the rounding error of f.
    wide = fits(dtype, model, t, y, [2, 2, 0.8, 1] * random.lognormal(0, 0.1, (60, 4)), 1e3)
    assert np.all(wide.fun < 1e3 + 0.1) and wide.success.all()


@BOTH
@pytest.mark.slow
def test_a_minimum_near_zero_is_no_plateau(dtype):
    def solve(start, centre):
        return minimize(lambda x: 1 + jnp.sum((x - centre) ** 2) + jnp.prod(x - centre), start)

    starts = np.tile([[1, 0], [1, 1]], (6, 1))
    centres = starts * np.repeat([0, 1e-12, 2e-8, 5e-4, 1e-3, 0.1], 2)[:, None]
    found = jax.vmap(solve)(dtype(starts), dtype(centres))
    assert found.success.all()
    np.testing.assert_allclose(found.x, centres, atol=1e-6)


@BOTH
@pytest.mark.slow
def test_a_decay_that_straightens_into_a_line_is_no_success(dtype):
    def model(p, t):
        return p[0] * jnp.exp(-t / p[1]) + p[2]

    t, answer = np.linspace(0, 4, 40), [3000, 1 / 0.7, 500]
    starts = [[height, 1, 0] for height in np.geomspace(10, 4000, 12)]
    found = fits(dtype, model, t, model(answer, t), starts)
    is_right = np.isclose(found.x, answer, rtol=1e-3).all(axis=1)
    assert (found.status == Status.PLATEAU).any() and is_right.any()
    np.testing.assert_array_equal(found.success, is_right)


@BOTH
@pytest.mark.slow
def test_a_slope_that_only_the_gradients_show_is_no_success(dtype):
    # No saturating curve bends upwards, so the rate falls until 1 − exp(…) has lost its digits.
    def model(p, t):
        return p[0] * (1 - jnp.exp(-p[1] * t)) + p[2]

    t = np.linspace(0, 4, 40)
    starts = [[1, 1, 0.1], [2, 0.5, 0.2], [1, 2, 0.1]]
    starts += list(np.random.default_rng(0).uniform(0.1, 2, (9, 3)))
    found = fits(dtype, model, t, t / 2 + t**2 / 50, starts)
    assert (found.x[:3, 0] > 100).all() and not found.success.any()
    assert fits(dtype, model, t, 3 - 2 * np.exp(-0.8 * t), starts).success.all()


@pytest.mark.parametrize(("copies", "shift", "most"), [(1, 0, 120), (10, 0, 400), (10, 1, 5000)])
def test_powells_singular_function_ends(copies, shift, most):
    def powell(x, shift):
        a, b, c, d = (x - shift).reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    start = np.tile([3, -1, 0, 1], copies) * np.linspace(1, 2 - 1 / copies, 4 * copies)
    result = minimize(powell, start + shift, (float(shift),))
    assert result.success and result.fun < 1e-12 and result.nit < most


def test_a_kink_or_a_narrow_valley_is_no_success():
    kinked = minimize(lambda x: 3 * jnp.abs(x[0] - x[1]) + (x.sum() - 40) ** 2 / 1e4, jnp.ones(2))
    assert kinked.success == np.allclose(kinked.x, 20)
    distant = minimize(rosenbrock, np.float32([1e4, 1e4]))
    assert distant.success == np.allclose(distant.x, 1, atol=1e-2)


@pytest.mark.slow
def test_ftol_stops_sooner_but_not_on_a_flat_stretch():
    def f(x, well):
        bowl = jnp.sum(jnp.diff(x, prepend=2) ** 2)
        return jnp.where(well, 2 - jnp.exp(-jnp.sum(x**2) / 10), 1 + bowl)

    full, short = (minimize(f, jnp.ones(200), (0.0,), ftol=ftol) for ftol in (0.0, 1e-6))
    assert short.success and short.fun - 1 < 3e-6 and short.nit < 0.8 * full.nit
    assert minimize(f, short.x, (0.0,), state=short.state).fun - 1 < 1e-14
    # At this start, f is within 1e-8 of its highest value.
    flat = minimize(f, jnp.linspace(0.5, 1.5, 200), (1.0,), ftol=1e-6)
    assert flat.success and flat.fun - 1 < 1e-6


def test_scale_makes_the_steps_those_of_good_units():
    def f(p, units):
        return rosenbrock(jnp.append(p["a"], p["b"]) / units)

    def solve(units, scale):
        start = {"a": -units[:2], "b": -units[2]}
        return minimize(f, start, (units,), scale=scale, history=True, maxiter=30).history.fun

    tiny, huge = 2.0**-30, 2.0**20
    plain = solve(np.ones(3), {"a": 1.0, "b": 1.0})
    np.testing.assert_allclose(solve(np.array([tiny, tiny, huge]), {"a": tiny, "b": huge}), plain)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"scale": 0}, ValueError, "scale must be positive"),
        ({"scale": np.array([1, np.nan])}, ValueError, "scale must be positive"),
        ({"scale": np.ones(3)}, ValueError, r"scale has shape \(3,\)"),
        ({"scale": "auto"}, TypeError, "scale must hold numbers"),
        ({"ftol": -1}, ValueError, "ftol must be"),
        ({"history": True, "maxiter": 10**9}, ValueError, "at most 10,000,000"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        minimize(rosenbrock, jnp.zeros(2), **options)


@pytest.mark.slow
def test_a_run_that_pauses_after_every_step_makes_the_same_probes():
    A = np.random.default_rng(0).normal(size=(30, 2)) * [1e6, 1e-3]
    b, solver, x = np.arange(30.0), Solver(ftol=1e-10), np.zeros(2)

    def evaluate(x):
        return squares(x, A, b), 2 * A.T @ (A @ x - b)

    state = solver.init(x, *evaluate(x))
    while not state.done:
        state = solver.tell(state, *evaluate(solver.ask(state)))
    stepped, whole = solver.result(state), minimize(evaluate, x, jac=True, ftol=1e-10)
    assert stepped.success and abs(stepped.nit - whole.nit) <= 3
    np.testing.assert_allclose(stepped.x, np.linalg.lstsq(A, b)[0], rtol=1e-6)


def fit_from_each(model, t, y, truth, starts, **options):
    """The results in float32, and each one's loss in float64 as a multiple of the least."""
    t, y = np.float32(t), np.float32(y)

    def loss(p):
        return jnp.sum((model(p, t) - y) ** 2)

    solve = jax.jit(lambda start: minimize(loss, start, **options))
    results = list(map(solve, np.float32(starts)))
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, truth, x_scale="jac")
    losses = np.array([loss(np.float64(result.x)) for result in results])
    return np.array([result.status for result in results]), losses / (2 * best.cost)


@pytest.mark.parametrize("hessian", ["lbfgs", "ssbroyden"])
@pytest.mark.slow
def test_float32_follows_a_valley_whose_slope_is_lost_in_the_rounding_of_f(hessian):
    def model(b, t):
        return b[0] * jnp.exp(b[1] / (t + b[2]))

    rng, t, truth = np.random.default_rng(0), np.arange(50, 130, 5), np.array([0.0056, 6181, 345])
    y = model(truth, t) + rng.normal(0, 3, t.size)
    # On the way from here, b[0] may fall to 1e-25 and has to come back.
    starts = [2, 4e5, 2.5e4] * np.exp(rng.normal(0, 0.4, (60, 3)))
    statuses, excess = fit_from_each(model, t, y, truth, starts, hessian=hessian)
    # That is about one standard error from the best fit. The valley is 10,000 times as high.
    assert (excess[statuses == Status.CONVERGED] < 1.1).all()
    assert np.mean(statuses == Status.CONVERGED) > 0.6


@pytest.mark.slow
def test_float32_confirms_the_minimum_of_a_valley_too_narrow_for_long_probes():
    def model(p, t):
        return sum(p[k] * t ** (2 * k) for k in range(4)) + p[4] / (p[5] + t**2)

    t, truth = np.linspace(-1.8, 1.8, 35), np.array([49, -86, 34, -1.4, 18, 0.45])
    rng = np.random.default_rng(0)
    y = model(truth, t) + rng.normal(0, 0.05, t.size)
    starts = np.vstack([np.ones(6), rng.uniform(0.8, 1.2, (19, 6))])
    statuses, excess = fit_from_each(model, t, y, truth, starts)
    assert (excess < 1.001).all() and np.mean(statuses == Status.CONVERGED) > 0.8


def test_a_narrow_peak_is_no_plateau():
    def model(p, t):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))

    rng, t, truth = np.random.default_rng(0), np.linspace(400, 500, 40), np.array([0.4, 450, 6])
    y = model(truth, t) + rng.normal(0, 0.01, t.size)
    # As far beyond the answer as these starts are before it, the peak has left the data.
    starts = [0.1, 520, 40] * np.exp(rng.normal(0, [0.2, 0.02, 0.1], (20, 3)))
    statuses, excess = fit_from_each(model, t, y, truth, starts)
    assert (statuses[excess < 1.001] == Status.CONVERGED).all() and np.mean(excess < 1.001) > 0.5


@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e8), (np.float32, 1e4)])
def test_a_quadratic_form_whose_terms_cancel_is_a_success(dtype, condition):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        H, b = positive_definite(rng, 8, condition).astype(dtype), rng.normal(size=8).astype(dtype)
        result = minimize(lambda x, H, b: x @ H @ x / 2 - b @ x, np.zeros(8, dtype), (H, b))
        assert result.success and relative_error(result.x, np.linalg.solve(H, b)) < 1e-2


@pytest.mark.slow
@pytest.mark.optimized
def test_a_million_variables_that_each_matter_little_in_float32_are_no_plateau():
    y = np.float32(np.random.default_rng(0).normal(size=10**6))
    result = minimize(lambda x: jnp.sum((x - y) ** 2) / 2 + 5 * jnp.sum(jnp.diff(x) ** 2), 0 * y)
    assert result.success
