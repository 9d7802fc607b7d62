"""A GPU's arithmetic, imitated on the CPU: sums in any order, subnormal numbers and TF32."""

import ctypes
import platform
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxtrs import Constraint, Status, least_squares, minimize
from jaxtrs._arrays import factors, vectors
from jaxtrs.interop.optax import trust_lbfgs

f32 = np.float32
ORDERS = np.random.default_rng(0)


def regression(seed, dtype):
    """A, whose columns are in units from 0.01 to 100, y, and the solution."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-2, 2, 6)
    A = dtype(random.normal(size=(200, 6)) / units)
    y = dtype(A @ (units * random.uniform(1, 2, 6)) + random.normal(size=200))
    return A, y, np.linalg.lstsq(np.float64(A), np.float64(y))[0]


def shuffled(x, A, y):
    """The rows, in another order at each evaluation."""
    kind = jax.ShapeDtypeStruct(y.shape, np.int32)
    x = jax.lax.stop_gradient(x)
    order = jax.pure_callback(lambda _: np.int32(ORDERS.permutation(len(y))), kind, x)
    return jnp.asarray(A)[order], jnp.asarray(y)[order]


def misfit(x, A, y):
    A, y = shuffled(x, A, y)
    return jnp.sum((A @ x - y) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "is_constrained"), [(f32, False), (np.float64, True)])
def test_a_run_that_is_resumed_again_and_again_ends(dtype, is_constrained):
    def mean(x, A, y):
        A, y = shuffled(x, A, y)
        return jnp.mean(A @ x - y)

    for seed in range(3):
        A, y, best = regression(seed, dtype)
        options = {"args": (A, y), "maxiter": 3}
        if is_constrained:
            options["constraints"] = Constraint(lambda x, A=A, y=y: mean(x, A, y), 0.0, 0.0)
            row, step = A.mean(0), np.linalg.solve(np.float64(A.T @ A), A.mean(0))
            best -= step * (row @ best - y.mean()) / (row @ step)
        result = minimize(misfit, np.ones(6, dtype), **options)
        for _ in range(60):
            if result.status == Status.MAXITER:
                result = minimize(misfit, result.x, state=result.state, **options)
        assert result.success
        assert_allclose(result.x, best, rtol=1e-3)


@pytest.mark.slow
def test_the_optax_adapter_stays_at_its_answer():
    A, y, best = regression(0, np.float64)
    optimizer = trust_lbfgs()

    @jax.jit
    def update(x, state):
        value, grad = jax.value_and_grad(misfit)(x, A, y)
        step, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=misfit, A=A, y=y
        )
        return optax.apply_updates(x, step), state

    history = [(x := jnp.ones(6), optimizer.init(x))]
    for _ in range(150):
        history.append(update(*history[-1]))
    assert_allclose(history[-1][0], best, rtol=1e-7)
    for x, state in history[-30:]:
        assert state.status == Status.CONVERGED and (x == history[-1][0]).all()


# Rounding x changes f by as much as a move of 6e-4 along the valley. The shift is 4e-3 at least.
ALONG_VALLEY = 1e-3


def shifted_valleys():
    """The data of an objective before and after a change that is smaller than its rounding."""
    for seed in range(5):
        random = np.random.default_rng(seed)
        axes, centre = np.linalg.qr(random.normal(size=(6, 6)))[0], random.uniform(1, 2, 6)
        A = f32(np.geomspace(1e-3, 1, 6)[:, None] * axes)
        yield (A, f32(centre)), (A, f32(centre + 0.01 * axes[0]))


def valley(x, A, centre):
    return jnp.sum((A @ (x - centre)) ** 2)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_warm_start_does_not_take_a_slight_change_for_rounding(wrap):
    resume = wrap(lambda state, data: minimize(valley, np.ones(6, f32), data, state=state))
    for before, after in shifted_valleys():
        result = resume(minimize(valley, np.ones(6, f32), before).state, after)
        assert result.success
        assert_allclose(result.x, after[1], atol=ALONG_VALLEY)


@pytest.mark.slow
def test_the_optax_adapter_does_not_take_a_slight_change_for_rounding():
    optimizer = trust_lbfgs()

    @jax.jit
    def update(x, state, A, centre):
        value, grad = jax.value_and_grad(valley)(x, A, centre)
        extra = {"value_fn": valley, "A": A, "centre": centre}
        step, state = optimizer.update(grad, state, x, value=value, grad=grad, **extra)
        return optax.apply_updates(x, step), state

    for problems in shifted_valleys():
        x = jnp.ones(6, f32)
        state = optimizer.init(x)
        for A, centre in problems:
            for _ in range(300):
                x, state = update(x, state, A, centre)
            assert state.status == Status.CONVERGED
            assert_allclose(x, centre, atol=ALONG_VALLEY)


def keeping_subnormals(x):
    """x, for a program that from here on does not flush subnormal numbers to zero."""

    def reset(x):
        ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
        return x

    return jax.pure_callback(reset, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


with_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")


@with_glibc
def test_the_length_of_a_subnormal_vector_is_finite():
    @jax.jit
    def measure(v):
        v = keeping_subnormals(v)
        return v[0] / 2, vectors.norm(v), factors.norms(v[None], axis=1)[0]

    half, *lengths = map(float, measure(f32([1e-39, 0])))
    assert half > 0 and all(0 <= length < 2e-39 for length in lengths)


@with_glibc
@pytest.mark.slow
def test_solves_among_subnormal_numbers():
    def kept(x):
        """Each loop may begin on a thread that flushes, so every evaluation has to ask again."""
        return x + (keeping_subnormals(jax.lax.stop_gradient(x)) - jax.lax.stop_gradient(x))

    def bowl(x, weight, tiny):
        x = kept(x)
        return weight * jnp.sum(f32([1, 2, 3]) * x**2), tiny / (2 + x[0] ** 2)

    @jax.jit
    def solve(x, weight, tiny):
        fit = least_squares(lambda x: weight * jnp.append(x := kept(x), 1 + x[0]), x)
        return minimize(bowl, x, (weight, tiny), has_aux=True), fit

    for size, weight in [(1e-39, 1), (1e-20, 1), (1, 1), (1, 1e-20)]:
        found, fit = solve(f32(size) * f32([1, 2, 3]), f32(weight), f32(1.5e-38))
        assert found.success and abs(found.x).max() < 1e-6
        assert np.asarray(found.aux).view(np.int32) > 0  # a subnormal number has survived
        assert fit.status == (Status.CONVERGED if weight == 1 else Status.UNDERFLOW)


def in_tf32(array):
    return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=10)


@pytest.mark.parametrize("is_fit", [False, True])
def test_products_in_tf32_end_at_their_noise_with_the_remedy_named(is_fit):
    def residuals(x, A, y):
        return in_tf32(A) @ in_tf32(x) - y

    def value_and_grad(x, A, y):
        r = residuals(x, A, y)
        return r @ r, 2 * in_tf32(r) @ in_tf32(A)

    solve = (
        partial(least_squares, residuals) if is_fit else partial(minimize, value_and_grad, jac=True)
    )
    endings = set()
    for seed in range(40):
        A, y, best = regression(seed, f32)
        y = y if seed % 2 else f32(A @ best)
        result = solve(np.ones(6, f32), (A, y))
        assert_allclose(result.x, best, rtol=5e-3)
        assert result.success or "jax_default_matmul_precision" in result.message
        endings.add(bool(result.success))
    assert endings == {False, True}
