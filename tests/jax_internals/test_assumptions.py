"""What `jaxtrs._jax` assumes of JAX and XLA. A failure here names the helper that needs work."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtrs._jax.barriers import after, apart, materialized
from jaxtrs._jax.caches import Memo
from jaxtrs._jax.control import most, when
from jaxtrs._jax.tracing import trace

CONSTANT_START = """
import jax, jax.numpy as jnp, numpy as np, optimistix, jaxtrs
jax.config.update("jax_enable_x64", True)

def loss(w, X):
    return jnp.sum(w**2) / 2 - jax.nn.log_softmax(X @ w)[:, 0].sum()

def ours(X):
    return jaxtrs.minimize(loss, jnp.zeros((64, 10)), (X,), maxiter=0).fun

def adapter(X):
    solver = jaxtrs.interop.optimistix.TrustLBFGS(1e-3, 1e-3)
    found = optimistix.minimise(loss, solver, jnp.zeros((64, 10)), X, max_steps=1, throw=False)
    return found.stats["status"]

X = np.random.default_rng(0).random((1797, 64))
values, statuses = ([f(X) for _ in range(20)] for f in map(jax.jit, (ours, adapter)))
np.testing.assert_allclose(values, 1797 * np.log(10))
np.testing.assert_array_equal(statuses, jaxtrs.Status.MAXITER)
"""


def test_a_start_that_is_a_constant_reads_no_memory_that_was_never_set():
    # With this variable, glibc fills memory with NaN.
    environment = os.environ | {"MALLOC_PERTURB_": "255"}
    command = [sys.executable, "-c", CONSTANT_START]
    run = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert run.returncode == 0, run.stderr


def optimized(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text()


def test_materialized_survives_optimization():
    assert " while(" in optimized(lambda X: X @ materialized(jnp.zeros(8)), jnp.ones((8, 8)))
    assert jax.jvp(materialized, (2.0,), (3.0,)) == (2, 3)


def test_apart_computes_its_function_once():
    def shared(always, x):
        y = apart(always, lambda x: x * 1234.5 + x, x)
        return y + 1, y[::-1] * 2

    def mentions(text):
        return sum("multiply(" in line and "branch" in line for line in text.splitlines())

    text = optimized(shared, True, jnp.ones(10_000))
    assert " conditional(" in text and mentions(text) == 1


def test_after_keeps_both_its_value_and_its_dependence():
    assert [bool(after(flag, x)) for flag in (True, False) for x in (1.0, np.nan)] == [1, 1, 0, 0]
    assert "compare(" in optimized(after, True, 1.0)


def test_when_copies_nothing_that_its_work_leaves_alone():
    def step(needed, large, small):
        return when(needed, lambda pair: (pair[0], pair[1] + pair[0][0]), (large, small))[1]

    compiled = jax.jit(step).lower(True, jnp.ones(10**6), 1.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**4
    assert [compiled(needed, jnp.ones(10**6), 1.0) for needed in (True, False)] == [2, 1]


@pytest.mark.parametrize("members", [5, 200])
def test_when_serves_each_member_of_a_batch(members):
    x = jnp.arange(float(members))
    found = jax.vmap(lambda x: when(x % 3 == 0, lambda y: y + 2 * x, x))(x)
    np.testing.assert_array_equal(found, np.where(x % 3 == 0, 3 * x, x))


def test_a_loop_on_most_runs_every_member_to_the_last_ones_end():
    def count(limit):
        return lax.while_loop(lambda k: most(k < limit), lambda k: k + 1, 0)

    np.testing.assert_array_equal(jax.vmap(count)(jnp.array([1, 5, 3])), 5)


def test_a_memo_is_given_back_only_within_its_trace():
    memo, subject, owner, taken = Memo(), jnp.ones(1), object(), []

    def both(x):
        memo.leave(subject, owner, "kept")
        taken.append(memo.take(subject, owner))
        memo.leave(subject, owner, x)

    jax.jit(both)(1.0)
    assert taken == ["kept"] and memo.take(subject, owner) is None


def test_programs_are_equal_if_only_their_numbers_differ():
    def program(function):
        return trace(lambda _, x: function(x), None, jnp.ones(3)).program

    assert program(lambda x: 2.0 * x + np.ones(3)) == program(lambda x: 3.0 * x + np.zeros(3))
    assert program(jnp.sin) != program(jnp.cos)
