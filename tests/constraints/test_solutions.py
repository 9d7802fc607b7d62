"""Known answers. Most cases are numbers for one compiled program, since compiling is what costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxtrs import Constraint, Status, least_squares, minimize

INF, N, M = np.inf, 3, 5
DTYPES = pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-7), (np.float32, 2e-3)])


@jax.jit
def quadratic(Q, q, D, A, lower, upper, x0, least, units, row_units, wall):
    """Minimise ½xᵀQx + qᵀx subject to lower ≤ Dx² + Ax ≤ upper, which is NaN far from zero."""

    def c(p):
        x = p * units
        return row_units * (D @ x**2 + A @ x) + jnp.where(x @ x > wall, jnp.nan, 0)

    def f(p):
        return (p * units) @ (Q @ (p * units) / 2 + q)

    rows = Constraint(c, row_units * lower, row_units * upper)
    return minimize(f, x0 / units, lower=least / units, constraints=rows)


def solve(q, rows, x0, Q=0, least=-INF, wall=INF, dtype=np.float64, seed=None):
    """Each row is (D, A, lower, upper). A seed draws the units. Also returns x and multipliers."""
    rows = rows + [(0, 0, -INF, INF)] * (M - len(rows))
    D, A = (np.array([np.broadcast_to(row[k], N) for row in rows]) for k in range(2))
    lower, upper = np.array([row[2:] for row in rows]).T
    random, decades = np.random.default_rng(seed), 0 if seed is None else 6
    units, row_units = (10 ** random.uniform(-decades, decades, size) for size in (N, M))
    numbers = np.eye(N) * Q, q, D, A, lower, upper, x0, np.ones(N) * least, units, row_units, wall
    result = quadratic(*(np.asarray(number, dtype) for number in numbers))
    return result, result.x * units, result.multipliers[0] * row_units


SPHERE, PLANE = (1, 0, 9, 9), (0, 1, 3, 3)
CORNER = [(0, axis, 1, INF) for axis in np.eye(3)]
CASES = {
    "a linear f on a sphere": ({"q": [1, 2, 2], "rows": [SPHERE]}, [-1, -2, -2], [-0.5]),
    "a range, at its lower side": (
        {"Q": 2, "q": [-1, -2, -2], "rows": [(1, 0, 9, 16)]}, [1, 2, 2], [0.5],
    ),
    "an inequality that does not bind": (
        {"Q": 1, "q": [-1, -2, -2], "rows": [(1, 0, -INF, 100)]}, [1, 2, 2], [0],
    ),
    "an f that curves down across the constraint": (
        {"Q": [2, 2, -20], "q": [-2, -2, 0], "rows": [(0, [0, 0, 1], 2, 2)]}, [1, 1, 2], [-40],
    ),
    "a linear program with bounds": (
        {"q": [-3, -2, 1], "rows": [(0, 1, -INF, 4), (0, [1, -1, 0], -INF, 2)], "least": 0},
        [3, 1, 0], [-2.5, -0.5],
    ),
    "the same plane three times": (
        {"Q": 1, "q": [-1, -2, -3], "rows": [PLANE, (0, 2, 6, 6), (0, -1, -3, INF)]},
        [0, 1, 2], None,
    ),
    "more constraints than variables, all active": (
        {"q": [1, 2, 3], "rows": [*CORNER, (0, 1, 3, INF), (1, 0, 3, INF)]},
        [1, 1, 1], None,
    ),
    "NaN where a step overshoots": (
        {"q": [-1, -2, -2], "rows": [(1, 0, -INF, 9)], "wall": 17}, [1, 2, 2], [-0.5],
    ),
}  # fmt: skip


@DTYPES
@pytest.mark.parametrize("name", CASES)
def test_known_answers_from_any_start_in_any_units(name, dtype, tol):
    case, answer, multipliers = CASES[name]
    for seed in [None, *range(4)]:
        for x0 in (
            [0.5, 4, 0.1],
            [0, 0, 0.0 if "sphere" not in name and "range" not in name else 1],
        ):
            result, x, y = solve(**case, x0=x0, dtype=dtype, seed=seed)
            assert result.success and result.x.dtype == dtype, (seed, x0)
            assert_allclose(x, answer, atol=tol, err_msg=f"{seed} {x0}")
            assert result.nfev < 100
            if multipliers is not None:
                assert_allclose(y[: len(multipliers)], multipliers, 10 * tol, tol)


@DTYPES
@pytest.mark.parametrize(
    "rows, least, violation",
    [
        ([(0, 1, 1, INF), (0, 1, -INF, 0)], -INF, 0.5),
        ([(1, 0, -1, -1)], -INF, 1),
        ([(1, 0, -INF, 1), (1, [-6, 0, 0], -INF, -8)], -INF, 1.25),  # two balls apart
        ([(0, 1, -INF, 2)], 1, 1),
        ([(0, 1, 1.001, INF), (0, 1, -INF, 1)], -INF, 0.0005),
    ],
)
def test_constraints_that_cannot_be_met(rows, least, violation, dtype, tol):
    case = {"Q": 1, "q": [1, 2, 3], "rows": rows, "x0": [2, 3, 1], "least": least, "dtype": dtype}
    result, _, _ = solve(**case)
    assert result.status == Status.INFEASIBLE and "violation" in str(result) and result.nfev < 150
    assert result.violation == pytest.approx(violation, rel=1e-2)
    # Float32 may not be sure of so slight a contradiction, but must not call it a success.
    allowed = [Status.INFEASIBLE] + [Status.STALLED] * (violation < tol)
    for seed in range(24):
        assert solve(**case, seed=seed)[0].status in allowed


@pytest.mark.parametrize("x0, total", [(1e6, 1), (1, 1e-7), (0, 1e-7)])
def test_the_size_of_the_start_does_not_loosen_a_constraint(x0, total):
    case = {"q": [1, 2, 3], "rows": [(0, 1, total, total)], "x0": [x0] * 3, "least": 0}
    result, x, _ = solve(**case, dtype=np.float32)
    assert result.success
    assert_allclose(x / total, [1, 0, 0], atol=1e-5)


@DTYPES
@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
def test_constraints_that_are_far_from_the_start(size, dtype, tol):
    for case, answer in [
        ({"Q": 2, "q": [0, 0, 0], "rows": [(0, 1, 3 * size, 3 * size)]}, [1, 1, 1]),
        ({"Q": 2, "q": [0, 0, 0], "rows": [(0, 1, -INF, -3 * size)]}, [-1, -1, -1]),
        ({"q": [1, 2, 3], "rows": [(0, 1, size, INF)], "least": 0}, [1, 0, 0]),
        ({"q": [1, 2, 2], "rows": [(1, 0, 9 * size**2, 9 * size**2)]}, [-1, -2, -2]),
    ]:
        result, x, _ = solve(**case, x0=[1, 1, 1], dtype=dtype)
        assert result.success and result.nfev < 150, case
        assert_allclose(x / size, answer, atol=tol)


@DTYPES
def test_far_constraints_that_cannot_be_met(dtype, tol):
    for rows in [[(1, 0, -1e8, -1e8)], [(0, 1, 2e8, INF), (0, 1, -INF, 1e8)]]:
        result, _, _ = solve([1, 2, 3], rows, [2, 3, 1], Q=1, dtype=dtype)
        assert result.status == Status.INFEASIBLE and result.nfev < 150


def test_a_start_at_zero_where_nothing_has_a_slope():
    assert solve([0, 0, 0], [(1, 0, -1, -1)], [0, 0, 0], Q=1)[0].status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_can_of_any_volume_in_float32():
    """At a radius of zero the volume has no gradient, so a small can must not step there."""

    @jax.jit
    def design(volume):
        row = Constraint(lambda x: jnp.pi * x[0] ** 2 * x[1], volume, volume)
        start = jnp.ones(2, np.float32)
        return minimize(lambda x: x[0] * (x[0] + x[1]), start, lower=0, constraints=row)

    for volume in [*np.geomspace(1e-6, 1e-2, 20), 3.3e-4, 1e5, 3.3e5, 1e9, 1e15]:
        result = design(np.float32(volume))
        assert result.success and result.x.dtype == np.float32, volume
        assert_allclose(result.x / np.cbrt(volume / (2 * np.pi)), [1, 2], 2e-3)


@DTYPES
def test_a_symmetric_start_does_not_end_on_the_maximum(dtype, tol):
    result, x, _ = solve([1, 1, 1], [(1, 0, 3, 3)], [2, 2, 2], dtype=dtype)
    assert result.success
    assert_allclose(x, -1, tol)


@pytest.mark.slow
def test_nor_does_it_with_a_given_radius():
    sphere = Constraint(lambda x: x @ x, 3, 3)
    result = minimize(jnp.sum, jnp.full(3, 2.0), constraints=sphere, radius=0.5)
    assert result.success
    assert_allclose(result.x, -1, 1e-6)


def test_rows_that_are_nearly_parallel_in_float32():
    rows = [(0, [1, 1, 0], 2, 2), (0, [1, 1.002, 0], 2.002, 2.002)]
    result, x, _ = solve([0, 0, -1], rows, [30, 0, 0], Q=1, dtype=np.float32)
    assert result.success
    assert_allclose(x, 1, 1e-2)


def test_a_variable_with_a_large_offset():
    rows = [(0, [1, -1, 0], -INF, 1e8 - 3), ([0, 1, 1], 0, -INF, 2)]
    result, x, _ = solve([-1e8, -5, -5], rows, [1e8 + 2, 3, 1], Q=1)
    along = scipy.optimize.minimize_scalar(
        lambda y: (y - 3) ** 2 / 2 - 5 * y - 5 * (2 - y * y) ** 0.5, bounds=(0, 1.4)
    )
    assert result.success
    assert_allclose(x[:2] - np.array([1e8, 0]), [along.x - 3, along.x], atol=1e-4)


def test_with_no_objective_the_multipliers_are_zero():
    result, x, y = solve([0, 0, 0], [SPHERE, PLANE], [1, 1, 1.5])
    assert result.success and not y.any()
    assert_allclose([x @ x, x.sum()], [9, 3])


def test_an_objective_may_be_a_plain_number():
    found = jax.eval_shape(lambda: minimize(lambda x: 0.0, 1.0, constraints=Constraint(jnp.sin, 0)))
    assert found.x.shape == found.multipliers[0].shape == ()


def test_statuses_of_a_bad_problem():
    def status(rows, **case):
        return solve([1, 1, 1], rows, [1, 2, 3], **case)[0].status

    assert status([SPHERE], wall=0) == Status.NONFINITE_CONSTRAINT
    assert status([(1, 0, 2, 1)]) == Status.INVALID_BOUNDS
    assert status([(0, [1, -1, 0], 0, 0)]) == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_run_that_goes_off_along_curved_constraints_is_no_success(dtype):
    def rows(x):  # for any t, x = (t, 2t², 1, 2t, 1 / t²) is feasible, so f has no minimum
        a, b, c, d, e = x
        return jnp.array([d / (a * b) - e, a * a * e - c, b / a - 2, a * b - 200])

    @jax.jit
    def status(x0):
        limits = Constraint(rows, lower=0, upper=np.array([0, 0, np.inf, np.inf], dtype))
        upper = np.array([np.inf, np.inf, 60, np.inf, np.inf], dtype)
        box = {"lower": np.array([7, 0, 0, 0, 0], dtype), "upper": upper}
        return minimize(lambda x: -x[3], x0, constraints=limits, maxiter=3000, **box).status

    starts = [7, 0.5, 0.5, 0.5, 0.5] * (1 + abs(np.random.default_rng(0).normal(size=(200, 5))))
    statuses = [int(status(x0)) for x0 in starts.astype(dtype)]
    assert Status.CONVERGED not in statuses and Status.UNBOUNDED in statuses


@pytest.mark.slow
def test_pytrees_watching_gtol_and_resuming():
    """Hock and Schittkowski's problem 71, with the answer that they published."""

    def f(p):
        return p["a"] * p["b"][2] * (p["a"] + p["b"][0] + p["b"][1]) + p["b"][1], p["a"]

    def run(product, pause, state):
        both = Constraint(
            lambda p: {"product": p["a"] * p["b"].prod(), "squares": p["a"] ** 2 + p["b"] @ p["b"]},
            lower={"product": product, "squares": 40},
            upper={"product": None, "squares": 40},
        )
        return minimize(
            f,
            {"a": 1.0, "b": jnp.array([5.0, 5, 1])},
            has_aux=True,
            lower=1,
            upper=5,
            constraints=[both, Constraint(lambda p: p["b"], upper=[9, None, 9])],
            gtol=1e-8,
            maxiter=40,
            history=True,
            callback=lambda iterate: iterate.nit == pause,
            state=state,
        )

    part, whole = run(25.0, jnp.array(3), None), run(25.0, jnp.array(-1), None)
    assert whole.success and whole.violation < 1e-8 and whole.aux == 1 and whole.nfev < 15
    assert_allclose(whole.x["b"], [4.7429994, 3.8211503, 1.3794082], 1e-6)
    assert whole.history.grad_norm[whole.nit - 1] <= 1e-8 < abs(whole.jac["b"]).max()
    assert whole.multipliers[0]["product"] > 0 and whole.multipliers[1].tolist() == [0, 0, 0]

    rest = run(25.0, jnp.array(-1), part.state)
    assert part.status == Status.STOPPED and rest.nit == whole.nit - 3
    assert_allclose(rest.history.fun[: rest.nit], whole.history.fun[3 : whole.nit], 1e-12)
    moved = run(25.001, jnp.array(-1), whole.state)
    slope = (moved.fun - whole.fun) / 0.001
    assert moved.success and slope == pytest.approx(float(whole.multipliers[0]["product"]), 1e-3)
    with pytest.raises(ValueError, match="constraints=5, but constraints is 0"):
        minimize(lambda p: f(p)[0], whole.x, state=whole.state)


@pytest.mark.slow
def test_a_batch():
    def nearest(point):
        ball = Constraint(lambda x: x @ x, upper=1)
        return minimize(lambda x: jnp.sum((x - point) ** 2), jnp.zeros(2), constraints=ball)

    points = np.random.default_rng(0).normal(size=(20, 2))
    results, lengths = jax.vmap(nearest)(points), np.linalg.norm(points, axis=1)
    assert results.success.all()
    assert_allclose(results.x, points / np.maximum(lengths, 1)[:, None], atol=1e-9)
    assert_allclose(results.multipliers[0], np.minimum(1 - lengths, 0), atol=1e-9)


@pytest.mark.slow
def test_many_variables_on_their_bounds_and_no_square_matrix():
    """The projection on a simplex, which sorting gives exactly."""
    point = np.random.default_rng(0).normal(size=20_000)

    def project(point):
        total = Constraint(jnp.sum, 1000, 1000)
        return minimize(lambda x: jnp.sum((x - point) ** 2), 0 * point, lower=0, constraints=total)

    program = jax.jit(project).lower(point).compile()
    result, shifts = program(point), (np.cumsum(-np.sort(-point)) - 1000) / np.arange(1, 20_001)
    assert result.success and result.nfev < 40
    assert_allclose(result.x, np.maximum(point - shifts.max(), 0), atol=1e-9)
    assert program.memory_analysis().temp_size_in_bytes < 300 * point.nbytes


@pytest.mark.slow
def test_a_fit_and_its_covariance_are_those_with_the_constraint_substituted():
    t = np.linspace(0, 4, 30)
    y = 0.7 * np.exp(-t) + 0.3 + np.random.default_rng(0).normal(0, 0.02, t.size)

    def model(t, a, rate, b):
        return a * jnp.exp(-rate * t) + b

    rows = [Constraint(lambda p: p[0] + p[2], 1, 1), Constraint(lambda p: p[1], upper=5)]
    fit = least_squares(lambda p: model(t, *p) - y, jnp.ones(3), constraints=rows)
    x, C = scipy.optimize.curve_fit(lambda t, a, rate: model(t, a, rate, 1 - a), t, y, ftol=1e-14)
    lift = np.array([[1, 0], [0, 1], [-1, 0]])
    assert fit.success and fit.residuals.shape == t.shape
    assert_allclose(fit.x, [*x, 1 - x[0]], 1e-6)
    assert_allclose(fit.covariance, lift @ C @ lift.T, 1e-4)


@pytest.mark.parametrize(
    "options, error, text",
    [
        ({"constraints": {"type": "eq", "fun": sum}}, TypeError, "interop.scipy"),
        ({"constraints": Constraint(jnp.sum)}, ValueError, "needs lower, upper or both"),
        ({"constraints": Constraint(1.0, 0)}, TypeError, "needs a function"),
        ({"constraints": Constraint(lambda x: x > 0, 0)}, TypeError, "the quantity itself"),
        ({"constraints": Constraint(lambda x: None, 0)}, TypeError, "must return real numbers"),
        ({"constraints": Constraint(lambda x: x, [0, 0])}, ValueError, "does not fit"),
        ({"constraints": Constraint(jnp.sum, 2, 1)}, ValueError, "lower = 2 and upper = 1"),
        ({"constraints": Constraint(jnp.sum, np.nan)}, ValueError, "can never be met"),
        ({"constraints": Constraint(lambda x: jnp.tile(x, 1000), 0)}, ValueError, "m = 2,000"),
        ({"constraints": Constraint(jnp.sum, 0), "noise": 0.1}, ValueError, "noise=0"),
    ],
)
def test_bad_arguments_are_refused(options, error, text):
    with pytest.raises(error, match=text):
        minimize(jnp.sum, jnp.ones(3), **options)
