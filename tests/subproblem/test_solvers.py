import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs import subproblem
from tests.oracles import bfgs, positive_definite, random_pairs, relative_error, trust_region_step

SOLVERS = ["mil", "dnr", "diq"]


def from_pairs(pairs, dtype=float):
    return subproblem.from_pairs(*(np.array(side, dtype).T for side in zip(*pairs, strict=True)))


def solve(name, pairs, g, radius, **options):
    model = pairs if name == "mil" else subproblem.dense_hessian(pairs)
    return getattr(subproblem, name)(model, g, radius, **options)


@pytest.mark.parametrize(("n", "count"), [(1, 3), (2, 7), (30, 5)])
def test_compact_form_is_the_bfgs_recursion(n, count):
    for seed in range(10):
        pairs = random_pairs(np.random.default_rng(seed), n, count)
        assert relative_error(subproblem.dense_hessian(from_pairs(pairs)), bfgs(pairs)) < 1e-10


def test_a_pair_with_negative_curvature_is_skipped():
    good = random_pairs(np.random.default_rng(0), 30, 4)
    mixed = [*good[:2], (np.ones(30), -np.ones(30)), *good[2:]]
    assert relative_error(subproblem.dense_hessian(from_pairs(mixed)), bfgs(good)) < 1e-12


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("n", "count"), [(2, 7), (30, 5)])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 5e-3)])
def test_optimality_conditions(name, n, count, dtype, error):
    on_boundary = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        pairs, g = random_pairs(rng, n, count), rng.normal(size=n)
        H = bfgs(pairs)
        radius = np.linalg.norm(np.linalg.solve(H, g)) * 10 ** rng.uniform(-3, 1)
        found = solve(name, from_pairs(pairs, dtype), g.astype(dtype), radius)
        step, multiplier = trust_region_step(H, g, radius)
        assert found.converged and found.step.dtype == dtype
        assert relative_error(found.step, step) < error
        assert np.linalg.norm(found.step) <= radius * (1 + 4 * np.finfo(dtype).eps)
        assert found.on_boundary == (multiplier > 0)
        assert abs(found.multiplier - multiplier) <= error * np.linalg.norm(g) / radius
        assert found.predicted_reduction == pytest.approx(-g @ step - step @ H @ step / 2, error)
        on_boundary += multiplier > 0
    assert 0 < on_boundary < 40


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_float32_at_extreme_scales(name, size):
    rng = np.random.default_rng(1)
    pairs, g = random_pairs(rng, 30, 5), rng.normal(size=30)
    scaled = from_pairs([(s, size * z) for s, z in pairs], np.float32)
    found = solve(name, scaled, np.float32(size * g), 0.01)
    assert relative_error(found.step, trust_region_step(bfgs(pairs), g, 0.01)[0]) < 2e-3


@pytest.mark.parametrize("name", SOLVERS)
def test_zero_gradient_gives_a_zero_step(name):
    found = solve(name, from_pairs(random_pairs(np.random.default_rng(0), 30, 5)), np.zeros(30), 1)
    assert found.converged and not found.step.any() and found.predicted_reduction == 0


@pytest.mark.parametrize("name", SOLVERS)
def test_running_out_of_iterations_is_reported(name):
    pairs = from_pairs(random_pairs(np.random.default_rng(0), 30, 5))
    found = solve(name, pairs, np.ones(30), 0.05, maxiter=1, tol=1e-14)
    assert not found.converged and found.iterations == 1
    assert np.linalg.norm(found.step) <= 0.05 * (1 + 1e-12) and found.predicted_reduction > 0


@pytest.mark.parametrize("solver", [subproblem.dnr, subproblem.diq])
def test_dense_solvers_take_any_positive_definite_matrix_and_flag_others(solver):
    rng = np.random.default_rng(0)
    H, g = positive_definite(rng, 30, 1e8), rng.normal(size=30)
    assert relative_error(solver(H, g, 0.01).step, trust_region_step(H, g, 0.01)[0]) < 1e-6
    assert not solver(H - 2 * np.eye(30), g, 0.01).converged


@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize("radius", [0.01, 100])
def test_gauss_newton(d, radius):
    rng = np.random.default_rng(d)
    J, g = rng.normal(size=(d, 12)), rng.normal(size=12)
    found = subproblem.gauss_newton(J, g, radius)
    step, multiplier = trust_region_step(np.eye(12) + J.T @ J, g, radius)
    assert found.converged and relative_error(found.step, step) < 1e-7
    assert found.multiplier == pytest.approx(multiplier, 1e-6)


def test_a_batch_gives_each_member_its_own_answer():
    rng = np.random.default_rng(0)
    raw, g = random_pairs(rng, 30, 5), rng.normal(size=30)
    radii = rng.permutation(np.geomspace(1e-3, 1e2, 50))
    steps = jax.vmap(subproblem.mil, (None, None, 0))(from_pairs(raw), g, radii).step
    for step, radius in zip(steps, radii, strict=True):
        assert relative_error(step, trust_region_step(bfgs(raw), g, radius)[0]) < 1e-6


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_mil(self):
        raw, g = random_pairs(np.random.default_rng(0), 30, 5), jnp.ones(30)
        found = self.variant(subproblem.mil)(from_pairs(raw), g, 0.01)
        assert relative_error(found.step, trust_region_step(bfgs(raw), g, 0.01)[0]) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: subproblem.dnr(np.ones((2, 3)), np.ones(2), 1), "square"),
        (lambda: subproblem.diq(np.eye(2), np.ones(3), 1), r"g must have shape \(2,\)"),
        (lambda: subproblem.dnr(np.eye(2), np.ones(2), -1), "radius must be a positive"),
        (lambda: subproblem.mil(np.eye(2), np.ones(2), 1), "from_pairs"),
        (lambda: subproblem.from_pairs(np.eye(2), np.eye(3)), "S and Z"),
        (lambda: subproblem.dnr(np.broadcast_to(1.0, (10**5, 10**5)), np.ones(10**5), 1), "mil"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
