import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrs._arrays import basis
from jaxtrs._models.lbfgs import hessian
from jaxtrs._models.lbfgs import memory as pairs
from jaxtrs._subproblem import small_system
from tests.oracles import bfgs, random_pairs, relative_error

update = jax.jit(
    lambda memory, s, z, g, moved: pairs.update(memory, pairs.make_pair(s, z), g, has_moved=moved)
)
amend = jax.jit(pairs.amend)
dense = jax.jit(hessian.dense)
columns = jax.jit(hessian.columns)
inverse_times = jax.jit(hessian.inverse_times)


@pytest.mark.parametrize(("n", "limit"), [(3, 4), (12, 4), (12, 1)])
def test_a_long_run_of_all_four_branches(n, limit):
    rng = np.random.default_rng(n)
    memory, raw, anchor, seen = pairs.empty(jnp.zeros(n), limit), [], None, set()
    for turn in range(400):
        g, action = rng.normal(size=n), rng.integers(5) if turn else 4
        [(s, z)] = random_pairs(rng, n, 1, condition=10)
        if action == 0:
            memory, anchor = update(memory, s, -z, g, True), None
            seen.add("skip")
        elif action == 1 and anchor is not None:
            change = 0.05 * np.linalg.norm(anchor[1]) * g / np.linalg.norm(g)
            memory, anchor[1] = amend(memory, change, g), anchor[1] + change
            seen.add("case 1" if anchor is raw[-1] else "case 1, older pair")
        elif action == 1:
            memory = amend(memory, z, g)
        else:
            seen.add("case 2" if len(raw) < limit else "case 3")
            memory, raw = update(memory, s, z, g, action > 2), [*raw, [s, z]][-limit:]
            anchor = raw[-1] if action > 2 else anchor

        V = np.asarray(columns(memory)).reshape(2 * limit, n)
        np.testing.assert_allclose(hessian.square(memory.P), V @ V.T, atol=1e-13)
        np.testing.assert_allclose(memory.u.ravel(), V @ g, atol=1e-13)
        assert relative_error(dense(memory), bfgs(raw)) < 1e-10
        assert relative_error(inverse_times(memory, g), np.linalg.solve(bfgs(raw), g)) < 1e-10
    assert seen == {"skip", "case 1", "case 1, older pair", "case 2", "case 3"}


@pytest.mark.parametrize("sign", [1, -1])
def test_forgotten_pairs_leave_no_trace_whether_or_not_the_next_is_kept(sign):
    *old, (s, z), last = random_pairs(np.random.default_rng(0), 12, 7)
    memory, g = pairs.empty(jnp.zeros(12), 4), np.ones(12)
    for pair in old:
        memory = update(memory, *pair, g, True)
    memory = update(update(pairs.forget(memory), s, sign * z, g, True), *last, g, True)
    H = bfgs([(s, z), last] if sign > 0 else [last])
    assert relative_error(dense(memory), H) < 1e-12
    assert relative_error(inverse_times(memory, g), np.linalg.solve(H, g)) < 1e-12


@pytest.mark.parametrize("limit", [1, 10, 32, 33])
@pytest.mark.parametrize(("shift", "size"), [(0, 1), (1e-9, 1), (1, 1e200), (1, 1e-200)])
def test_the_small_system_against_numpy(limit, shift, size):
    rng = np.random.default_rng(limit)
    memory = pairs.empty(jnp.zeros(12), limit)
    for s, z in random_pairs(rng, 12, max(limit - 2, 1), condition=100):
        memory = update(memory, s, z, s, True)
    W_inverse, right = hessian.W_inverse(memory), rng.normal(size=(2 * limit, 3))
    D = (W_inverse - hessian.square(memory.P)) + shift * W_inverse
    found = jax.jit(small_system.solve)(size * D, right)
    assert relative_error(size * found, np.linalg.solve(D, right)) < 1e-11


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_pair_that_is_not_finite_leaves_no_trace(bad):
    [(s, z)], g = random_pairs(np.random.default_rng(0), 12, 1), np.ones(12)
    memory = update(update(pairs.empty(jnp.zeros(12), 4), s, z, g, True), s, bad * z, g, False)
    assert all(np.isfinite(leaf).all() for leaf in memory)
    assert relative_error(dense(memory), bfgs([(s, z)])) < 1e-12


def test_an_amendment_that_spoils_the_pair_is_skipped():
    [(s, z)], g = random_pairs(np.random.default_rng(0), 12, 1), np.ones(12)
    memory = amend(update(pairs.empty(jnp.zeros(12), 4), s, z, g, True), -2 * z, g)
    assert relative_error(dense(memory), bfgs([(s, z)])) < 1e-12


@pytest.mark.parametrize("shape", [(7,), (1024,), (2500,), (41, 50)])
def test_gram_matrix_over_some_variables(shape):
    rng = np.random.default_rng(0)
    rows, keep = rng.normal(size=(2, 3, *shape)), rng.random(shape) < 0.5
    kept = rows[:, :, keep].reshape(6, -1)
    found = jax.jit(basis.gram)(rows.reshape(6, *shape), keep)
    np.testing.assert_allclose(found.reshape(6, 6), kept @ kept.T, atol=1e-10)
